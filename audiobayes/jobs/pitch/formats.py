"""The files that `pitch` writes."""

import io
from collections.abc import Iterator, Sequence

import mido
import numpy as np

from audiobayes.jobs.pitch.notes import Note
from audiobayes.jobs.pitch.scales import name_of, to_hertz

#: With no tempo there are 120 beats a minute, and a tick is a millisecond. Sequencers prefer 480.
_PLAIN_TICKS, _SEQUENCER_TICKS = 500, 480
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


def midi_bytes(notes: Sequence[Note], tempo: float | None = None) -> bytes:
    """One track, with no pitch bends. Times are rounded before they are differenced."""
    ticks, beat = _SEQUENCER_TICKS if tempo else _PLAIN_TICKS, mido.bpm2tempo(tempo or 120)
    events = []
    for note in notes:
        on, off = (round(1e6 * ticks / beat * time) for time in (note.onset, note.offset))
        events += [(on, "note_on", note.pitch, note.velocity)] * (off > on)
        events += [(off, "note_off", note.pitch, 0)] * (off > on)
    track, now = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=beat)]), 0
    for tick, kind, key, velocity in sorted(events):  # at one tick, note_off sorts first
        track.append(mido.Message(kind, note=key, velocity=velocity, time=tick - now))
        now = tick
    encoded = io.BytesIO()
    mido.MidiFile(type=0, ticks_per_beat=ticks, tracks=[track]).save(file=encoded)
    return encoded.getvalue()
