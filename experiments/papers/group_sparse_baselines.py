"""The five methods of Chien and Hsieh's table: NMF, Bayesian NMF, group NMF and two BGS-NMFs.

Each takes (segments, bins, frames) magnitudes, the starting shared and individual bases, and a run.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpyro.handlers import condition

from audiobayes import fit
from audiobayes.inference import recipes
from audiobayes.inference.diagnostics import FitInfo
from audiobayes.inference.fitting import Settings
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.recipes.group_sparse_nmf_start import at_bases
from audiobayes.inference.scope import Model
from audiobayes.models.group_sparse_nmf import Segments, laplace, scale_mixture


class Parts(NamedTuple):
    #: Magnitudes, shaped like the data.
    rhythmic: np.ndarray
    harmonic: np.ndarray
    #: Only from a sampler.
    info: FitInfo | None = None


Method = Callable[[np.ndarray, np.ndarray, np.ndarray, Settings], Parts]
_TINY = 1e-12


def mean_parts(means: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """(chains, frames, bins) of rhythm and of harmony: products of each chain's mean factors."""
    rhythmic = np.einsum("cdn,cdlm->clmn", means["A_r"], means["S_r"], optimize=True)
    harmonic = means["S_h"].transpose(0, 2, 3, 1) @ means["A_h"].swapaxes(1, 2)
    shape = len(rhythmic), -1, rhythmic.shape[-1]
    return rhythmic.reshape(shape), harmonic.reshape(shape)


def _factorised(
    x: np.ndarray,
    shared: np.ndarray,
    own: np.ndarray,
    run: Settings,
    size: float,
    alike: float,
    apart: float,
) -> Parts:
    """Multiplicative updates of eq. 5, in which every segment has its own copy of all bases:

    Σ |X - A S|² + size |A|² + alike Σ_lm |A_r,l - A_r,m|² - apart Σ_lm |A_h,l - A_h,m|²

    The sums over pairs are taken as means over the other segments, so that the cost stays bounded.
    """
    bases = np.tile(np.concatenate([shared, own], dtype=x.dtype).T, (len(x), 1, 1))
    weights = np.full((len(x), bases.shape[2], x.shape[2]), 1 / bases.shape[2], x.dtype)
    rhythmic = np.arange(bases.shape[2]) < len(shared)
    for _ in range(run.iterations):
        turned = bases.swapaxes(1, 2)
        weights = weights * (turned @ x) / (turned @ bases @ weights + _TINY) + _TINY
        others = (bases.sum(0) - bases) / max(len(x) - 1, 1)
        up = np.where(rhythmic, alike * others, apart * bases)
        down = size * bases + np.where(rhythmic, alike * bases, apart * others)
        turned = weights.swapaxes(1, 2)
        bases = bases * (x @ turned + up) / (bases @ (weights @ turned) + down + _TINY) + _TINY
    return Parts(*(bases[..., group] @ weights[:, group] for group in (rhythmic, ~rhythmic)))


@cache
def _recipe(model: Model, shared: int, own: int, fixed: tuple[tuple[str, Any], ...]) -> Recipe:
    """`fixed` has the shape of each site that is held at 1."""
    stock, ones = recipes.of(model), {site: np.ones(shape) for site, shape in fixed}
    sized = condition(partial(model, shared_bases=shared, own_bases=own), ones)
    start = partial(stock.start, shared_bases=shared, own_bases=own)
    return replace(stock.for_model(sized), start=start)


def _sampled(
    model: Model,
    x: np.ndarray,
    shared: np.ndarray,
    own: np.ndarray,
    run: Settings,
    grouped: bool = True,
) -> Parts:
    """Not `grouped`, it is Schmidt's Bayesian NMF: one segment, and fixed exponential priors."""
    cut: Any = np.float32(x if grouped else np.concatenate(x, axis=1)[None])
    data = Segments(cut, np.isfinite(cut).all(1))
    start = at_bases(data, shared, own, mixed=model is scale_mixture)
    parents = () if grouped else ("alpha", "beta", "lambda")
    fixed = tuple((site, start.pop(site).shape) for site in list(start) if site.startswith(parents))
    fitted = fit(_recipe(model, len(shared), len(own), fixed), data, start=start, **vars(run))
    rhythmic, harmonic = (
        part.mean(0).reshape(len(x), x.shape[2], -1).swapaxes(1, 2)
        for part in mean_parts(fitted.chain_means)
    )
    return Parts(rhythmic, harmonic, fitted.info)


METHODS: dict[str, Method] = {
    "NMF": partial(_factorised, size=0, alike=0, apart=0),
    "Bayesian NMF": partial(_sampled, laplace, grouped=False),
    "group NMF": partial(_factorised, size=0.35, alike=0.2, apart=0.2),
    "BGS-NMF, Laplace": partial(_sampled, laplace),
    "BGS-NMF, LSM": partial(_sampled, scale_mixture),
}
