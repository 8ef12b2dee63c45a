"""Split a recording chunk by chunk: analyse, fit, mask."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from audiobayes.chunks import Chunk, Stems
from audiobayes.panels import Panel
from audiobayes.recording import Recording
from audiobayes.silence import levelled
from audiobayes.splitting.drums import RingingDrums
from audiobayes.splitting.options import Options
from audiobayes.splitting.presets import Preset
from audiobayes.splitting.published import GroupSparse, TwoFields
from audiobayes.worker import Worker

_FEWEST_SECONDS, _FEWEST_FRAMES = 0.2, 2


def _preset(options: Options, rate: int) -> Preset:
    if options.run.preset == "paper":
        return GroupSparse(rate, options.stock_model)
    return TwoFields(rate) if options.run.preset == "gmrf" else RingingDrums(rate)


class Splitter(Worker):
    job = "hpss"

    def __init__(self, recording: Recording, options: Options) -> None:
        self.options, self.preset = options, _preset(options, recording.rate)
        super().__init__(recording, options.run, self.preset.transform.hop)
        #: Logs of the harmonic and the percussive energy, so that no level overflows.
        self.log_energies = np.full(2, -np.inf)

    def stems(self) -> Iterator[Stems]:
        return self.preset.chunking.stream(self.recording, self._split)

    def _split(self, chunk: Chunk) -> Stems:
        transform, percussive = self.preset.transform, np.zeros_like(chunk.audio)
        if sound := levelled(chunk.audio, self.recording.rate):
            coefficients = transform.forward(sound.audio)
            power = (np.abs(coefficients) ** 2).mean(0)
            live = power.mean(1) > 1e-9 * power.mean()
            enough = len(sound.sounding) >= _FEWEST_SECONDS * self.recording.rate
            if enough and live.sum() >= _FEWEST_FRAMES:
                fit = partial(self.fit, chunk=chunk)
                share = self.preset.percussive(coefficients, live, fit, self.rng(chunk))
                percussive = transform.inverse(share * coefficients, len(sound.sounding))
                percussive = percussive * sound.sounding * np.float64(sound.scale)
                self._record(chunk, share, power, sound.scale)
        return {"harmonic": chunk.audio - percussive, "percussive": percussive}

    def _record(self, chunk: Chunk, share: np.ndarray, power: np.ndarray, scale: float) -> None:
        own = chunk.own_frames
        energies = [np.vdot(part[own] ** 2, power[own]) + 1e-30 for part in (1 - share, share)]
        self.log_energies = np.logaddexp(self.log_energies, np.log(energies) + 2 * np.log(scale))
        if self.run.report:
            hertz = self.preset.transform.frequencies(self.recording.rate)
            self.add_doubt(chunk, hertz, share * (1 - share) * power, scale)

    def panels(self) -> list[Panel]:
        return [*self.preset.panels()]

    def settings(self) -> dict[str, Any]:
        return {"prior": self.options.prior}

    def found(self) -> dict[str, Any]:
        if not self.evidence:
            return {"percussive_share": None}
        share = np.exp(self.log_energies[1] - np.logaddexp(*self.log_energies))
        return {"percussive_share": round(float(share), 3)}

    def warnings(self) -> list[str]:
        if self.evidence:
            return []
        return ["The recording is silent or too short to split, so all of it is called harmonic."]


def describe(findings: dict[str, Any]) -> list[str]:
    share = findings["percussive_share"]
    return [] if share is None else [f"The percussive stem holds {share:.0%} of the stems' energy."]
