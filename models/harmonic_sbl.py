"""Block sparse Bayesian learning of harmonics, with clustering.

L. Shi, J. R. Jensen, J. K. Nielsen and M. G. Christensen, "Multipitch estimation using block sparse
Bayesian learning and intra-block clustering", ICASSP 2018. The numbers are its technical report's.

A frame is a sum of harmonics of candidate pitches, in white noise. A precision for each pitch
switches whole pitches off, and an indicator for each harmonic favours unbroken runs from the
fundamental. Complex numbers are pairs of reals along a last axis.

    y ~ CN(Z (u θ), 1/γ),  u ~ CN(0, 1/α),  γ, α ~ Gamma,
    θ ~ Bernoulli(π of its pattern),  π ~ Beta(e, f)                       (1)

Eq. 2 gives the constants, and eq. 3 the joint density.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from audiobayes.models.axes import checked, plates
from audiobayes.models.complex_parts import as_complex, as_pairs


@dataclass(frozen=True)
class Dictionary:
    """Z: unit sinusoids of `samples` points, on the bins of an FFT of `size` points."""

    samples: int
    size: int
    #: The bins of the pitches.
    fundamentals: range
    harmonics: int

    @property
    def bins(self) -> np.ndarray:
        """(pitches, harmonics)"""
        return np.outer(self.fundamentals, np.arange(1, self.harmonics + 1)) % self.size

    def synthesise(self, amplitudes: Array) -> Array:
        """Z times complex (frames, pitches, harmonics)."""
        spectrum = jnp.zeros((self.size, len(amplitudes)), amplitudes.dtype)
        spectrum = spectrum.at[self.bins].add(amplitudes.transpose(1, 2, 0)).T
        return jnp.fft.ifft(spectrum, norm="forward")[:, : self.samples] / self.samples**0.5

    def analyse(self, signals: Array) -> Array:
        """Zᴴ times complex (frames, samples)."""
        return jnp.fft.fft(signals, self.size)[:, self.bins] / self.samples**0.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Frames:
    #: (frames, samples, 2)
    y: Array
    #: The sinusoids: `bins` is (pitches, harmonics), and `synthesise` sums them.
    dictionary: Dictionary = field(metadata={"static": True})
    #: (frames, samples, 1), or None: False where a sample is unobserved.
    mask: Any = None
    #: The seconds between two frames, and the pitches, if they are known.
    hop_seconds: Any = None
    hertz: Any = None

    @classmethod
    def of(
        cls,
        matrix: Any,
        mask: Any = None,
        size: int = 4000,
        fundamentals: range = range(25, 251),
        harmonics: int = 10,
    ) -> "Frames":
        """From analytic (frames, samples). The defaults are 50 to 500 Hz at 8 kHz, as published."""
        y, mask = checked(matrix, mask, "frames? samples", signed=True)
        dictionary = Dictionary(y.shape[1], size, fundamentals, harmonics)
        seen = None if mask is None else mask[..., None]
        return cls(as_pairs(y).astype(np.float32), dictionary, seen)


def patterns(theta: Array) -> Array:
    """(4, ...): whether each harmonic has the pattern P0, P1, P2 or P3; for means, how likely.

    P0: the fundamental is off. Else it has no, one or two neighbours on. An end's one neighbour
    counts twice, and the fundamental itself is never in P0.
    """
    left = jnp.concatenate([theta[..., 1:2], theta[..., :-1]], axis=-1)
    right = jnp.concatenate([theta[..., 1:], theta[..., -2:-1]], axis=-1)
    number = np.arange(theta.shape[-1])
    both = jnp.where((number == 0) | (number == number[-1]), left, left * right)
    rooted, one = jnp.where(number == 0, 1, theta[..., :1]), left + right - 2 * both
    return jnp.stack([1 - rooted, rooted * (1 - one - both), rooted * one, rooted * both])


def clustering(theta: Array, counts: Array) -> Array:
    """Each indicator's log chance given its pattern. `counts` holds each pattern's Beta (e, f)."""
    logs = jnp.log(counts / counts.sum(1, keepdims=True))
    on, off = (jnp.tensordot(logs[:, side], patterns(theta), 1) for side in (0, 1))
    return theta * on + (1 - theta) * off


def _harmonics(data: Frames, clustered: bool) -> None:
    frames, (pitches, harmonics) = len(data.y), data.dictionary.bins.shape
    with plates(time=frames):
        gamma = numpyro.sample("gamma", dist.Gamma(1e-6, 1e-6))
    with plates(time_=frames, pitch=pitches):
        alpha = numpyro.sample("alpha", dist.Gamma(1.0, 1e-6))
    prior = dist.Normal(0.0, (2 * alpha[..., None, None]) ** -0.5).expand(
        [frames, pitches, harmonics, 2]
    )
    with plates(time=frames):
        u = numpyro.sample(
            "u", prior.to_event(3), infer={"event_dims": ["pitch", "harmonic", "part"]}
        )
    with plates(time__=frames, pitch_=pitches, harmonic=harmonics):
        if clustered:
            theta = numpyro.sample("theta", dist.Bernoulli(0.5))
        else:
            theta = numpyro.deterministic("theta", jnp.ones((frames, pitches, harmonics)))
    if clustered:
        # Neighbours are each other's parents, so the published terms are no joint distribution.
        # Their product is declared as a factor, with each Beta-distributed chance summed out.
        low, high = 1 / harmonics, 1 - 1 / harmonics
        counts = jnp.array([[1, 1e6], [low, high], [low, low], [high, low]])  # eq. 2
        numpyro.factor("clusters", clustering(theta, numpyro.deterministic("counts", counts)))
    mean = as_pairs(data.dictionary.synthesise(theta * as_complex(u)))
    with plates(time__=frames, sample=mean.shape[1], part=2):
        law = dist.Normal(mean, (2 * gamma[:, None, None]) ** -0.5)
        numpyro.sample("y", law if data.mask is None else law.mask(data.mask), obs=data.y)
    with plates(time_=frames, pitch=pitches):
        # Each pitch's energy, from which the job picks its pitches.
        numpyro.deterministic("output", (theta * (u[..., 0] ** 2 + u[..., 1] ** 2)).sum(2))


def clustered(data: Frames) -> None:
    """The paper's model."""
    _harmonics(data, clustered=True)


def unclustered(data: Frames) -> None:
    """Plain block sparse Bayesian learning: every harmonic is on."""
    _harmonics(data, clustered=False)
