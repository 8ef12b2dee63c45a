"""Split music with the paper's two-source model, and score the split."""

import argparse
from pathlib import Path

import numpy as np

from audiobayes import hpss, samples
from audiobayes.experiments.cases import Case, made_music, read_cases
from audiobayes.experiments.measuring import print_table


def tonal_part(mix: np.ndarray, rate: int, sweeps: int) -> np.ndarray:
    """The posterior mean of the tonal source. The rest is percussive."""
    return hpss(mix, rate, preset="gmrf", iterations=sweeps, quiet=True).harmonic


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="subfolders with mono mix.flac and harmonic.flac")
    parser.add_argument("--sweeps", type=int, default=400)
    options = parser.parse_args()

    def row(case: Case) -> list[str]:
        estimates = case.mix / 2, tonal_part(case.mix, case.rate, options.sweeps)
        pairs = [((case.truth, x), (case.mix - case.truth, case.mix - x)) for x in estimates]
        return [case.name, *(f"{samples.snr_db(*each):.1f}" for pair in pairs for each in pair)]

    header = ["", "half the mix: tonal", "percussive", "model: tonal", "percussive"]
    cases = read_cases(options.data, "harmonic") if options.data else made_music()
    print_table("SNR, dB", header, map(row, cases))


if __name__ == "__main__":
    main()
