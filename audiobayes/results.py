"""What the jobs' Python functions and their results have in common."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from audiobayes import devices
from audiobayes.chunks import Stems
from audiobayes.inference.diagnostics import to_arviz
from audiobayes.progress import with_progress
from audiobayes.summary import stack_traces
from audiobayes.worker import Worker


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    #: What the command writes to `summary.json`.
    summary: dict[str, Any] = field(repr=False)
    #: The model's latent sites in the last chunk: the fit's centre, or a chain's last state.
    sites: dict[str, np.ndarray] = field(repr=False, default_factory=dict)
    _traces: dict[str, np.ndarray] = field(repr=False)

    @cached_property
    def posterior(self) -> Any:
        """The traced quantities for ArviZ, as (chain, draw, chunk); None if nothing was fitted.

        A variational fit has a single draw, its centre.
        """
        return to_arviz(self._traces) if self._traces else None


def options_among(arguments: dict[str, Any]) -> dict[str, Any]:
    """Of a job function's arguments, those that its command has too and that shape the result."""
    return {name: arguments[name] for name in arguments.keys() - {"audio", "rate", "quiet"}}


def collect(worker: Worker, quiet: bool) -> Stems:
    """Whole stems: float32 for float32 input, and otherwise float64."""
    with devices.using(worker.run.device):
        parts = list(with_progress(worker.stems(), worker.recording, quiet))
    dtype = np.float32 if worker.recording.subtype == "FLOAT" else np.float64
    return {name: np.concatenate([p[name] for p in parts], 1, dtype=dtype) for name in parts[0]}


def shared_fields(worker: Worker) -> dict[str, Any]:
    """Those of `Result`, once the stems are collected."""
    return {
        "summary": worker.summary(),
        "sites": worker.sites,
        "_traces": stack_traces(worker.evidence),
    }
