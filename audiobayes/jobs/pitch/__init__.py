"""`pitch`: its function, its result and its `Job`."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from audiobayes.api import Result, Shared, job_function, run_job
from audiobayes.inference.scope import Model
from audiobayes.jobs.base import Job
from audiobayes.jobs.pitch.default import Default
from audiobayes.jobs.pitch.findings import PitchFindings
from audiobayes.jobs.pitch.notes import Note
from audiobayes.jobs.pitch.options import PitchOptions
from audiobayes.jobs.pitch.paper import Paper
from audiobayes.jobs.pitch.scales import to_hertz
from audiobayes.jobs.pitch.unclustered import Unclustered
from audiobayes.jobs.pitch.untrained import Untrained
from audiobayes.model_files import reads
from audiobayes.models.harmonic_peaks import Peaks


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


@job_function
def pitch(
    audio: ArrayLike,
    rate: float,
    *,
    min_pitch: float | str | None = None,
    max_pitch: float | str | None = None,
    max_voices: int | None = None,
    min_note: float | None = None,
    threshold: float | None = None,
    tuning: float | None = None,
    tempo: float | None = None,
    **shared: Unpack[Shared],
) -> PitchResult:
    """Find the simultaneous pitches of a recording, and the notes that they form.

    Args:
        audio: (samples,) or (channels, samples), at any level.
        rate: the sample rate in Hz.
        min_pitch, max_pitch: the fundamentals to report, in Hz or by name; "A0" to "C8" by default.
        max_voices: the most pitches and notes at once, up to 8.
        min_note: the shortest note, in seconds; 0.06 by default.
        threshold: the probability above which a pitch is reported; 0.4 by default.
        tuning: the pitch of A4 in Hz, from which the keys count. By default it is estimated.
        tempo: the beats a minute of the command's MIDI file. No time changes with it.
        preset: "default"; "untrained" for no network; "paper" for the model of Shi et al. as
            published; or "unclustered" for that model without its indicators.
        method: "gibbs" or "map" for the first two presets, and "vb" or "gibbs" for the others.
    """
    own = {"min_pitch": min_pitch, "max_pitch": max_pitch, "max_voices": max_voices}
    own |= {"min_note": min_note, "threshold": threshold, "tuning": tuning, "tempo": tempo}
    return run_job(JOB, audio, rate, **own, **shared)


def _result(stems: dict[str, Any], findings: PitchFindings, **shared: Any) -> PitchResult:
    done = findings.transcript
    frames, places = np.nonzero(done.reported)
    order = np.lexsort((done.keys[frames, places], frames))
    cells, ends = (frames[order], places[order]), np.cumsum(done.reported.sum(1))[:-1]
    return PitchResult(
        times=done.times,
        frequencies=np.split(to_hertz(done.keys[cells].astype(float)), ends),
        probabilities=np.split(done.probabilities[cells].astype(float), ends),
        notes=done.notes,
        **shared,
    )


def _preset_for(preset: str, model: Model) -> str:
    """The default of version 0.2 took the peaks alone."""
    alone = reads(model, Peaks._make(Peaks._fields))
    return "untrained" if preset == "default" and alone else preset


_PRESETS = {
    "default": Default,
    "untrained": Untrained,
    "paper": Paper,
    "unclustered": Unclustered,
}
_FILES = "pitch.txt", "pitch.csv", "notes.csv", "notes.mid"
JOB = Job(
    "pitch",
    _PRESETS,
    PitchOptions,
    PitchFindings,
    _FILES,
    _result,
    ("notes",),
    ("notes.csv", "notes.mid"),
    main="notes.mid",
    preset_for=_preset_for,
)
