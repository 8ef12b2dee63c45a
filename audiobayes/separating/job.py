"""`separate` for Python."""

import os
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from audiobayes.editing import ModelSource
from audiobayes.recording import from_array
from audiobayes.results import Result, collect, options_among, shared_fields
from audiobayes.separating.options import resolve_options
from audiobayes.separating.separator import Separator


@dataclass(frozen=True, eq=False, kw_only=True)
class SeparateResult(Result):
    """What `separate` returns, beside `summary` and `posterior`.

    Attributes:
        sources: (sources, samples), adding up to the reference microphone; or (sources, channels,
            samples) for the reference "all". They are float32 for float32 input, else float64.
        directions: (sources, 2), the azimuth and the elevation in degrees; None where there are
            no positions or nothing to locate. The summary's findings hold the shares of the
            energy, the ranges and any delays.
    """

    sources: np.ndarray
    directions: np.ndarray | None


def separate(
    audio: ArrayLike,
    rate: float,
    *,
    mics: ArrayLike | str | os.PathLike[str] | None = None,
    sources: int | None = None,
    reference: int | str | None = None,
    preset: str = "default",
    method: str | None = None,
    chains: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    model: ModelSource | None = None,
    until_converged: bool = False,
    device: str | None = None,
    quiet: bool = False,
) -> SeparateResult:
    """Split a recording of 2 to 8 microphones into its sources, and say where each one is.

    Args:
        audio: (channels, samples), at any level.
        rate: the sample rate in Hz.
        mics: a row of x, y and z in metres for each channel, or a CSV file of them.
        sources: how many there are, up to 8. By default they are counted.
        reference: the microphone at which to give the sources, counted from 1, or "all".
        preset: "default", or "paper" for the model of Dias et al. as published.
        method: "map", the default, or "gibbs".

    The other options are those of every job; see docs/api.md.

    Raises:
        AudioBayesError: for empty or non-finite audio, bad positions, or a bad option.
    """
    options = resolve_options(**options_among(locals()))
    separator = Separator(from_array(audio, rate), options)
    heard = np.stack(list(collect(separator, quiet).values()))
    return SeparateResult(
        sources=heard if options.reference == "all" else heard[:, 0],
        directions=separator.whereabouts.directions,
        **shared_fields(separator),
    )
