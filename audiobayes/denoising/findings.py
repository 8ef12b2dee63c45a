"""What `denoise` reports: the input's SNR, any hum, and where the result is doubtful."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from audiobayes.denoising.hum import Hum

NO_FLOOR = "the noise is never heard alone, so less or none of it was removed"
BURIED = "the sound is barely above the noise"

_STRETCH_SECONDS = 0.5
#: A stretch is doubtful when the posterior expects an error within 7 dB of what was kept.
_DOUBTFUL_ERROR = 0.2


@dataclass
class Findings:
    """Gathers what the summary says, chunk by chunk."""

    rate: int
    hop: int
    seconds: float
    #: Logs of energies, so that no level overflows.
    log_signal: float = -np.inf
    log_noise: float = -np.inf
    hum: dict[str, float] | None = None
    doubtful: list[dict[str, Any]] = field(default_factory=list)

    def add_hum(self, hum: Hum, scale: float, samples: slice) -> None:
        energy = np.sum(hum.wave[:, samples] ** 2) / len(hum.wave)
        self.log_noise = np.logaddexp(self.log_noise, np.log(energy + 1e-30) + 2 * np.log(scale))
        if self.hum is None or hum.harmonics > self.hum["harmonics"]:
            self.hum = {"hertz": round(hum.hertz, 2), "harmonics": hum.harmonics}

    def add_frames(
        self,
        first: int,
        scale: float,
        energies: np.ndarray,
        trusted: float,
    ) -> None:
        """`energies` is (3, frames from `first` on): those kept, removed and uncertain."""
        kept, removed, error = energies
        logs = np.log([(kept + error).sum() + 1e-30, (removed + error).sum() + 1e-30])
        self.log_signal, self.log_noise = np.logaddexp(
            (self.log_signal, self.log_noise), logs + 2 * np.log(scale)
        )
        if trusted < 0.9:
            self._doubt(first, first + len(kept), NO_FLOOR)
            return
        width = round(_STRETCH_SECONDS * self.rate / self.hop)
        for at in range(0, len(kept), width):
            sound, noise, doubt = (each[at : at + width].sum() for each in energies)
            # In a pause next to nothing is kept, and nothing is in doubt.
            if sound > 0.05 * noise and doubt > _DOUBTFUL_ERROR * sound:
                self._doubt(first + at, first + min(at + width, len(kept)), BURIED)

    def _doubt(self, start_frame: int, stop_frame: int, reason: str) -> None:
        start, end = (
            round(min(frame * self.hop / self.rate, self.seconds), 2)
            for frame in (start_frame, stop_frame)
        )
        if self.doubtful and (self.doubtful[-1]["end"], self.doubtful[-1]["reason"]) == (
            start,
            reason,
        ):
            self.doubtful[-1]["end"] = end
        elif end > start:
            self.doubtful.append({"start": start, "end": end, "reason": reason})

    def as_dict(self) -> dict[str, Any]:
        snr = None
        if np.isfinite([self.log_signal, self.log_noise]).all():
            snr = round(float(10 / np.log(10) * (self.log_signal - self.log_noise)), 1)
        return {"input_snr_db": snr, "hum": self.hum, "doubtful": self.doubtful}


def describe(findings: dict[str, Any]) -> list[str]:
    """`Findings.as_dict` in plain lines."""
    lines = []
    if findings["input_snr_db"] is not None:
        lines.append(f"Estimated input SNR: {findings['input_snr_db']:.1f} dB.")
    if hum := findings["hum"]:
        lines.append(f"Found mains hum at {hum['hertz']:.2f} Hz, in {hum['harmonics']} harmonics.")
    for reason in (NO_FLOOR, BURIED):
        found = [each for each in findings["doubtful"] if each["reason"] == reason]
        spans = [f"{each['start']:.1f}-{each['end']:.1f} s" for each in found[:5]]
        more = f" and {len(found) - 5} more" if len(found) > 5 else ""
        if spans:
            lines.append(f"Doubtful at {', '.join(spans)}{more}: {reason}.")
    return lines
