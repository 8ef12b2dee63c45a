"""What `enhance` says about the microphones. All numbers that users see count from 1."""

from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np

from audiobayes.dsp.alignment import described
from audiobayes.dsp.channels import Channels
from audiobayes.dsp.chunks import Chunk
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Findings
from audiobayes.jobs.enhance import tuning
from audiobayes.report.panels import Lines, Panel, Timeline


def _covered(usual: dict[int, float]) -> list[int]:
    """Microphones whose usual gains are low, and lie below a clear gap."""
    order = sorted(usual, key=usual.__getitem__)
    gains = np.array([usual[m] for m in order]) + 0.05  # so that ratios of tiny gains make no gap
    gaps = gains[1:] / gains[:-1]
    if not len(gaps) or gaps.max() < tuning.COVERED_GAP:
        return []
    count = gaps.argmax() + 1
    return sorted(order[:count]) if gains[:count].mean() < tuning.COVERED_GAIN else []


def gain_lines(times: np.ndarray, gains: np.ndarray) -> Iterable[str]:
    header = ",".join(["time", *(f"mic{m + 1}" for m in range(len(gains)))])
    return chain([header], (",".join(f"{x:.3f}" for x in row) for row in np.c_[times, gains.T]))


class EnhanceFindings(Findings):
    nothing_fitted = "The recording is silent or too short to tell a voice from noise."
    error_limit = "voice", tuning.DOUBTFUL_ERROR

    def __init__(self, recording: Recording, preset: Any) -> None:
        super().__init__(recording, preset)
        self.stride = round(tuning.ROW_SECONDS / self.hop_seconds)
        self.rows, self.fitted = list[np.ndarray](), list[Channels]()
        self.reference: list[dict[str, Any]] = []

    def add(self, chunk: Chunk, facts: Any) -> None:
        (channels, held, heard), count = facts, self.recording.channels
        gains = np.zeros((count, self.preset.transform.frames(chunk.audio.shape[1])), np.float32)
        if heard:
            gains[channels.used] = heard.gains
        own = gains[[channels.copies.get(m, m) for m in range(count)], chunk.own_frames]
        self.rows.append(own[:, -chunk.first_own_frame % self.stride :: self.stride].copy())
        if not heard:
            return
        if heard.error:
            self.add_error(chunk, *heard.error)
        self.fitted.append(channels)
        if not self.reference or self.reference[-1]["microphone"] != held + 1:
            start = round(chunk.first_own_frame * self.hop_seconds, 2)
            self.reference.append({"start": start, "microphone": held + 1})

    @property
    def gains(self) -> np.ndarray:
        return np.concatenate(self.rows, axis=1)

    @property
    def times(self) -> np.ndarray:
        return np.arange(sum(row.shape[1] for row in self.rows)) * self.stride * self.hop_seconds

    def tables(self) -> dict[str, Iterable[str] | bytes]:
        return {"gains.csv": gain_lines(self.times, self.gains)}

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
            "lags": self.lags,
        }

    def lines(self, found: dict[str, Any]) -> list[str]:
        lines = described(found["lags"])
        if chosen := [str(each["microphone"]) for each in found["reference"]]:
            lines.append(f"The voice is given as microphone {', then '.join(chosen[:6])} hears it.")
        for state, words in ("dead", "Dead"), ("covered", "Covered, or far from the voice"):
            if found[state]:
                lines.append(f"{words}: microphone {', '.join(map(str, found[state]))}.")
        for each in found["duplicated"]:
            lines.append(
                f"Microphone {each['microphone']} duplicates {each['of']}, and is left out."
            )
        return lines

    def warnings(self) -> list[str]:
        asked = self.options.reference
        other = asked and any(each["microphone"] != asked for each in self.reference)
        return [f"Another microphone stands in where {asked} is dead."] if other else []

    def headline(self, found: dict[str, Any]) -> str:
        return "The voice was taken out of its noise."

    def advice(self, found: dict[str, Any], doubtful: bool) -> list[str]:
        steps = ["--max-reduction 12 removes less, if words are lost or the voice sounds thin."]
        if self.recording.channels > 1:
            steps.append("--reference N gives the voice at a microphone that you know to be good.")
        return [*steps, "--preset untrained may do better on the whine of a loud motor."]

    @property
    def heard_channels(self) -> list[int]:
        return [self.reference[0]["microphone"] - 1 if self.reference else 0]

    def panels(self) -> list[Panel]:
        gains, seconds = self.gains, self.recording.seconds
        timeline = Timeline(seconds, len(gains), 2 * seconds / gains.shape[1])
        timeline.add(self.times, gains.T)
        series = {f"microphone {number}": row for number, row in enumerate(timeline.means, 1)}
        caption = "How well each microphone hears the voice. The best at each time has 1."
        return [Lines("Microphone gains", caption, timeline.edges[:-1], series, "seconds", "gain")]
