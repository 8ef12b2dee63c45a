"""Sources that add up. Each declares its sites, and returns a variance for every cell.

After O. Dikmen and A. T. Cemgil, "Gamma Markov random fields for audio source modeling". The
numbers are this file's own. In each cell of a (frames, bins) transform, sources s are Gaussian:

    x = Σ s,  s ~ Normal(0, its variance),  so that x ~ Normal(0, Σ variances)        (1)
    E[s | x, variances] = x · its variance/Σ variances                                (2)

`fit` finds each site's fast updates from the family of its prior. The defaults suit speech in the
frames of `denoise`, and are scaled by the data's `floor`.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from audiobayes.models.axes import checked, masked, plates
from audiobayes.models.gamma_field import FREQUENCY, TIME, GammaField, LogGammaChain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectrogram:
    """|x|² of each (frame, bin). Frames and bins that are not `live` are unobserved."""

    power: Array
    live_frames: Array
    live_bins: Array
    #: Real numbers in a coefficient: 1 for an MDCT, 2 for an STFT.
    parts: int = field(metadata={"static": True})
    #: (frames, bins), or None: False in any other cell that is unobserved.
    mask: Any = None
    #: (bins,): a first estimate of the steady noise.
    floor: Any = 1.0
    #: The seconds between two frames, and the bins' centres, if they are known.
    hop_seconds: Any = None
    hertz: Any = None
    #: If any bin is the mean of several of the transform's own: how many each one pools.
    widths: tuple[int, ...] = field(default=(), metadata={"static": True})

    @classmethod
    def of(cls, matrix: Any, mask: Any = None) -> "Spectrogram":
        """From a (frames, bins) STFT: its complex coefficients, or else their powers."""
        values = np.asarray(matrix)
        power, mask = checked(
            np.abs(values) ** 2 if values.dtype.kind == "c" else values, mask, "frames bins"
        )
        power, seen = (
            power + 1e-10 * (power.mean() or 1),
            np.ones(power.shape, bool) if mask is None else mask,
        )
        # A start needs something in a hidden cell, and gets its bin's usual power.
        known = np.ma.masked_array(power, ~seen)
        power = np.where(seen, power, np.ma.median(known, axis=0).filled(np.ma.median(known)))
        # A fifth of pure noise lies under 0.22 of its mean.
        floor = (np.quantile(power, 0.2, axis=0) / 0.22).astype(np.float32)
        live: Any = np.ones(len(power), bool), np.ones(len(floor), bool)
        return cls(np.float32(power), *live, 2, mask, floor)  # type: ignore[arg-type, call-arg]

    @property
    def live(self) -> Array:
        return masked(self.live_frames[:, None] & self.live_bins, self.mask)

    @property
    def pooled(self) -> Any:
        """`widths` as a factor for each bin."""
        return np.array(self.widths, np.float32) if self.widths else 1.0

    def padded(self, frames: int) -> "Spectrogram":
        """With unobserved frames at its end. It must have no mask."""
        extra = (0, frames - len(self.power))
        power = np.pad(self.power, (extra, (0, 0)), constant_values=1e-10)
        return replace(self, power=power, live_frames=np.pad(self.live_frames, extra))  # type: ignore[arg-type]


def gamma_field(
    name: str,
    data: Spectrogram,
    couplings: Any = ((0.5, 0.5), (2.5, 2.5)),
    pull: Any = 0.11,
    rest: Any = None,
    axes: tuple[int, ...] = (TIME, FREQUENCY),
) -> Array:
    """A variance that changes smoothly along the `axes`, with (before, after) couplings for each.

    Where the data are indifferent, it is pulled towards `rest`. With no pull it is improper.
    """
    rest = 0.02 * data.floor if rest is None else rest
    prior = GammaField(data.power.shape, couplings, axes, pull, pull * rest)
    return numpyro.sample(name, prior, infer={"event_dims": ["time", "frequency"]})


def gamma_chains(
    name: str, data: Spectrogram, coupling: Any = 50.0, pull: Any = 0.1, rest: Any = None
) -> Array:
    """Noise that drifts slowly in each bin, around `rest`."""
    rest = data.floor if rest is None else rest
    return gamma_field(name, data, jnp.broadcast_to(coupling, (1, 2)), pull, rest, (TIME,))


def smooth_spectrum(
    name: str, data: Spectrogram, coupling: Any = None, frames: Any = 0.01, power: Any = None
) -> Array:
    """Steady noise, as the site log_NAME. It is anchored as by so many `frames` of that `power`."""
    coupling = 8.0 * len(data.power) if coupling is None else coupling
    power = data.floor if power is None else power
    prior = LogGammaChain(data.power.shape[1:], coupling, frames, frames * power)
    return jnp.exp(numpyro.sample(f"log_{name}", prior, infer={"event_dims": ["frequency"]}))


def low_rank(name: str, data: Spectrogram, rank: int = 8, shape: float = 1.0) -> Array:
    """An NMF, as the sites NAME_activations and NAME_bases. A lower `shape` is a looser prior."""
    (frames, bins), basis = data.power.shape, f"{name}_basis"
    with plates(time=frames, **{basis: rank}):
        activations = numpyro.sample(f"{name}_activations", dist.InverseGamma(shape, shape * 0.1))
    with plates(**{basis + "_": rank}, frequency=bins):
        prior = dist.InverseGamma(shape, shape * 0.1 * data.floor / rank)
        bases = numpyro.sample(f"{name}_bases", prior)
    return activations @ bases


def transients(name: str, data: Spectrogram, rarity: float = 0.2) -> Array:
    """Clicks: white, and in most frames far under the floor. A higher `rarity` gives fewer."""
    with plates(time=len(data.power), _=1):
        return numpyro.sample(name, dist.InverseGamma(rarity, 1e-3 * rarity * jnp.mean(data.floor)))


def observe(data: Spectrogram, variance: Array) -> Array:
    """Eq. 1, stated for |x|² because the phase carries nothing. Returns each cell's variance.

    The mean power of k complex bins is Gamma(k), if they are taken to be independent.
    """
    (frames, bins), half = data.power.shape, data.pooled * data.parts / 2
    with plates(time=frames, frequency=bins):
        variance = numpyro.deterministic("variance", jnp.broadcast_to(variance, (frames, bins)))
        law = dist.Gamma(half, half / variance, validate_args=False)
        numpyro.sample("power", law.mask(data.live), obs=data.power)
    return variance


def keep(share: Array, source: Array | None = None) -> None:
    """The model's output: the share of each coefficient that a job keeps.

    If that is more than the kept source's own share, give the latter too: it sets the spread.
    """
    with plates(time=share.shape[0], frequency=share.shape[1]):
        numpyro.deterministic("output", share)
        if source is not None:
            numpyro.deterministic("source", source)


def sum_of(data: Spectrogram, **sources: Array) -> None:
    """Observe the sources' sum, and keep the first. Each gets a site NAME_share, by eq. 2."""
    total = observe(data, sum(sources.values(), jnp.zeros(())))
    with plates(time=total.shape[0], frequency=total.shape[1]):
        shares = [numpyro.deterministic(f"{n}_share", each / total) for n, each in sources.items()]
    keep(shares[0])
