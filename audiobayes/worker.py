"""What every job does with one recording."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from audiobayes.chunks import Chunk, Stems
from audiobayes.fitting import Fitted, Setup, fit_chunk
from audiobayes.options import Run
from audiobayes.panels import Panel, Spectrogram
from audiobayes.recording import Recording
from audiobayes.summary import Evidence, build_summary


class Worker(ABC):
    """One run of a job: draw on `stems()` to the end, then ask for the rest."""

    job: str

    def __init__(self, recording: Recording, run: Run, hop: int) -> None:
        self.recording, self.run, self.started = recording, run, time.perf_counter()
        self.hop_seconds = hop / recording.rate
        self.evidence: list[Evidence] = []
        self.sites: dict[str, np.ndarray] = {}
        #: The squared error that the posterior expects in the output. Kept only for a report.
        self.doubt = Spectrogram(recording.seconds, recording.rate, self.hop_seconds)

    def fit(self, setup: Setup, chunk: Chunk) -> Fitted:
        fitted = fit_chunk(setup, self.run, chunk.index)
        self.evidence.append(fitted.evidence)
        self.sites = fitted.values
        return fitted

    def rng(self, chunk: Chunk) -> np.random.Generator:
        """For a chunk's random start."""
        return np.random.default_rng([self.run.seed, chunk.index])

    def add_doubt(
        self, chunk: Chunk, hertz: np.ndarray, variance: np.ndarray, scale: float
    ) -> None:
        """`variance` is (the chunk's frames, hertz), of the audio divided by `scale`."""
        if self.run.report:
            own = variance[chunk.own_frames] * np.float64(scale) * scale
            times = (chunk.first_own_frame + np.arange(len(own))) * self.hop_seconds
            self.doubt.add_power(times, hertz, own)

    def doubt_panel(self, top: float) -> Panel:
        """`top` is the level of the input's loudest cell, in dB."""
        caption = (
            "The squared error that the fit expects in the output, on the input's scale. "
            "Listen where it is bright. It takes the model as true, so real errors are larger."
        )
        return self.doubt.picture("Expected error", caption, top)

    @abstractmethod
    def stems(self) -> Iterator[Stems]:
        """Consecutive pieces of the audio outputs."""

    def tables(self) -> dict[str, Iterable[str] | bytes]:
        """The other files: the lines of each text, or its bytes."""
        return {}

    def panels(self) -> list[Panel]:
        """The job's own pictures."""
        return []

    def settings(self) -> dict[str, Any]:
        """The job's own options."""
        return {}

    @abstractmethod
    def found(self) -> dict[str, Any]:
        """The summary's `findings`."""

    def warnings(self) -> list[str]:
        return []

    def summary(self) -> dict[str, Any]:
        settings = self.run.settings() | self.settings()
        parts = self.recording, settings, self.found(), self.evidence, self.warnings()
        return build_summary(self.job, *parts, self.started)
