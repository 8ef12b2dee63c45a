"""What `enhance` says about the microphones. All numbers that users see count from 1."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from audiobayes.channels import Channels
from audiobayes.chunks import Chunk

_ROW_SECONDS = 0.1


def _covered(usual: dict[int, float]) -> list[int]:
    """Microphones whose usual gains are low, and lie below a clear gap."""
    order = sorted(usual, key=usual.__getitem__)
    gains = np.array([usual[m] for m in order]) + 0.05  # so that ratios of tiny gains make no gap
    gaps = gains[1:] / gains[:-1]
    if not len(gaps) or gaps.max() < 1.5:
        return []
    count = gaps.argmax() + 1
    return sorted(order[:count]) if gains[:count].mean() < 0.5 else []


@dataclass
class Findings:
    """Gathers the gains and the state of each microphone, chunk by chunk."""

    microphones: int
    hop_seconds: float
    rows: list[np.ndarray] = field(default_factory=list)
    fitted: list[Channels] = field(default_factory=list)
    reference: list[dict[str, Any]] = field(default_factory=list)

    @property
    def _stride(self) -> int:
        return round(_ROW_SECONDS / self.hop_seconds)

    def add(self, chunk: Chunk, channels: Channels, gains: np.ndarray, held: int | None) -> None:
        """`gains` is (microphones, frames). `held` is None if the chunk was not fitted."""
        sources = [channels.copies.get(m, m) for m in range(self.microphones)]
        own = gains[sources, chunk.own_frames]
        self.rows.append(
            own[:, -chunk.first_own_frame % self._stride :: self._stride].astype(np.float32)
        )
        if held is None:
            return
        self.fitted.append(channels)
        if not self.reference or self.reference[-1]["microphone"] != held + 1:
            start = round(chunk.first_own_frame * self.hop_seconds, 2)
            self.reference.append({"start": start, "microphone": held + 1})

    @property
    def gains(self) -> np.ndarray:
        return np.concatenate(self.rows, axis=1)

    @property
    def times(self) -> np.ndarray:
        return np.arange(sum(row.shape[1] for row in self.rows)) * self._stride * self.hop_seconds

    def csv_lines(self) -> Iterator[str]:
        yield ",".join(["time", *(f"mic{m + 1}" for m in range(self.microphones))])
        for time, gains in zip(self.times, self.gains.T, strict=True):
            yield ",".join(f"{value:.3f}" for value in (time, *gains))

    def as_dict(self) -> dict[str, Any]:
        """A microphone is dead, or a duplicate, if it is so in any chunk that was fitted."""
        dead = {m for channels in self.fitted for m in channels.dead}
        copies = {m: twin for channels in self.fitted for m, twin in channels.copies.items()}
        gains = self.gains[:, self.gains.any(0)]
        usual = {m: np.median(row) for m, row in enumerate(gains) if m not in dead and len(row)}
        return {
            "reference": self.reference,
            "dead": [m + 1 for m in sorted(dead)],
            "duplicated": [{"microphone": m + 1, "of": copies[m] + 1} for m in sorted(copies)],
            "covered": [m + 1 for m in _covered(usual)],
        }


def describe(findings: dict[str, Any]) -> list[str]:
    """`Findings.as_dict` in plain lines."""
    lines = []
    if chosen := [str(each["microphone"]) for each in findings["reference"]]:
        lines.append(f"The voice is given as microphone {', then '.join(chosen[:6])} hears it.")
    for state, words in ("dead", "Dead"), ("covered", "Covered, or far from the voice"):
        if findings[state]:
            lines.append(f"{words}: microphone {', '.join(map(str, findings[state]))}.")
    for each in findings["duplicated"]:
        lines.append(f"Microphone {each['microphone']} duplicates {each['of']}, and is left out.")
    return lines
