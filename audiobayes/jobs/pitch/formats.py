"""The files that `pitch` writes."""

import io
from collections.abc import Iterator, Sequence

import mido
import numpy as np

from audiobayes.jobs.pitch.notes import Note
from audiobayes.jobs.pitch.scales import name_of, to_hertz

#: At the default 120 beats a minute, a tick is then a millisecond.
_TICKS_PER_BEAT = 500
#: `pitch.csv` lists the candidates from this probability up.
_FAINTEST = 0.01


def mirex_lines(times: np.ndarray, keys: np.ndarray, reported: np.ndarray) -> Iterator[str]:
    for time, own, chosen in zip(times, keys, reported, strict=True):
        yield "\t".join(
            [f"{time:.4f}", *(f"{hertz:.2f}" for hertz in np.sort(to_hertz(own[chosen])))]
        )


def pitch_lines(
    times: np.ndarray, keys: np.ndarray, probabilities: np.ndarray, reported: np.ndarray
) -> Iterator[str]:
    yield "time,frequency,probability,reported"
    for time, own, chances, chosen in zip(times, keys, probabilities, reported, strict=True):
        listed = np.flatnonzero(chosen | (chances >= _FAINTEST))
        for at in listed[np.argsort(own[listed])]:
            yield f"{time:.4f},{to_hertz(own[at]):.2f},{chances[at]:.4f},{int(chosen[at])}"


def note_lines(notes: Sequence[Note]) -> Iterator[str]:
    yield "onset,offset,pitch,name,frequency,velocity,probability"
    for note in notes:
        place = f"{note.onset:.4f},{note.offset:.4f},{note.pitch},{name_of(note.pitch)}"
        yield f"{place},{note.frequency:.2f},{note.velocity},{note.probability:.4f}"


def midi_bytes(notes: Sequence[Note]) -> bytes:
    """One track, with no pitch bends. Times are rounded before they are differenced."""
    events = [(round(1000 * note.onset), "note_on", note.pitch, note.velocity) for note in notes]
    events += [(round(1000 * note.offset), "note_off", note.pitch, 0) for note in notes]
    track, now = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=500_000)]), 0
    for tick, kind, key, velocity in sorted(events):  # at one tick, note_off sorts first
        track.append(mido.Message(kind, note=key, velocity=velocity, time=tick - now))
        now = tick
    encoded = io.BytesIO()
    mido.MidiFile(type=0, ticks_per_beat=_TICKS_PER_BEAT, tracks=[track]).save(file=encoded)
    return encoded.getvalue()
