"""What `pitch` reports: the chunks' candidates, smoothed, chosen and formed into notes."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from audiobayes.dsp.chunks import Chunk
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Findings, Judgement
from audiobayes.jobs.pitch import formats, tracks, tuning
from audiobayes.jobs.pitch.candidates import Candidates
from audiobayes.jobs.pitch.notes import Note, find_notes, limited, tuning_shift
from audiobayes.jobs.pitch.player import played
from audiobayes.jobs.pitch.scales import name_of, to_hertz, to_keys
from audiobayes.report.panels import Panel, Passage, Picture, Timeline


@dataclass(frozen=True)
class Transcript:
    times: np.ndarray
    #: (frames, candidates) each. A candidate outside the range has a probability of 0.
    keys: np.ndarray
    probabilities: np.ndarray
    reported: np.ndarray
    notes: list[Note]
    #: The semitones by which the keys lie above those of A = 440 Hz.
    shift: float


class PitchFindings(Findings):
    """Keeps a dozen candidates for each frame, which is about 45 MB for an hour."""

    nothing_fitted = "The recording is silent or too short to hold a pitch."

    def __init__(self, recording: Recording, preset: Any) -> None:
        super().__init__(recording, preset)
        self.heard = list[Candidates]()

    def add(self, chunk: Chunk, facts: Candidates | None) -> None:
        frames = -(-chunk.audio.shape[1] // self.preset.chunking.hop)
        blank = np.zeros((frames, tuning.KEPT))
        found = facts or Candidates(blank, blank, blank, blank, np.nan * blank)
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
        shortest = max(options.min_note, self.hop_seconds / 2) - 1e-9
        # A faint candidate beside a note must not break its track.
        back = tracks.links(found.keys, margin > 0)
        if options.tuning:
            shift = float(to_keys(options.tuning)) - 69
        else:
            shift = tuning_shift(found.keys, margin > 0, back, self.hop_seconds)
        every = find_notes(found, odds, margin, back, self.hop_seconds, shift)
        long = [note for note in every if note.offset - note.onset >= shortest]
        notes = limited(long, options.max_voices, shortest)
        times = np.arange(len(odds)) * self.hop_seconds
        return Transcript(times, found.keys, expit(odds), margin > 0, notes, shift)

    def tables(self) -> dict[str, Iterable[str] | bytes]:
        done = self.transcript
        return {
            "pitch.txt": formats.mirex_lines(done.times, done.keys, done.reported),
            "pitch.csv": formats.pitch_lines(
                done.times, done.keys, done.probabilities, done.reported
            ),
            "notes.csv": formats.note_lines(done.notes),
            "notes.mid": formats.midi_bytes(done.notes, self.options.tempo),
        }

    def _roll(self, values: np.ndarray, title: str, caption: str, label: str) -> Picture:
        done = self.transcript
        likely = done.keys[done.probabilities > 0.3] - done.shift
        low, high = (int(likely.min()) - 1, int(likely.max()) + 3) if len(likely) else (48, 72)
        timeline = Timeline(self.recording.seconds, high - low, self.hop_seconds)
        for at in range(0, len(values), 4096):
            keys = np.rint(done.keys[at : at + 4096] - done.shift).astype(int) - low
            own = values[at : at + 4096]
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
            "tuning": round(float(to_hertz(69 + self.transcript.shift)), 1),
            "doubtful": sum(note.probability < tuning.DOUBTFUL for note in self.transcript.notes),
        }

    def lines(self, found: dict[str, Any]) -> list[str]:
        if (count := found["notes"]) < 2:
            return [f"Found one note, {found['lowest']}." if count else "Found no notes."]
        span = f"from {found['lowest']} to {found['highest']}"
        return [f"Found {count} notes {span}, tuned to A = {found['tuning']:g} Hz."]

    def judgement(self, found: dict[str, Any]) -> Judgement:
        if not found["notes"]:
            return Judgement(False, "If there are notes, try --threshold 0.2.")
        if not (doubtful := found["doubtful"]):
            return Judgement(
                True, "No note is doubtful. If some are missing, try --threshold 0.25."
            )
        return Judgement(
            doubtful < tuning.MANY_DOUBTFUL * found["notes"],
            f"Doubtful notes: {doubtful}, with a probability under {tuning.DOUBTFUL} in notes.csv. "
            f"--threshold {tuning.DOUBTFUL} leaves them out, and a lower one finds more.",
        )

    def headline(self, found: dict[str, Any]) -> str:
        return f"{found['notes']} note{'s were' if found['notes'] != 1 else ' was'} written down."

    def advice(self, found: dict[str, Any], doubtful: bool) -> list[str]:
        steps = [
            f"--threshold {self.options.threshold / 2:g} finds more notes, if some are missing.",
            f"--threshold {tuning.DOUBTFUL} leaves out the doubtful notes.",
        ][: 1 + bool(found["doubtful"])]
        voices = "--max-voices 1 suits a solo voice or wind instrument."
        return [*(steps[::-1] if doubtful else steps), *[voices] * (found["most_voices"] > 1)]

    def passages(self) -> list[Passage]:
        return [
            Passage(note.onset, note.offset, f"{name_of(note.pitch)} may not be there")
            for note in self.transcript.notes
            if note.probability < tuning.DOUBTFUL
        ]

    def played(self, span: tuple[int, int]) -> dict[str, np.ndarray]:
        return {"the notes": played(self.transcript.notes, span, self.recording.rate)}
