"""What `denoise` reports: what it kept, how much it removed, and where it is in doubt."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from audiobayes.dsp.chunks import Chunk
from audiobayes.jobs import stretches
from audiobayes.jobs.base import Findings
from audiobayes.jobs.denoise import tuning
from audiobayes.jobs.denoise.base import Facts
from audiobayes.jobs.denoise.filtering import Filtered
from audiobayes.jobs.denoise.front_end import Noisy
from audiobayes.jobs.restore.findings import RestoreFindings

NO_FLOOR = "the noise is never heard alone, so less or none of it was removed"
BURIED = "the sound is barely above the noise"
#: A limit that keeps a ratio finite where nothing is left.
_MOST_DB = 200.0


class DenoiseFindings(Findings):
    nothing_fitted = "The recording is silent or too short to tell noise from sound."

    def __init__(self, preset: Any) -> None:
        super().__init__(preset)
        self.repairs = RestoreFindings(preset.restorer)
        #: The logs of energies by name, so that no level overflows.
        self.log_energies: dict[str, float] = {}
        self.hum: dict[str, float] | None = None
        #: The kinds of damage that showed.
        self.damage: set[str] = set()
        #: Each chunk's evidence of speech against music, by frame.
        self.spoken: list[np.ndarray] = []
        self.doubtful: list[dict[str, Any]] = []
        #: For a report: the powers of the input and of the noise in each bin, summed over chunks.
        self.spectra, self.chunks = np.zeros((2, len(preset.grid.widths))), 0
        #: For Python: each chunk's (frames, bins) posterior variance.
        self.variances: list[np.ndarray] = []

    def add(self, chunk: Chunk, facts: Facts) -> None:
        for part, mended in facts.repairs:
            self.repairs.add(part, mended)
        self.damage |= facts.damage
        noisy, filtered, spoken = facts.cleaned
        grid = self.preset.grid
        hop = grid.transform.hop
        frames = grid.transform.frames(chunk.audio.shape[1])
        scale = np.float64(noisy.spectra.sound.scale if noisy else 0)
        variance = np.zeros((frames, len(grid.widths)))
        if noisy and (steady := noisy.steady) is not None:
            energy = np.sum(steady[:, chunk.own_frames(1)] ** 2) / len(steady)
            left = (1 - self.preset.share) ** 2 * energy
            self._count(scale, noise=energy, noise_before=energy, noise_after=left)
            self._count(scale, before=energy, after=left)
        if noisy and (hum := noisy.hum) and hum.harmonics > (self.hum or {}).get("harmonics", 0):
            self.hum = {"hertz": round(hum.hertz, 2), "harmonics": hum.harmonics}
        if noisy and filtered:
            self._add_fit(chunk, noisy, filtered)
            variance = noisy.by_channel(filtered.variance + filtered.offset).mean(0)
        # With no network, the user's word stands.
        spoken = (
            np.full(frames, 1e-3 if self.options.speech else -1e-3) if spoken is None else spoken
        )
        self.spoken.append(spoken[chunk.own_frames(hop)].astype(np.float16))
        if self.options.in_memory:
            self.variances.append(variance[chunk.own_frames(hop)] * scale * scale)
        if noisy and filtered and self.options.report:
            both = noisy.power, noisy.observed * filtered.noise
            for row, cells in enumerate(both):
                mean = noisy.by_channel(cells[noisy.observed_frames]).mean((0, 1))
                self.spectra[row] += mean * scale**2
            self.chunks += 1

    def _add_fit(self, chunk: Chunk, noisy: Noisy, filtered: Filtered) -> None:
        grid = noisy.grid
        own = chunk.own_frames(grid.transform.hop)
        channels = len(noisy.observed_channels)
        widths = np.tile(np.float32(grid.widths / channels), channels)
        scale = np.float64(noisy.spectra.sound.scale)
        power = noisy.power[own]
        removed = filtered.removed[own]
        cells = (1 - removed) ** 2 * power, removed**2 * power, filtered.variance[own]
        energies = np.stack(cells) @ widths
        sound, lost, error = energies.sum(1)
        self._count(scale, sound=sound + error, noise=lost + error)

        left = (1 - self.preset.share * filtered.taken[own]) ** 2
        noise = (noisy.observed * filtered.noise)[own]
        before, after, noise_before, noise_after = (
            (each @ widths).sum() for each in (power, left * power, noise, left * noise)
        )
        self._count(scale, before=before, after=after)
        self._count(scale, noise_before=noise_before, noise_after=noise_after)
        first = chunk.first_own_frame(grid.transform.hop)
        self._find_doubtful(first, grid.hop_seconds, energies, filtered.trust)

    def _count(self, scale: float, **energies: float) -> None:
        for name, energy in energies.items():
            logs = self.log_energies.get(name, -np.inf), np.log(energy + 1e-30) + 2 * np.log(scale)
            self.log_energies[name] = np.logaddexp(*logs)

    def _decibels(self, name: str, over: str) -> float | None:
        if not {name, over} <= self.log_energies.keys():
            return None
        logs = self.log_energies[name] - self.log_energies[over]
        return round(min(float(10 / np.log(10) * logs), _MOST_DB), 1) + 0.0

    def _find_doubtful(self, first: int, hop: float, energies: np.ndarray, trust: float) -> None:
        """`energies` is (3, frames `hop` seconds apart): those kept, removed and uncertain."""
        frames, width = energies.shape[1], round(tuning.STRETCH_SECONDS / hop)
        if trust < tuning.LEAST_TRUST:
            self._mark(first * hop, (first + frames) * hop, NO_FLOOR)
            return
        for at in range(0, frames, width):
            sound, noise, error = energies[:, at : at + width].sum(1)
            if sound > tuning.PAUSE * noise and error > tuning.DOUBTFUL_ERROR * sound:
                end = first + min(at + width, frames)
                self._mark((first + at) * hop, end * hop, BURIED)

    def _mark(self, start: float, end: float, reason: str) -> None:
        start, end = (round(min(each, self.recording.seconds), 2) for each in (start, end))
        last = self.doubtful[-1] if self.doubtful else {}
        if (last.get("end"), last.get("reason")) == (start, reason):
            last["end"] = end
        elif end > start:
            self.doubtful.append({"start": start, "end": end, "reason": reason})

    @cached_property
    def variance(self) -> np.ndarray:
        return self.preset.grid.spread(np.concatenate(self.variances))

    def as_dict(self) -> dict[str, Any]:
        spoken = np.concatenate(self.spoken, dtype=np.float32)
        return {
            "input_snr_db": self._decibels("sound", "noise"),
            "removed_db": self._decibels("noise_before", "noise_after") or 0.0,
            "level_drop_db": self._decibels("before", "after") or 0.0,
            "sources": stretches.divided(
                spoken, self.preset.grid.hop_seconds, self.recording.seconds
            ),
            "hum": self.hum,
            "damage": sorted(self.damage),
            "doubtful": self.doubtful,
            "restore": self.repairs.as_dict(),
        }

    @property
    def repaired(self) -> bool:
        """Whether `restore` has anything to tell."""
        return bool(self.options.restore or self.repairs.damage)

    def tables(self) -> dict[str, Iterable[str] | bytes]:
        return self.repairs.tables() if self.repaired else {}

    def lines(self, found: dict[str, Any]) -> list[str]:
        lines = self.repairs.lines(found["restore"]) if self.repaired else []
        if (snr := found["input_snr_db"]) is not None:
            lines.append(f"The input's sound is about {snr:.1f} dB above its noise.")
        music = [each for each in found["sources"] if each["source"] == "music"]
        if (
            music
            and snr is not None
            and self.options.preset == "default"
            and not self.options.speech
        ):
            lines.append(
                f"Kept music at {stretches.spans(music)}. --source speech keeps only voices."
            )
        if hum := found["hum"]:
            lines.append(
                f"Found mains hum at {hum['hertz']:.2f} Hz, in {hum['harmonics']} harmonics."
            )
        for reason in (NO_FLOOR, BURIED):
            if own := [each for each in found["doubtful"] if each["reason"] == reason]:
                lines.append(f"Doubtful at {stretches.spans(own)}: {reason}.")
        removed = (
            f"Removed {found['removed_db']:.1f} dB of the noise that was found, "
            f"which lowered the whole recording by {found['level_drop_db']:.1f} dB."
        )
        return [*lines, removed]

    def shortfall(self, found: dict[str, Any]) -> str:
        snr, limit = found["input_snr_db"], self.options.max_reduction
        if found["removed_db"] >= tuning.LEAST_REDUCTION_DB or snr is None:
            return ""
        if snr > tuning.CLEAN_SNR_DB or (limit is not None and limit <= tuning.LEAST_REDUCTION_DB):
            return ""
        return "Hardly any noise was removed."

    def warnings(self) -> list[str]:
        found = self.as_dict()
        warnings = []
        floorless = any(each["reason"] == NO_FLOOR for each in self.doubtful)
        causes = self.shortfall(found), "No clear noise floor was found." * floorless
        if any(causes):
            hint = "try --source speech for a voice, or " * (not self.options.speech)
            advice = f"If you hear noise, {hint}point to it with --noise-span or --noise-clip."
            warnings.append(" ".join([*filter(None, causes), advice]))
        if found["level_drop_db"] >= tuning.EMPTIED_DB:
            advice = "If the recording is not only noise, try --source music."
            if self.options.speech:
                advice = "If it is music, leave out --source speech, which keeps only voices."
            warnings.append(f"Next to nothing was kept. {advice}")
        if self.damage and self.options.restore is False:
            warnings.append(
                f"The recording seems to have {' and '.join(sorted(self.damage))}, which "
                "denoising does not mend. Add --restore."
            )
        return warnings
