"""Draws of a job's outputs, each as its deviation from the posterior mean."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.special import ndtri

from audiobayes.dsp.transforms import Transform
from audiobayes.inference.posterior import Posterior, Reading
from audiobayes.inference.scope import Arrays

MOST_DRAWS = 500
#: The draws that are held at one time take about this many bytes at most.
_BATCH_BYTES = 200_000_000


def origin(posterior: Posterior) -> str:
    """What the draws are drawn from, in plain words."""
    if posterior.is_mode:
        return (
            "The draws vary only by what is unknown given the mode, so they understate the "
            "uncertainty. The method gibbs varies the rest too."
        )
    source = "the fitted guide" if not posterior.chain_variances else "the chains"
    return f"The draws come from {source}, and take the model as true."


def states(
    posterior: Posterior,
    names: tuple[str, ...],
    count: int,
    rng: np.random.Generator,
    one_chain: bool,
) -> Iterator[Arrays]:
    """At each of `count` draws: the named outputs, or with no names, the latent sites."""
    if posterior.is_mode:
        yield from [{name: posterior.output(name) for name in names} or posterior.state] * count
        return
    averaged = posterior.recipe.sampler.averaged
    reading = Reading((), averaged, names) if names else Reading(tuple(posterior.state))
    each = [posterior.chain_means[name][0] for name in names] or posterior.state.values()
    batch = min(count, max(1, _BATCH_BYTES // sum(x.nbytes for x in each)))
    stride = len(next(iter(posterior.chain_means.values()))) if one_chain else 1  # chains alternate
    for done in range(0, count, batch):
        drawn = posterior.read_draws(reading, batch * stride, int(rng.integers(2**31)))
        for number in range(min(batch, count - done)):
            yield {name: values[number * stride] for name, values in drawn.items()}


@cache
def _quantiles(complex_: bool) -> np.ndarray:
    """2¹⁶ equally likely values of a unit Gaussian. Picking among them is several times faster
    than drawing anew, which would take most of a draw's time.
    """
    steps = np.arange(2**16) + 0.5
    if not complex_:
        return ndtri(steps / 2**16).astype(np.float32)
    turns = np.exp(1j * np.pi * (np.sqrt(5) - 1) * steps)  # the golden angle spreads them evenly
    return (np.sqrt(-np.log(steps / 2**16)) * turns).astype(np.complex64)


def gaussian(rng: np.random.Generator, variance: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Independent cells with this mean |x|², and with the shape and kind of `like`."""
    cells = _quantiles(like.dtype.kind == "c")[
        rng.integers(2**16, size=like.shape, dtype=np.uint16)
    ]
    cells *= np.sqrt(np.maximum(variance, 0), dtype=np.float32)
    return cells


def resynthesised(transform: Transform, cells: np.ndarray, samples: int) -> np.ndarray:
    """Sound with the energy of these (..., frames, bins).

    No sound has an arbitrary redundant transform, and the nearest one loses the part that does not
    fit: half of independent cells' energy at 50% overlap. That is made up here.
    """
    wave = transform.inverse(cells, samples)
    powers = np.vecdot(cells, cells).real.reshape(-1, cells.shape[-2]).sum(0) / cells.shape[-1]
    # Each frame stands for the hop around its centre, as far as that lies within the sound.
    edges = np.clip((np.arange(len(powers) + 1) - 0.5) * transform.hop, 0, samples)
    wave *= np.sqrt(powers @ np.diff(edges) / (float(np.vdot(wave, wave)) + 1e-30))
    return wave
