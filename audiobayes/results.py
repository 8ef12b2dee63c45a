"""What the jobs' Python results have in common."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from audiobayes.chunks import Stems
from audiobayes.inference.diagnostics import to_arviz
from audiobayes.progress import with_progress
from audiobayes.recording import Recording


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    #: What the command writes to `summary.json`.
    summary: dict[str, Any] = field(repr=False)
    _traces: dict[str, np.ndarray] = field(repr=False)

    @cached_property
    def posterior(self) -> Any:
        """The traced quantities for ArviZ, as (chain, draw, chunk); None if nothing was fitted.

        A variational fit has a single draw, its centre.
        """
        return to_arviz(self._traces) if self._traces else None


def collect(pieces: Iterable[Stems], recording: Recording, quiet: bool) -> Stems:
    """Whole stems: float32 for float32 input, and otherwise float64."""
    parts = list(with_progress(pieces, recording, quiet))
    dtype = np.float32 if recording.subtype == "FLOAT" else np.float64
    return {name: np.concatenate([p[name] for p in parts], 1, dtype=dtype) for name in parts[0]}
