"""The part of `summary.json` that every job shares."""

import platform
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import numpy as np

import audiobayes
from audiobayes.inference import diagnostics
from audiobayes.inference.plan import PlanLine
from audiobayes.inference.variational import Curves
from audiobayes.recording import Recording

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Evidence:
    """What one chunk's fit leaves behind for judging it. All of it is small."""

    plan: Sequence[PlanLine]
    #: (chains, draws, ...). A variational fit has one draw: its centre.
    traces: dict[str, np.ndarray]
    curves: Curves | None = None
    acceptance: dict[str, float] = field(default_factory=dict)


def stack_traces(evidence: Sequence[Evidence]) -> dict[str, np.ndarray]:
    """(chains, draws, chunks, ...) for each traced quantity."""
    names = evidence[0].traces if evidence else ()
    return {name: np.stack([each.traces[name] for each in evidence], axis=2) for name in names}


def _diagnose(evidence: Sequence[Evidence]) -> dict[str, Any]:
    if not evidence:
        return {"converged": None, "verdict": "There was nothing to fit."}
    if fits := [each.curves for each in evidence if each.curves]:
        return diagnostics.diagnose_fits(fits)
    acceptance = {
        site: round(min(each.acceptance[site] for each in evidence), 3)
        for site in evidence[0].acceptance
    }
    return diagnostics.diagnose_chains(stack_traces(evidence)) | {"acceptance": acceptance}


def build_summary(
    job: str,
    recording: Recording,
    settings: dict[str, Any],
    findings: dict[str, Any],
    evidence: Sequence[Evidence],
    warnings: Iterable[str],
    started: float,
) -> dict[str, Any]:
    """`started` is the `time.perf_counter()` at which the job began."""
    libraries = {name: version(name) for name in ("jax", "numpyro", "numpy", "arviz", "soundfile")}
    return {
        "format_version": FORMAT_VERSION,
        "job": job,
        "input": {name: getattr(recording, name) for name in ("rate", "channels", "samples")},
        "settings": settings,
        "seed": settings["seed"],
        "versions": {"audiobayes": audiobayes.__version__, "python": platform.python_version()}
        | libraries,
        "findings": findings,
        "plan": [line._asdict() for line in evidence[0].plan] if evidence else [],
        "diagnostics": _diagnose(evidence),
        "warnings": [*recording.warnings, *warnings],
        "timings": {"total_seconds": round(time.perf_counter() - started, 3)},
    }
