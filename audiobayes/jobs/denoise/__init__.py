"""`denoise`: its function, its result and its `Job`."""

import os
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from audiobayes import jobs
from audiobayes.api import Result, Shared, job_function, run_job
from audiobayes.jobs.base import Job
from audiobayes.jobs.denoise.default import Default
from audiobayes.jobs.denoise.findings import DenoiseFindings
from audiobayes.jobs.denoise.options import DenoiseOptions
from audiobayes.jobs.denoise.paper import Paper, Proper
from audiobayes.jobs.denoise.untrained import Untrained


@dataclass(frozen=True, eq=False, kw_only=True)
class DenoiseResult(Result):
    """What `denoise` returns, beside `summary` and `posterior`.

    Attributes:
        clean, noise: shaped like the input, and adding up to it. They are float32 for float32
            input, and otherwise float64 in the input's units.
        variance: (frames, bins), the posterior's mean squared error of the clean spectrogram,
            shared by the channels. Its mean over bins is that of a sample.
        times, frequencies: the centres of those frames in seconds, and of those bins in Hz.
    """

    clean: np.ndarray
    noise: np.ndarray
    variance: np.ndarray
    times: np.ndarray
    frequencies: np.ndarray


@job_function
def denoise(
    audio: ArrayLike,
    rate: float,
    *,
    source: str = "auto",
    noise: str = "auto",
    noise_clip: ArrayLike | str | os.PathLike[str] | None = None,
    noise_span: tuple[float, float] | str | None = None,
    speech: bool = False,
    max_reduction: float | None = None,
    restore: bool = False,
    **shared: Unpack[Shared],
) -> DenoiseResult:
    """Split a recording into its sound and its noise.

    Args:
        audio: (samples,) or (channels, samples), at any level.
        rate: the sample rate in Hz.
        source: what is to be kept. "speech" uses the trained prior, which harms music. "music"
            is careful. "auto" decides for each stretch, and takes "music" when in doubt.
        noise: "white", "stationary" (any steady spectrum) or "varying" (its level drifts too).
            "auto" is "varying", or "white" for the paper's preset. The first two use no network.
        noise_clip: the noise alone, as an array at the same rate and level, or a file.
        noise_span: (start, end) in seconds of a part that holds only noise.
        speech: the same as source="speech".
        max_reduction: lower the noise by at most this many dB; 0 returns the input.
        restore: first repair clicks, clipping and dropouts. What that changes goes into `noise`.
        preset: "default"; "untrained", with no network; "paper", Dikmen and Cemgil's model; or
            "proper", the same with the weak anchors that let its sampler converge.
        method: "vb" or "gibbs". The paper's preset uses "gibbs", and the others "vb".
    """
    own = {"source": source, "noise": noise, "noise_clip": noise_clip, "noise_span": noise_span}
    own |= {"speech": speech, "max_reduction": max_reduction, "restore": restore}
    return run_job(JOB, audio, rate, **own, **shared)


def _result(stems: dict[str, Any], findings: DenoiseFindings, **shared: Any) -> DenoiseResult:
    grid = findings.preset.grid
    variance = findings.variance
    times = np.arange(len(variance)) * grid.transform.hop / grid.rate
    hertz = grid.transform.frequencies(grid.rate)
    return DenoiseResult(**stems, variance=variance, times=times, frequencies=hertz, **shared)


_PRESETS = {"default": Default, "untrained": Untrained, "paper": Paper, "proper": Proper}
JOB = Job(
    "denoise",
    _PRESETS,
    DenoiseOptions,
    DenoiseFindings,
    ("clean.wav", "noise.wav", "damage.csv"),
    _result,
    ("clean", "noise"),
    main="clean.wav",
    first=lambda options: jobs.load("restore") if options.restore else None,
)
