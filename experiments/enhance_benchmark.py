"""Measure `enhance` beside FastMNMF2, and its VB beside its sampler. Needs the `bench` extra."""

import argparse
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import fast_bss_eval
import jax
import numpy as np
import pyroomacoustics
from pystoi import stoi
from scipy import signal

from audiobayes import enhance
from audiobayes.enhancing import setups
from audiobayes.enhancing.front_end import Spectra
from audiobayes.experiments.cases import Case, array_scene, read_cases
from audiobayes.experiments.measuring import print_table, side_by_side
from audiobayes.fitting import fit_chunk
from audiobayes.inference import variational
from audiobayes.options import Run
from audiobayes.transforms import HannSTFT


def _ours(case: Case, **options: Any) -> np.ndarray:
    return enhance(case.mix, case.rate, quiet=True, **options).voice


def _best_microphone(case: Case) -> int:
    """By the true SNR, which only peers are told."""
    return int(np.argmax((case.truth**2).sum(1) / (((case.mix - case.truth) ** 2).sum(1) + 1e-30)))


def _untouched(case: Case) -> np.ndarray:
    return case.mix[_best_microphone(case)]


def _sdr(truth: np.ndarray, estimate: np.ndarray) -> float:
    return float(fast_bss_eval.sdr(truth[None], estimate[None], clamp_db=60)[0])


def _fastmnmf2(case: Case) -> np.ndarray:
    """Tuned, and given the best of its outputs."""
    best = _best_microphone(case)
    if len(case.mix) == 1:
        return case.mix[0]
    np.random.seed(0)
    transform = HannSTFT.sized(0.128, 0.5, case.rate)
    mix = transform.forward(np.roll(case.mix, -best, 0) / case.mix.std()).astype(complex)
    parts = pyroomacoustics.bss.fastmnmf2(mix.transpose(1, 2, 0), n_iter=50, n_components=4)
    sources = transform.inverse(parts.transpose(2, 0, 1), case.mix.shape[1]) * case.mix.std()
    return max(sources, key=partial(_sdr, case.truth[best]))


def _scores(case: Case, voice: np.ndarray) -> tuple[float, float, float, float]:
    """SDR, STOI, and the voice's gain in dB at 500 Hz and, beyond that, at 4 kHz."""
    image = max(case.truth, key=lambda image: _sdr(image, voice))
    hertz, own = signal.welch(image, case.rate, nperseg=1024)
    shared = np.abs(signal.csd(image, voice, case.rate, nperseg=1024)[1])
    octaves = [np.abs(np.log2((hertz + 1e-9) / centre)) < 0.5 for centre in (500, 4000)]
    low, high = (20 * np.log10(shared[band].sum() / own[band].sum() + 1e-12) for band in octaves)
    return _sdr(image, voice), stoi(image, voice, case.rate), low, high - low


def quality(cases: list[Case], slow: list[str]) -> None:
    methods: dict[str, Any] = {"best microphone": _untouched, "default": _ours}
    methods |= {f"default, seed {seed}": partial(_ours, seed=seed) for seed in (1, 2)}
    others = {"paper": partial(_ours, preset="paper"), "fastmnmf2": _fastmnmf2}
    methods |= {name: others[name] for name in slow}

    def row(name: str) -> list[str]:
        sdr, clarity, level, treble = np.transpose([_scores(c, methods[name](c)) for c in cases])
        means = f"{sdr.mean():.2f}", f"{clarity.mean():.3f}", f"{level.mean():.1f}"
        return [name, *(f"{each:.1f}" for each in sdr), *means, f"{np.median(treble):.1f}"]

    names = [case.name for case in cases]
    print_table("SDR, dB", ["", *names, "mean", "STOI", "level", "treble"], map(row, methods))

    def good_rows() -> Iterator[list[str]]:
        quiet = [replace(case, mix=case.truth + (case.mix - case.truth) / 10) for case in cases]
        gains = [_scores(c, _ours(c))[0] - _scores(c, _untouched(c))[0] for c in quiet]
        yield ["noise 20 dB lower: gain over the best microphone", *(f"{x:.1f}" for x in gains)]
        clean = [_scores(case, _ours(replace(case, mix=case.truth)))[0] for case in cases]
        yield ["no noise: SDR", *(f"{each:.1f}" for each in clean)]

    print_table("Good recordings, dB", ["", *names], good_rows())


def warm_time(case: Case) -> None:
    ours = side_by_side({"default": partial(_ours, case)})["default"]
    wall, cpu = time.perf_counter(), time.process_time()
    _fastmnmf2(case)  # once, as it compiles nothing and takes minutes
    peer = np.array([time.perf_counter() - wall, time.process_time() - cpu])
    times = {"default": ours, "FastMNMF2, tuned": peer, "ratio": peer / ours}
    rows = ([name, *(f"{each:.1f}" for each in both)] for name, both in times.items())
    print_table(f"Warm seconds for {case.name}", ["", "wall", "CPU"], rows)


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
    slow = ["paper", "fastmnmf2"]
    parser.add_argument("--slow", nargs="*", choices=slow, default=slow, help="which to score")
    options = parser.parse_args()
    made = [[-5.0] * 8, [0.0, 0.0, -15.0, -15.0], [0.0]]
    read = read_cases(options.data, "voice") if options.data else map(array_scene, made)
    cases = [replace(c, mix=np.atleast_2d(c.mix), truth=np.atleast_2d(c.truth)) for c in read]
    widest = max(cases, key=lambda case: len(case.mix))
    warm_time(widest)
    if len(widest.mix) > 1:
        spread(widest)
    quality(cases, options.slow)


if __name__ == "__main__":
    main()
