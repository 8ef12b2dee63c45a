"""What `dereverb` reports: the room's T60, how much was removed, and what was left as music."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from audiobayes.dsp.chunks import Chunk
from audiobayes.jobs import stretches
from audiobayes.jobs.base import Findings
from audiobayes.jobs.dereverb import tuning
from audiobayes.jobs.dereverb.default import Room


class DereverbFindings(Findings):
    nothing_fitted = "No speech was heard for long enough, so the recording was left as it is."

    def __init__(self, preset: Any) -> None:
        super().__init__(preset)
        #: Each fitted chunk's room, with its samples.
        self.rooms: list[tuple[float, float, int]] = []

    def add(self, chunk: Chunk, facts: Room | None) -> None:
        if facts:
            self.rooms.append((*facts, chunk.audio.shape[1]))

    def as_dict(self) -> dict[str, Any]:
        found: dict[str, Any] = dict.fromkeys(("t60", "t60_5", "t60_95", "tail_share"))
        if self.rooms:
            t60s, tails, samples = np.transpose(self.rooms)
            found["tail_share"] = round(float(np.average(tails, weights=samples)), 3)
            if found["tail_share"] >= tuning.LEAST_TAIL:
                centre = np.average(np.log(t60s), weights=tails * samples)
                for name, share in ("t60", 0.5), ("t60_5", 0.05), ("t60_95", 0.95):
                    found[name] = round(float(np.exp(centre + tuning.T60_ERROR * ndtri(share))), 2)
        return found | {"sources": self.preset.stretches}

    def lines(self, found: dict[str, Any]) -> list[str]:
        lines = []
        if found["t60"]:
            lines.append(
                f"The room's T60 is about {found['t60']:.2f} s (90%: {found['t60_5']:.2f} to "
                f"{found['t60_95']:.2f}), and its tail held {found['tail_share']:.0%} of the voice."
            )
        elif self.rooms:
            lines.append("Heard next to no room.")
        if music := [each for each in found["sources"] if each["source"] == "music"]:
            lines.append(
                f"Left {stretches.spans(music)} as it is, since it may be music. "
                "--source speech overrules that."
            )
        return lines
