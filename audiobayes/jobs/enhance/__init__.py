"""`enhance`: its function, its result and its `Job`."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from audiobayes.api import Result, Shared, job_function, run_job
from audiobayes.inference.scope import Model
from audiobayes.jobs.base import Job
from audiobayes.jobs.enhance.default import Default
from audiobayes.jobs.enhance.findings import EnhanceFindings
from audiobayes.jobs.enhance.options import EnhanceOptions
from audiobayes.jobs.enhance.paper import Paper
from audiobayes.jobs.enhance.untrained import Untrained
from audiobayes.model_files import reads
from audiobayes.models.robust_nmf import Magnitudes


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


@job_function
def enhance(
    audio: ArrayLike,
    rate: float,
    *,
    reference: int | None = None,
    max_reduction: float | None = None,
    **shared: Unpack[Shared],
) -> EnhanceResult:
    """Find one voice in the noise of 1 to 16 microphones whose places are unknown.

    Args:
        audio: (samples,) or (channels, samples), at any level.
        rate: the sample rate in Hz.
        reference: the microphone, counted from 1, at which to give the voice. By default, the best.
        max_reduction: lower the noise by at most this many dB; 0 returns that microphone.
        preset: "default"; "untrained", with no network; or "paper", Bando et al. as published.
        method: "vb", the default, or "gibbs".
    """
    return run_job(JOB, audio, rate, reference=reference, max_reduction=max_reduction, **shared)


def _result(stems: dict[str, Any], findings: EnhanceFindings, **shared: Any) -> EnhanceResult:
    voice = stems["voice"].ravel()
    return EnhanceResult(voice=voice, gains=findings.gains, times=findings.times, **shared)


def _preset_for(preset: str, model: Model) -> str:
    """The default of version 0.2 was robust NMF, whose model takes counts and two spectra."""
    counts = reads(model, Magnitudes._make(Magnitudes._fields), np.ones(4), np.ones(4))
    return "untrained" if preset == "default" and counts else preset


_PRESETS = {"default": Default, "untrained": Untrained, "paper": Paper}
JOB = Job(
    "enhance",
    _PRESETS,
    EnhanceOptions,
    EnhanceFindings,
    ("voice.wav", "gains.csv"),
    _result,
    ("voice",),
    main="voice.wav",
    preset_for=_preset_for,
)
