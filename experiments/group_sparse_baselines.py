"""The baselines of Chien and Hsieh, and their table: NMF, Bayesian NMF, group NMF and BGS-NMF.

Each takes (segments, bins, frames) magnitudes and the starting shared and individual bases, and
gives the rhythmic and the harmonic magnitudes.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpyro.handlers import condition

from audiobayes import samples
from audiobayes.experiments.cases import Case, made_music, read_cases
from audiobayes.experiments.measuring import print_table
from audiobayes.fitting import Setup, fit_chunk
from audiobayes.inference.group_sparse_nmf import recipe
from audiobayes.inference.scope import Model
from audiobayes.models.group_sparse_nmf import Segments, laplace, scale_mixture
from audiobayes.options import Run
from audiobayes.splitting.published import first_bases, group_start, mean_parts, segmented
from audiobayes.transforms import HannSTFT

Parts = tuple[np.ndarray, np.ndarray]
Method = Callable[[np.ndarray, np.ndarray, np.ndarray, int], Parts]
_TINY = 1e-12


def _factorised(
    x: np.ndarray,
    shared: np.ndarray,
    own: np.ndarray,
    iterations: int,
    size: float,
    alike: float,
    apart: float,
) -> Parts:
    """Multiplicative updates of eq. 5, in which every segment has its own copy of all bases:

    Σ |X - A S|² + size |A|² + alike Σ_lm |A_r,l - A_r,m|² - apart Σ_lm |A_h,l - A_h,m|²

    The sums over pairs are taken as means over the other segments, so that the cost stays bounded.
    """
    bases = np.tile(np.concatenate([shared, own]).T, (len(x), 1, 1))
    weights = np.full((len(x), bases.shape[2], x.shape[2]), 1 / bases.shape[2])
    rhythmic = np.arange(bases.shape[2]) < len(shared)
    for _ in range(iterations):
        turned = bases.swapaxes(1, 2)
        weights *= turned @ x / (turned @ bases @ weights + _TINY)
        others = (bases.sum(0) - bases) / max(len(x) - 1, 1)
        up = np.where(rhythmic, alike * others, apart * bases)
        down = size * bases + np.where(rhythmic, alike * bases, apart * others)
        turned = weights.swapaxes(1, 2)
        bases *= (x @ turned + up) / (bases @ (weights @ turned) + down + _TINY)
    return bases[..., rhythmic] @ weights[:, rhythmic], bases[..., ~rhythmic] @ weights[
        :, ~rhythmic
    ]


def _sampled(
    model: Model,
    x: np.ndarray,
    shared: np.ndarray,
    own: np.ndarray,
    iterations: int,
    grouped: bool = True,
) -> Parts:
    """Not `grouped`, it is Schmidt's Bayesian NMF: one segment, and fixed exponential priors."""
    cut: Any = np.float32(x if grouped else np.concatenate(x, axis=1)[None])
    data = Segments(cut, np.isfinite(cut).all(1))
    start = group_start(data, shared, own, mixed=model is scale_mixture)
    parents = () if grouped else ("alpha", "beta", "lambda")
    fixed = {site: start.pop(site) for site in list(start) if site.startswith(parents)}
    sized = condition(partial(model, shared_bases=len(shared), own_bases=len(own)), fixed)
    stock = recipe(model)
    setup = Setup(replace(stock, scheme=replace(stock.scheme, model=sized)), (data,), start)
    parts = mean_parts(fit_chunk(setup, Run("paper", "gibbs", 1, iterations, 0), 0).chain_means)
    rhythmic, harmonic = (part.reshape(len(x), x.shape[2], -1).swapaxes(1, 2) for part in parts)
    return rhythmic, harmonic


BASELINES: dict[str, Method] = {
    "NMF": partial(_factorised, size=0, alike=0, apart=0),
    "Bayesian NMF": partial(_sampled, laplace, grouped=False),
    "group NMF": partial(_factorised, size=0.35, alike=0.2, apart=0.2),
}
METHODS = BASELINES | {
    "BGS-NMF, Laplace": partial(_sampled, laplace),
    "BGS-NMF, LSM": partial(_sampled, scale_mixture),
}


def _ratios(case: Case, method: Method, iterations: int) -> list[float]:
    """The paper's "SIR" of the rhythm and of the harmony: an SNR between magnitudes."""
    transform, length = HannSTFT(512, 1024), round(3 * case.rate / 512)
    spectra = np.abs(transform.forward(np.array([case.mix, case.mix - case.truth, case.truth])))
    frames = spectra.shape[1] // length * length
    spectra = spectra[:, :frames] / spectra[0].mean() + 1e-4
    x, *truths = (
        np.asarray(segmented(each, np.ones(frames, bool), length, frames).magnitudes)
        for each in spectra
    )
    parts = method(x, *first_bases(spectra[0], np.random.default_rng(0)), iterations)
    return [samples.snr_db(truth, part) for truth, part in zip(truths, parts, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="subfolders with mono mix.flac and harmonic.flac")
    parser.add_argument("--iterations", type=int, default=1000)
    options = parser.parse_args()
    cases = read_cases(options.data, "harmonic") if options.data else made_music()

    def row(name: str) -> list[str]:
        ratios = np.mean(
            [_ratios(case, METHODS[name], options.iterations) for case in cases], axis=0
        )
        return [name, *(f"{each:.2f}" for each in ratios)]

    print_table("Mean SIR, dB", ["", "rhythmic", "harmonic"], map(row, METHODS))


if __name__ == "__main__":
    main()
