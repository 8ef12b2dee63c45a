"""`pitch` for Python."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from audiobayes.editing import ModelSource
from audiobayes.recording import from_array
from audiobayes.results import Result, collect, options_among, shared_fields
from audiobayes.transcribing.notes import Note
from audiobayes.transcribing.options import resolve_options
from audiobayes.transcribing.scales import to_hertz
from audiobayes.transcribing.transcriber import Transcriber


@dataclass(frozen=True, eq=False, kw_only=True)
class PitchResult(Result):
    """What `pitch` returns, beside `summary` and `posterior`.

    Attributes:
        times: the centre of each frame, in seconds.
        frequencies: for each frame, an array of the reported pitches in Hz, rising.
        probabilities: for each frame, an array of their probabilities.
        notes: named tuples of `onset`, `offset`, `pitch` (a MIDI key), `frequency`, `velocity` and
            `probability`, in order of onset.
    """

    times: np.ndarray
    frequencies: list[np.ndarray]
    probabilities: list[np.ndarray]
    notes: list[Note]


def pitch(
    audio: ArrayLike,
    rate: float,
    *,
    min_pitch: float | str | None = None,
    max_pitch: float | str | None = None,
    max_voices: int | None = None,
    min_note: float | None = None,
    threshold: float | None = None,
    preset: str = "default",
    method: str | None = None,
    chains: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    model: ModelSource | None = None,
    until_converged: bool = False,
    device: str | None = None,
    quiet: bool = False,
) -> PitchResult:
    """Find the simultaneous pitches of a recording, and the notes that they form.

    Args:
        audio: (samples,) or (channels, samples), at any level.
        rate: the sample rate in Hz.
        min_pitch, max_pitch: the fundamentals to report, in Hz or by name; "E1" to "D7" by default.
        max_voices: the most pitches to report in a frame, up to 8.
        min_note: the shortest note, in seconds; 0.06 by default.
        threshold: the probability above which a pitch is reported; 0.4 by default.
        preset: "default"; "paper" for the model of Shi et al. as published; or "unclustered" for
            that model without its indicators.
        method: "gibbs" or "map" for the default preset, and "vb" or "gibbs" for the others.

    The other options are those of every job; see docs/api.md.

    Raises:
        AudioBayesError: for empty or non-finite audio, or a bad option.
    """
    options = resolve_options(**options_among(locals()))
    transcriber = Transcriber(from_array(audio, rate), options)
    collect(transcriber, quiet)
    done = transcriber.transcript
    frames, places = np.nonzero(done.reported)
    order = np.lexsort((done.keys[frames, places], frames))
    cells, ends = (frames[order], places[order]), np.cumsum(done.reported.sum(1))[:-1]
    return PitchResult(
        times=done.times,
        frequencies=np.split(to_hertz(done.keys[cells].astype(float)), ends),
        probabilities=np.split(done.probabilities[cells].astype(float), ends),
        notes=done.notes,
        **shared_fields(transcriber),
    )
