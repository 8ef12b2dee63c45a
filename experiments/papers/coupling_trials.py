"""Dikmen and Cemgil's trials of the estimators, on chains and fields with random couplings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from audiobayes.inference import gamma_couplings as learn
from audiobayes.inference.variates import fast_key
from audiobayes.models.gamma_field import TIME, GammaField

ESTIMATORS = "likelihood", "pseudolikelihood", "score matching", "contrastive divergence"
#: The truths are uniform between these, and every estimator starts from couplings of 1.
_COUPLINGS = 2, 6


@dataclass(frozen=True)
class Sizes:
    trials: int = 10
    chain: int = 1000
    field: int = 50
    #: Of contrastive divergence and of a field's simulation. Latent learners take a tenth.
    steps: int = 1500
    #: The draws in a step of either latent learner. A field is larger, and gets a tenth.
    draws: int = 500


def _chain(rng: np.random.Generator, truth: np.ndarray, sizes: Sizes) -> tuple[Any, Any, Any]:
    """z ~ Gamma(a1, a1/v), then v' ~ InverseGamma(a2, a2 z)."""
    (a1, a2), steps = truth[0], (sizes.chain - 1, 1)
    to_link, to_next = rng.gamma(a1, 1 / a1, steps), a2 / rng.gamma(a2, 1, steps)
    v = np.cumprod(np.vstack([[1.0], to_link * to_next]), axis=0)
    return GammaField(v.shape, np.ones(2), (TIME,)), v, {TIME: v[:-1] * to_link}


def _field(rng: np.random.Generator, truth: np.ndarray, sizes: Sizes) -> tuple[Any, Any, Any]:
    shape = sizes.field, sizes.field
    v, links = learn.simulate(
        fast_key(rng.integers(2**31)), GammaField(shape, truth), 2 * sizes.steps
    )
    return GammaField(shape, np.ones((2, 2))), v, links


def _estimates(
    rng: np.random.Generator, sizes: Sizes, guess: GammaField, v: Any, links: Any
) -> Iterator[list[Any]]:
    """From v and z, from v, and from coefficients: each estimator's couplings, or NaN."""
    key, nothing = fast_key(rng.integers(2**31)), np.full(guess.couplings.shape, np.nan)
    chain = len(guess.axes) == 1
    estimators: list[Callable[..., Any]] = [
        learn.maximum_likelihood if chain else lambda *_: nothing,
        learn.pseudolikelihood,
        learn.score_matching,
        partial(learn.contrastive_divergence, key, steps=sizes.steps),
    ]
    for seen in links, None:
        yield [estimator(guess, v, seen) for estimator in estimators]
    s = np.sqrt(v) * rng.normal(size=v.shape)
    mcem = learn.latent_mcem(key, guess, s, sizes.steps // 10, sizes.draws) if chain else nothing
    draws = sizes.draws if chain else -(-sizes.draws // 10)
    yield [mcem, nothing, nothing, learn.latent_cd(key, guess, s, sizes.steps // 10, draws)]


def trials(sizes: Sizes) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each setting: the (trials, axes, 2) truths, and (estimators, trials, axes, 2) found."""
    rng = np.random.default_rng(0)
    for kind, axes, draw in ("chain", 1, _chain), ("field", 2, _field):
        truths = rng.uniform(*_COUPLINGS, (sizes.trials, axes, 2))
        with jax.enable_x64():  # a long chain wanders beyond float32
            found = np.array([[*_estimates(rng, sizes, *draw(rng, t, sizes))] for t in truths])
        for number, seen in enumerate(("observed", "links hidden", "latent")):
            yield f"{kind}, {seen}", truths, found[:, number].swapaxes(0, 1)
