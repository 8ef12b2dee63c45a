"""What `denoise` reports: the input's SNR, any hum, and where the result is doubtful."""

from functools import cached_property
from typing import Any

import numpy as np

from audiobayes.dsp.chunks import Chunk
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Findings
from audiobayes.jobs.denoise import tuning
from audiobayes.report.panels import Lines, Panel

NO_FLOOR = "the noise is never heard alone, so less or none of it was removed"
BURIED = "the sound is barely above the noise"


class DenoiseFindings(Findings):
    nothing_fitted = "The recording is silent or too short to tell noise from sound."

    def __init__(self, recording: Recording, preset: Any) -> None:
        super().__init__(recording, preset)
        #: Logs of the sound's energy and of the noise's, so that no level overflows.
        self.log_energies = np.full(2, -np.inf)
        self.hum: dict[str, float] | None = None
        self.doubtful: list[dict[str, Any]] = []
        #: For a report: the powers of the input and of the noise in each bin, summed over chunks.
        self.spectra, self.chunks = np.zeros((2, len(preset.grid.widths))), 0
        #: For Python: each chunk's (frames, bins) posterior variance.
        self.variances: list[np.ndarray] = []

    def add(self, chunk: Chunk, facts: Any) -> None:
        (spectra, filtered), grid, own = facts, self.preset.grid, chunk.own_frames
        frames, hop = grid.transform.frames(chunk.audio.shape[1]), grid.transform.hop
        scale = np.float64(spectra.scale if spectra else 0)
        if self.options.in_memory:
            variance = filtered.variance if filtered else np.zeros((frames, len(grid.widths)))
            self.variances.append(variance[own] * scale * scale)
        if hum := spectra and spectra.hum:
            first, stop, _ = own.indices(frames)
            self._count(
                1, np.sum(hum.wave[:, first * hop : stop * hop] ** 2) / len(hum.wave), scale
            )
            if self.hum is None or hum.harmonics > self.hum["harmonics"]:
                self.hum = {"hertz": round(hum.hertz, 2), "harmonics": hum.harmonics}
        if not filtered:
            return
        removed, variance, noise, trust = filtered
        cells = (1 - removed) ** 2 * spectra.power, removed**2 * spectra.power, variance
        energies = np.stack(cells)[:, own] @ grid.widths.astype(np.float32)
        self._count(slice(2), (energies[:2] + energies[2]).sum(1), scale)
        self._find_doubtful(chunk.first_own_frame, energies, trust)
        if self.options.report:
            self.add_error(chunk, grid.hertz, variance, scale)
            powers = [x[spectra.live_frames].mean(0) for x in (spectra.power, spectra.live * noise)]
            self.spectra, self.chunks = self.spectra + np.array(powers) * scale**2, self.chunks + 1

    def _count(self, which: int | slice, energy: Any, scale: float) -> None:
        logs = np.log(energy + 1e-30) + 2 * np.log(scale)
        self.log_energies[which] = np.logaddexp(self.log_energies[which], logs)

    def _find_doubtful(self, first: int, energies: np.ndarray, trust: float) -> None:
        """`energies` is (3, frames from `first` on): those kept, removed and uncertain."""
        frames, width = energies.shape[1], round(tuning.STRETCH_SECONDS / self.hop_seconds)
        if trust < tuning.LEAST_TRUST:
            self._mark(first, first + frames, NO_FLOOR)
            return
        for at in range(0, frames, width):
            sound, noise, error = energies[:, at : at + width].sum(1)
            if sound > tuning.PAUSE * noise and error > tuning.DOUBTFUL_ERROR * sound:
                self._mark(first + at, first + min(at + width, frames), BURIED)

    def _mark(self, first: int, stop: int, reason: str) -> None:
        start, end = (
            round(min(n * self.hop_seconds, self.recording.seconds), 2) for n in (first, stop)
        )
        last = self.doubtful[-1] if self.doubtful else {}
        if (last.get("end"), last.get("reason")) == (start, reason):
            last["end"] = end
        elif end > start:
            self.doubtful.append({"start": start, "end": end, "reason": reason})

    @cached_property
    def variance(self) -> np.ndarray:
        return self.preset.grid.spread(np.concatenate(self.variances))

    def as_dict(self) -> dict[str, Any]:
        snr = None
        if np.isfinite(self.log_energies).all():
            snr = round(float(10 / np.log(10) * np.subtract(*self.log_energies)), 1)
        return {"input_snr_db": snr, "hum": self.hum, "doubtful": self.doubtful}

    def lines(self, found: dict[str, Any]) -> list[str]:
        lines = []
        if found["input_snr_db"] is not None:
            lines.append(f"Estimated input SNR: {found['input_snr_db']:.1f} dB.")
        if hum := found["hum"]:
            lines.append(
                f"Found mains hum at {hum['hertz']:.2f} Hz, in {hum['harmonics']} harmonics."
            )
        for reason in (NO_FLOOR, BURIED):
            own = [each for each in found["doubtful"] if each["reason"] == reason]
            spans = [f"{each['start']:.1f}-{each['end']:.1f} s" for each in own[:5]]
            more = f" and {len(own) - 5} more" if len(own) > 5 else ""
            if spans:
                lines.append(f"Doubtful at {', '.join(spans)}{more}: {reason}.")
        return lines

    def warnings(self) -> list[str]:
        advice = (
            "No clear noise floor was found. If you hear noise, try --speech for a voice, "
            "or point to the noise with --noise-span or --noise-clip."
        )
        return [advice] if any(each["reason"] == NO_FLOOR for each in self.doubtful) else []

    def panels(self) -> list[Panel]:
        powers, hertz = self.spectra[:, 1:] / max(self.chunks, 1), self.preset.grid.hertz[1:]
        levels = 10 * np.log10(powers + 1e-10 * powers.max() + 1e-300)
        series = {"the input": levels[0], "the noise": levels[1]}
        caption = "Mean powers. Where the two lines meet, the model hears only noise."
        return [Lines("Noise spectrum", caption, hertz, series, "Hz", "dB", True)]
