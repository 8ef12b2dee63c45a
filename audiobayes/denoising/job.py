"""`denoise` for Python."""

import os
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from audiobayes.denoising.denoiser import Denoiser
from audiobayes.denoising.options import resolve_options
from audiobayes.editing import ModelSource
from audiobayes.recording import from_array
from audiobayes.results import Result, collect, options_among, shared_fields


@dataclass(frozen=True, eq=False, kw_only=True)
class DenoiseResult(Result):
    """What `denoise` returns, beside `summary` and `posterior`.

    Attributes:
        clean, noise: shaped like the input, and adding up to it. They are float32 for float32
            input, and otherwise float64 in the input's units.
        variance: (frames, bins), the posterior variance of the clean spectrogram, shared by the
            channels. Its mean over bins is the expected squared error of a sample.
        times, frequencies: the centres of those frames in seconds, and of those bins in Hz.
    """

    clean: np.ndarray
    noise: np.ndarray
    variance: np.ndarray
    times: np.ndarray
    frequencies: np.ndarray


def denoise(
    audio: ArrayLike,
    rate: float,
    *,
    noise: str = "auto",
    noise_clip: ArrayLike | str | os.PathLike[str] | None = None,
    noise_span: tuple[float, float] | str | None = None,
    speech: bool = False,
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
) -> DenoiseResult:
    """Split a recording into its sound and its noise.

    Args:
        audio: (samples,) or (channels, samples), at any level.
        rate: the sample rate in Hz.
        noise: "white", "stationary" (any steady spectrum) or "varying" (its level drifts too).
            "auto" is "varying", or "white" for the paper's preset.
        noise_clip: the noise alone, as an array at the same rate and level, or a file.
        noise_span: (start, end) in seconds of a part that holds only noise.
        speech: the sound is a voice, so anything steady may be removed. This harms music.
        max_reduction: lower the noise by at most this many dB; 0 returns the input.
        preset: "default", or "paper" for Dikmen and Cemgil's model as published.
        method: "vb" or "gibbs". The default preset uses "vb", and the paper's "gibbs".

    The other options are those of every job; see docs/api.md.

    Raises:
        AudioBayesError: for empty or non-finite audio, or a bad option.
    """
    options = resolve_options(**options_among(locals()))
    recording = from_array(audio, rate)
    denoiser = Denoiser(recording, options, keep_variance=True)
    stems = collect(denoiser, quiet)
    variance = denoiser.grid.spread(np.concatenate(denoiser.variances))
    return DenoiseResult(
        clean=stems["clean"].reshape(np.shape(audio)),
        noise=stems["noise"].reshape(np.shape(audio)),
        variance=variance,
        times=np.arange(len(variance)) * denoiser.transform.hop / recording.rate,
        frequencies=denoiser.transform.frequencies(recording.rate),
        **shared_fields(denoiser),
    )
