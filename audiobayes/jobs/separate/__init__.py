"""`separate`: its function, its result and its `Job`."""

import os
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from audiobayes.api import Result, Shared, job_function, run_job
from audiobayes.jobs.base import Job
from audiobayes.jobs.separate.default import Default
from audiobayes.jobs.separate.findings import SeparateFindings
from audiobayes.jobs.separate.options import MOST_SOURCES, SeparateOptions
from audiobayes.jobs.separate.paper import Paper


@dataclass(frozen=True, eq=False, kw_only=True)
class SeparateResult(Result):
    """What `separate` returns, beside `summary` and `posterior`.

    Attributes:
        sources: (sources, samples), adding up to the reference microphone; or (sources, channels,
            samples) for the reference "all". They are float32 for float32 input, else float64.
        directions: (sources, 2), the azimuth and the elevation in degrees; None where there are
            no positions or nothing to locate. The summary's findings hold the shares of the
            energy, the ranges and any delays.
        residual: like one source, what belongs to none. It counts in their sum. None unless asked.
    """

    sources: np.ndarray
    directions: np.ndarray | None
    residual: np.ndarray | None = None


@job_function
def separate(
    audio: ArrayLike,
    rate: float,
    *,
    mics: ArrayLike | str | os.PathLike[str] | None = None,
    sources: int | None = None,
    reference: int | str | None = None,
    residual: bool = False,
    **shared: Unpack[Shared],
) -> SeparateResult:
    """Split a recording of 2 to 8 microphones into its sources, and say where each one is.

    Args:
        audio: (channels, samples), at any level.
        rate: the sample rate in Hz.
        mics: a row of x, y and z in metres for each channel, or a CSV file of them.
        sources: how many there are, up to 8. By default they are counted.
        reference: the microphone at which to give the sources, counted from 1, or "all".
        residual: keep noise and any further sources out of the stems, and return them apart.
        preset: "default", or "paper" for the model of Dias et al. as published.
        method: "map", the default, or "gibbs".
    """
    own = {"mics": mics, "sources": sources, "reference": reference, "residual": residual}
    return run_job(JOB, audio, rate, **own, **shared)


def _result(stems: dict[str, Any], findings: SeparateFindings, **shared: Any) -> SeparateResult:
    heard, found = np.stack(list(stems.values())), findings.directions
    heard = heard if findings.options.reference == "all" else heard[:, 0]
    sources, residual = (heard[:-1], heard[-1]) if "residual" in stems else (heard, None)
    directions = found.angles() if found else None
    return SeparateResult(sources=sources, directions=directions, residual=residual, **shared)


_PRESETS = {"default": Default, "paper": Paper}
_STEMS = *(f"source{number + 1}.wav" for number in range(MOST_SOURCES)), "residual.wav"
_FILES = *_STEMS, "directions.csv"
JOB = Job("separate", _PRESETS, SeparateOptions, SeparateFindings, _FILES, _result, ("sources",))
