"""`enhance` for Python."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from audiobayes.editing import ModelSource
from audiobayes.enhancing.enhancer import Enhancer
from audiobayes.enhancing.options import resolve_options
from audiobayes.recording import from_array
from audiobayes.results import Result, collect, options_among, shared_fields


@dataclass(frozen=True, eq=False, kw_only=True)
class EnhanceResult(Result):
    """What `enhance` returns, beside `summary` and `posterior`.

    Attributes:
        voice: (samples,), as the reference microphone hears it. It is float32 for float32 input,
            and otherwise float64 in the input's units.
        gains: (channels, times), how well each microphone hears the voice against its own noise.
            The best at each time has 1, and a dead one 0.
        times: the times of the gains, in seconds.
    """

    voice: np.ndarray
    gains: np.ndarray
    times: np.ndarray


def enhance(
    audio: ArrayLike,
    rate: float,
    *,
    reference: int | None = None,
    max_reduction: float | None = None,
    preset: str = "default",
    method: str | None = None,
    chains: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    model: ModelSource | None = None,
    until_converged: bool = False,
    device: str | None = None,
    quiet: bool = False,
) -> EnhanceResult:
    """Find one voice in the noise of 1 to 16 microphones whose places are unknown.

    Args:
        audio: (samples,) or (channels, samples), at any level.
        rate: the sample rate in Hz.
        reference: the microphone, counted from 1, at which to give the voice. By default, the best.
        max_reduction: lower the noise by at most this many dB; 0 returns that microphone.
        preset: "default", or "paper" for the model of Bando et al. as published.
        method: "vb", the default, or "gibbs".

    The other options are those of every job; see docs/api.md.

    Raises:
        AudioBayesError: for empty or non-finite audio, or a bad option.
    """
    options = resolve_options(**options_among(locals()))
    enhancer = Enhancer(from_array(audio, rate), options)
    return EnhanceResult(
        voice=collect(enhancer, quiet)["voice"][0],
        gains=enhancer.findings.gains,
        times=enhancer.findings.times,
        **shared_fields(enhancer),
    )
