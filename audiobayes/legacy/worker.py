import time
from dataclasses import asdict
from typing import Any

from audiobayes.inference.fitting import Posterior, fit
from audiobayes.summary import build_summary


class Worker:
    """A subclass gives `job`, `stems()` and `found()`."""

    def __init__(self: Any, recording: Any, run: Any, hop: int) -> None:
        self.recording, self.run, self.evidence = recording, run, list[Any]()
        self.started, self.hop_seconds = time.perf_counter(), hop / recording.rate

    def fit(self: Any, setup: Any, chunk: Any) -> Posterior:
        keywords: Any = asdict(self.run.settings) | {"seed": (self.run.settings.seed, chunk.index)}
        posterior = fit(setup.recipe, *setup.args, start=setup.start, **keywords)
        self.evidence.append(posterior.info)
        return posterior

    def summary(self: Any) -> dict[str, Any]:
        parts = self.recording, self.run.as_dict(), self.found(), self.evidence, ()
        return build_summary(self.job, *parts, time.perf_counter() - self.started)
