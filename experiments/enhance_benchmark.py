"""The quality of `enhance`, and its VB beside its sampler. Needs the `bench` extra."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from pystoi import stoi
from scipy import signal

from audiobayes import enhance
from audiobayes.enhancing import setups
from audiobayes.enhancing.front_end import Spectra
from audiobayes.experiments.cases import Case, best_microphone, made_arrays, read_arrays
from audiobayes.experiments.measuring import print_table
from audiobayes.experiments.scoring import sdr
from audiobayes.fitting import fit_chunk
from audiobayes.inference import variational
from audiobayes.options import Run
from audiobayes.transforms import HannSTFT


def _ours(case: Case, **options: Any) -> np.ndarray:
    return enhance(case.mix, case.rate, quiet=True, **options).voice


def _untouched(case: Case) -> np.ndarray:
    return case.mix[best_microphone(case)]


def _scores(case: Case, voice: np.ndarray) -> tuple[float, float, float, float]:
    """SDR, STOI, and the voice's gain in dB at 500 Hz and, beyond that, at 4 kHz."""
    image = max(case.truth, key=lambda image: sdr(image, voice))
    hertz, own = signal.welch(image, case.rate, nperseg=1024)
    shared = np.abs(signal.csd(image, voice, case.rate, nperseg=1024)[1])
    octaves = [np.abs(np.log2((hertz + 1e-9) / centre)) < 0.5 for centre in (500, 4000)]
    low, high = (20 * np.log10(shared[band].sum() / own[band].sum() + 1e-12) for band in octaves)
    return sdr(image, voice), stoi(image, voice, case.rate), low, high - low


def quality(cases: list[Case], paper: bool) -> None:
    methods: dict[str, Any] = {"best microphone": _untouched, "default": _ours}
    methods |= {f"default, seed {seed}": partial(_ours, seed=seed) for seed in (1, 2)}
    if paper:
        methods["paper"] = partial(_ours, preset="paper")

    def row(name: str) -> list[str]:
        ratio, clarity, level, treble = np.transpose([_scores(c, methods[name](c)) for c in cases])
        means = f"{ratio.mean():.2f}", f"{clarity.mean():.3f}", f"{level.mean():.1f}"
        return [name, *(f"{each:.1f}" for each in ratio), *means, f"{np.median(treble):.1f}"]

    names = [case.name for case in cases]
    print_table("SDR, dB", ["", *names, "mean", "STOI", "level", "treble"], map(row, methods))

    def good_rows() -> Iterator[list[str]]:
        quiet = [replace(case, mix=case.truth + (case.mix - case.truth) / 10) for case in cases]
        gains = [_scores(c, _ours(c))[0] - _scores(c, _untouched(c))[0] for c in quiet]
        yield ["noise 20 dB lower: gain over the best microphone", *(f"{x:.1f}" for x in gains)]
        clean = [_scores(case, _ours(replace(case, mix=case.truth)))[0] for case in cases]
        yield ["no noise: SDR", *(f"{each:.1f}" for each in clean)]

    print_table("Good recordings, dB", ["", *names], good_rows())


def spread(case: Case) -> None:
    """VB's and the sampler's posterior of the voice, on the same whole counts of an excerpt."""
    transform = HannSTFT.sized(0.064, 0.5, case.rate)
    excerpt = transform.forward(case.mix[-4:, : 127 * transform.hop]).transpose(0, 2, 1)[:, :128]
    excerpt /= np.abs(excerpt).mean((1, 2), keepdims=True)
    live = np.ones((len(excerpt), 128), bool), np.ones(128, bool)
    spectra = Spectra(excerpt, transform.frequencies(case.rate)[:128], *live)
    setup, _ = setups.default_setup(spectra, 128, np.random.default_rng(0), sampled=True)
    sampled = fit_chunk(setup, Run("default", "gibbs", 2, 1000, 0), 0)
    start = setup.recipe.start_factors(jax.tree.map(jax.numpy.asarray, setup.start))
    factors = variational.fit(setup.recipe.scheme, setup.args, start, 1000, 1000).factors
    s, g, reach = factors["s"], factors["g"], setup.args[0].reach[:, :, None]
    mean = reach * g.mean[:, None] * s.mean
    variance = reach**2 * (g.variance + g.mean**2)[:, None] * (s.variance + s.mean**2) - mean**2
    truth = sampled.mean["voice"]
    ratios = mean / truth, np.sqrt(variance / sampled.variance["voice"])
    groups = {"all cells": truth > 0, "the loudest 5%": truth > np.quantile(truth, 0.95)}
    rows = (
        [name, *(f"{np.median(r[cells]):.2f}" for r in ratios)] for name, cells in groups.items()
    )
    print_table(f"The voice in {case.name}: VB over Gibbs, median", ["", "mean", "sd"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="subfolders with mix.flac and voice.flac")
    parser.add_argument("--quick", action="store_true", help="leave out the paper's preset")
    options = parser.parse_args()
    cases = read_arrays(options.data) if options.data else made_arrays()
    widest = max(cases, key=lambda case: len(case.mix))
    if len(widest.mix) > 1:
        spread(widest)
    quality(cases, paper=not options.quick)


if __name__ == "__main__":
    main()
