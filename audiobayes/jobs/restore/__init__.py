"""`restore`: its function, its result and its `Job`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from audiobayes.api import Result, Shared, job_function, run_job
from audiobayes.jobs.base import Job
from audiobayes.jobs.restore.default import Default
from audiobayes.jobs.restore.findings import Damage, RestoreFindings
from audiobayes.jobs.restore.options import RestoreOptions


@dataclass(frozen=True, eq=False, kw_only=True)
class RestoreResult(Result):
    """What `restore` returns, beside `summary` and `posterior`.

    Attributes:
        restored: shaped like the input, and equal to it outside the damage. It is float32 for
            float32 input, and otherwise float64 in the input's units.
        damage: a named tuple of (start, end, channel, kind, probability) for each repair, in order.
    """

    restored: np.ndarray
    damage: list[Damage]


@job_function
def restore(
    audio: ArrayLike,
    rate: float,
    *,
    repair: str | Sequence[str] | None = None,
    span: Any = None,
    **shared: Unpack[Shared],
) -> RestoreResult:
    """Repair clicks, clipping and dropouts, and leave every other sample as it is.

    Args:
        audio: (samples,) or (channels, samples), at any level.
        rate: the sample rate in Hz.
        repair: which of "clicks", "clipping" and "dropouts" to look for, or "none". By default all.
        span: (start, end) in seconds of a stretch of up to 0.5 s to fill anew, or a list of such.
    """
    return run_job(JOB, audio, rate, repair=repair, span=span, **shared)


def _result(stems: dict[str, Any], findings: RestoreFindings, **shared: Any) -> RestoreResult:
    return RestoreResult(**stems, damage=findings.damage, **shared)


_FILES = "restored.wav", "damage.csv"
JOB = Job(
    "restore",
    {"default": Default},
    RestoreOptions,
    RestoreFindings,
    _FILES,
    _result,
    ("restored",),
    main=_FILES[0],
)
