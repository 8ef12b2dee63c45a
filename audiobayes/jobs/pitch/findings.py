"""What `pitch` reports: the chunks' candidates, smoothed, chosen and formed into notes."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from audiobayes.dsp.chunks import Chunk
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Findings
from audiobayes.jobs.pitch import formats, tracks, tuning
from audiobayes.jobs.pitch.candidates import Candidates
from audiobayes.jobs.pitch.notes import Note, find_notes
from audiobayes.jobs.pitch.scales import name_of
from audiobayes.report.panels import Panel, Picture, Timeline


@dataclass(frozen=True)
class Transcript:
    times: np.ndarray
    #: (frames, candidates) each. A candidate outside the range has a probability of 0.
    keys: np.ndarray
    probabilities: np.ndarray
    reported: np.ndarray
    notes: list[Note]


class PitchFindings(Findings):
    """Keeps a dozen candidates for each frame, which is about 35 MB for an hour."""

    nothing_fitted = "The recording is silent or too short to hold a pitch."

    def __init__(self, recording: Recording, preset: Any) -> None:
        super().__init__(recording, preset)
        self.heard = list[Candidates]()

    def add(self, chunk: Chunk, facts: Candidates | None) -> None:
        frames = -(-chunk.audio.shape[1] // self.preset.chunking.hop)
        found: Any = facts or np.zeros((4, frames, tuning.KEPT))
        self.heard.append(Candidates(*(np.array(x[chunk.own_frames], np.float32) for x in found)))

    @cached_property
    def transcript(self) -> Transcript:
        options = self.options
        found = Candidates(*map(np.concatenate, zip(*self.heard, strict=True)))
        self.heard.clear()
        back = tracks.links(found.keys, found.strength > 0)
        allowed = (
            (found.strength > 0) & (found.keys >= options.lowest) & (found.keys <= options.highest)
        )
        odds = np.where(allowed, self.preset.log_odds(found, back), -np.inf).astype(np.float32)
        # Among pitches that are all but certain, the louder come first.
        merit = np.minimum(odds, tuning.CERTAIN) + found.level / tuning.DB_PER_NAT
        merit[odds <= logit(options.threshold)] = -np.inf
        last = np.sort(merit, axis=1)[:, -options.max_voices - 1, None]
        margin = np.where(merit > last, odds - np.float32(logit(options.threshold)), -1)
        notes = find_notes(found, odds, margin, back, self.hop_seconds, options.min_note)
        times = np.arange(len(odds)) * self.hop_seconds
        return Transcript(times, found.keys, expit(odds), margin > 0, notes)

    def tables(self) -> dict[str, Iterable[str] | bytes]:
        done = self.transcript
        return {
            "pitch.txt": formats.mirex_lines(done.times, done.keys, done.reported),
            "pitch.csv": formats.pitch_lines(
                done.times, done.keys, done.probabilities, done.reported
            ),
            "notes.csv": formats.note_lines(done.notes),
            "notes.mid": formats.midi_bytes(done.notes),
        }

    def _roll(self, values: np.ndarray, title: str, caption: str, label: str) -> Picture:
        done = self.transcript
        likely = done.keys[done.probabilities > 0.3]
        low, high = (int(likely.min()) - 1, int(likely.max()) + 3) if len(likely) else (48, 72)
        timeline = Timeline(self.recording.seconds, high - low, self.hop_seconds)
        for at in range(0, len(values), 4096):
            keys, own = np.rint(done.keys[at : at + 4096]).astype(int) - low, values[at : at + 4096]
            cells = np.zeros((len(own), high - low))
            inside = np.nonzero((keys >= 0) & (keys < high - low))
            np.maximum.at(cells, (inside[0], keys[inside]), own[inside])
            timeline.add(done.times[at : at + 4096] + self.hop_seconds / 2, cells)
        axes = timeline.edges, np.arange(low, high + 1) - 0.5, timeline.means
        return Picture(title, caption, *axes, "seconds", "MIDI key (60 is C4)", label, (0, 1))

    def panels(self) -> list[Panel]:
        caption = "The probability that each key sounds."
        return [self._roll(self.transcript.probabilities, "Piano roll", caption, "probability")]

    def error_panel(self, top: float) -> Panel:
        p = self.transcript.probabilities
        caption = "Bright where a key is as likely to sound as not. Check those notes by ear."
        return self._roll(4 * p * (1 - p), "Doubtful pitches", caption, "4 p (1 - p)")

    def as_dict(self) -> dict[str, Any]:
        keys = [note.pitch for note in self.transcript.notes]
        return {
            "notes": len(keys),
            "lowest": name_of(min(keys)) if keys else None,
            "highest": name_of(max(keys)) if keys else None,
            "most_voices": int(self.transcript.reported.sum(1).max()),
        }

    def lines(self, found: dict[str, Any]) -> list[str]:
        if (count := found["notes"]) < 2:
            return [f"Found one note, {found['lowest']}." if count else "Found no notes."]
        return [f"Found {count} notes from {found['lowest']} to {found['highest']}."]
