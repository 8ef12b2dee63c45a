"""Split music with the paper's two-source model, and score the split."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from audiobayes import samples
from audiobayes.chunks import Chunk, Chunking, Stems
from audiobayes.denoising.front_end import Grid, analyse
from audiobayes.denoising.setups import paper_setup, recipe
from audiobayes.experiments.cases import Case, read_cases
from audiobayes.experiments.measuring import print_table
from audiobayes.fitting import fit_chunk
from audiobayes.models.gamma_mrf import tonal_percussive
from audiobayes.options import Run
from audiobayes.recording import from_array


def tonal_part(mix: np.ndarray, rate: int, sweeps: int) -> np.ndarray:
    """The posterior mean of the tonal source in mono audio. The rest is percussive."""
    grid = Grid.as_published(rate)
    chunking = Chunking(grid.transform.hop, (64, 256, 512), overlap_frames=32)

    def split(chunk: Chunk) -> Stems:
        analysis = analyse(chunk.audio, grid, dehum=False)
        if analysis is None:
            return {"tonal": chunk.audio}
        frames = len(analysis.power)
        setup = paper_setup(analysis, chunking.padded(frames), "varying")
        half = setup.start["v"] / 2
        setup = replace(setup, recipe=recipe(tonal_percussive), start={"v": half, "r": half})
        gain = fit_chunk(setup, Run("paper", "gibbs", 1, sweeps, 0), chunk.index).mean["gain"][
            :frames
        ]
        rest = grid.transform.inverse((1 - gain) * analysis.coefficients, chunk.audio.shape[1])
        return {"tonal": chunk.audio - analysis.scale * rest}

    pieces = chunking.stream(from_array(mix, rate), split)
    return np.concatenate([piece["tonal"][0] for piece in pieces])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="subfolders with mono mix.flac and harmonic.flac")
    parser.add_argument("--sweeps", type=int, default=400)
    options = parser.parse_args()
    guitar = samples.load("guitar")
    mix = guitar + samples.at_snr(samples.load("drums"), guitar, 0)
    made = [Case("guitar_drums", samples.RATE, mix, guitar)]

    def row(case: Case) -> list[str]:
        estimates = case.mix / 2, tonal_part(case.mix, case.rate, options.sweeps)
        pairs = [((case.truth, x), (case.mix - case.truth, case.mix - x)) for x in estimates]
        return [case.name, *(f"{samples.snr_db(*each):.1f}" for pair in pairs for each in pair)]

    header = ["", "half the mix: tonal", "percussive", "model: tonal", "percussive"]
    cases = read_cases(options.data, "harmonic") if options.data else made
    print_table("SNR, dB", header, map(row, cases))


if __name__ == "__main__":
    main()
