"""What `restore` reports: a row for each repair, and a close look at the largest."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from audiobayes.dsp.chunks import Chunk
from audiobayes.dsp.runs import runs
from audiobayes.dsp.transforms import STFT
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Findings
from audiobayes.jobs.restore import tuning
from audiobayes.jobs.restore.default import Mended
from audiobayes.report.panels import Lines, Panel, Passage

_NAMES = {
    "click": "click",
    "clipping": "clipped passage",
    "dropout": "dropout",
    "span": "marked span",
}
#: A picture shows so many seconds on both sides of a repair, and at most so many of a clipped one.
_AROUND, _MOST_SHOWN = 0.004, 0.02
#: The sound around a gap of more than so many seconds says little about its middle.
_GUESSED = 0.025


class Damage(NamedTuple):
    """A stretch in which samples were changed. Times are in seconds, and channels count from 1."""

    start: float
    end: float
    channel: int
    #: "click", "clipping", "dropout", or "span" for one that the user marked.
    kind: str
    probability: float


def _joined(rows: np.ndarray, gap: float) -> np.ndarray:
    """Rows of (start, stop, probability), in order, with those within `gap` of another made one."""
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    firsts = np.flatnonzero(np.r_[True, rows[1:, 0] > np.maximum.accumulate(rows[:-1, 1]) + gap])
    return np.c_[rows[firsts, 0], np.maximum.reduceat(rows[:, 1:], firsts)]


class RestoreFindings(Findings):
    idle_advice = "If you hear damage that was not found, mark it with --span."

    def __init__(self, recording: Recording, preset: Any) -> None:
        super().__init__(recording, preset)
        #: By kind and channel: each chunk's rows, in samples. Overlapping chunks repeat some.
        self.rows: dict[tuple[str, int], list[np.ndarray]] = {}
        #: For a report: the largest repairs so far, each with the log of its size.
        self.largest: list[tuple[float, Lines]] = []

    def _gap(self, kind: str) -> float:
        return tuning.ROW_GAP * self.recording.rate * (kind == "clipping")

    def add(self, chunk: Chunk, facts: Mended | None) -> None:
        if not facts:
            return
        first, found = chunk.first_frame * self.preset.chunking.hop, []
        for kind, marks in facts.marks.items():
            for channel, own in enumerate(marks):
                if len(edges := runs(own > 0)):
                    rows = _joined(np.c_[edges, own[edges[:, 0]]].astype(float), self._gap(kind))
                    self.rows.setdefault((kind, channel), []).append(
                        rows + np.array([first, first, 0])
                    )
                    found += [(kind, channel, int(a), int(b)) for a, b, _ in rows]
        if self.options.report:
            self._look(chunk, facts, found)

    def _look(self, chunk: Chunk, facts: Mended, found: list[tuple[str, int, int, int]]) -> None:
        rng, rate, hop = self.preset.rng(chunk), self.recording.rate, self.preset.chunking.hop
        peak = np.abs(facts.restored).max()
        variance, cells, transform = np.zeros(()), np.zeros(()), STFT(hop)
        for _ in range(tuning.SHOWN_DRAWS):
            deviation = facts.deviation(rng) / peak
            variance = variance + deviation**2 / tuning.SHOWN_DRAWS
            cells = cells + (np.abs(transform.forward(deviation)) ** 2).mean(0) / tuning.SHOWN_DRAWS
        self.add_error(chunk, transform.frequencies(rate), cells, peak)
        change, own = np.abs(facts.restored - chunk.audio), range(len(cells))[chunk.own_frames]
        found = [each for each in found if each[2] // hop in own]
        for kind, channel, start, stop in sorted(
            found, key=lambda r: -change[r[1], r[2] : r[3]].max()
        )[: tuning.SHOWN]:
            top = start + int(change[channel, start:stop].argmax())
            if kind == "clipping":
                start = max(start, top - round(_MOST_SHOWN * rate / 2))
                stop = min(stop, top + round(_MOST_SHOWN * rate / 2))
            shown = np.arange(
                max(start - round(_AROUND * rate), 0),
                min(stop + round(_AROUND * rate), change.shape[1]),
            )
            after = facts.restored[channel, shown]
            reach = 1.645 * peak * np.sqrt(variance[channel, shown])
            seconds = (chunk.first_frame * hop + top) / rate
            title = f"The {_NAMES[kind]} at {seconds:.3f} s, in channel {channel + 1}"
            caption = "One of the largest repairs. The band is a 90% interval for the true sound."
            axes = (
                1e3 * (shown - top) / rate,
                {"before": chunk.audio[channel, shown], "after": after},
                "ms",
                "sample",
            )
            self.largest.append(
                (
                    change[channel, top],
                    Lines(title, caption, *axes, band=(after - reach, after + reach)),
                )
            )
        self.largest = sorted(self.largest, key=lambda each: -each[0])[: tuning.SHOWN]

    @cached_property
    def damage(self) -> list[Damage]:
        rate = self.recording.rate
        return sorted(
            Damage(start / rate, stop / rate, channel + 1, kind, round(chance, 3))
            for (kind, channel), rows in self.rows.items()
            for start, stop, chance in _joined(np.concatenate(rows), self._gap(kind)).tolist()
        )

    def as_dict(self) -> dict[str, Any]:
        counts, seconds = Counter(row.kind for row in self.damage), dict.fromkeys(_NAMES, 0.0)
        for row in self.damage:
            seconds[row.kind] += row.end - row.start
        return {
            "repairs": {k: {"count": counts[k], "seconds": round(seconds[k], 4)} for k in _NAMES}
        }

    def lines(self, found: dict[str, Any]) -> list[str]:
        counts = {kind: each["count"] for kind, each in found["repairs"].items() if each["count"]}
        if not counts:
            return ["Found nothing to repair, so every sample is as it was."]
        listed = ", ".join(f"{n} {_NAMES[kind]}{'s' * (n > 1)}" for kind, n in counts.items())
        return [f"Repaired {listed}. Every other sample is as it was."]

    def headline(self, found: dict[str, Any]) -> str:
        count = len(self.damage)
        return f"{count or 'No'} damaged place{' was' if count == 1 else 's were'} repaired."

    def advice(self, found: dict[str, Any], doubtful: bool) -> list[str]:
        fewer = (
            "--repair clipping,dropouts leaves clicks alone, if drums or consonants were dulled."
        )
        return [
            "--span START:END fills in damage that you still hear.",
            *[fewer] * bool(found["repairs"]["click"]["count"]),
            "audiobayes denoise --restore also lowers hiss.",
        ]

    def passages(self) -> list[Passage]:
        """Once for all channels."""
        spans = {
            (round(start, 2), round(end, 2)): f"a long {_NAMES[kind]} was filled in by guess"
            for start, end, _, kind, _ in self.damage
            if kind != "clipping" and end - start > _GUESSED
        }
        return [Passage(*span, reason) for span, reason in spans.items()]

    def warnings(self) -> list[str]:
        short = self.recording.seconds < tuning.FEWEST_SECONDS
        return ["The recording is too short to repair."] * short

    def tables(self) -> dict[str, Iterable[str] | bytes]:
        rows = (
            f"{a:.7f},{b:.7f},{channel},{kind},{chance}"
            for a, b, channel, kind, chance in self.damage
        )
        return {"damage.csv": [",".join(Damage._fields), *rows]}

    def panels(self) -> list[Panel]:
        return [panel for _, panel in self.largest]
