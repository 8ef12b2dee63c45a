"""The part of `summary.json` that every job shares."""

import platform
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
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
    output_r_hat: float | None = None
    #: For a report: quantiles of the data's residuals, then of each simulation's.
    predictive: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    #: Whether the objective must never fall.
    monotone: bool = False


def stack_traces(evidence: Sequence[Evidence]) -> dict[str, np.ndarray]:
    """(chains, draws, chunks, ...) for each traced quantity. Longer runs are thinned to fit."""
    stacked = {}
    for name in evidence[0].traces if evidence else ():
        runs = [each.traces[name] for each in evidence]
        draws = min(run.shape[1] for run in runs)
        thinned = [run[:, np.arange(draws) * run.shape[1] // draws] for run in runs]
        stacked[name] = np.stack(thinned, axis=2)
    return stacked


def diagnose(evidence: Sequence[Evidence]) -> dict[str, Any]:
    if not evidence:
        return {"converged": None, "verdict": "There was nothing to fit."}
    if fits := [each.curves for each in evidence if each.curves]:
        return diagnostics.diagnose_fits(fits, not all(each.monotone for each in evidence))
    acceptance = {
        site: round(min(each.acceptance[site] for each in evidence), 3)
        for site in evidence[0].acceptance
    }
    output_r_hat = max((each.output_r_hat for each in evidence if each.output_r_hat), default=None)
    runs = (each.traces for each in evidence)
    found = diagnostics.diagnose_chains(*runs, output_r_hat=output_r_hat)
    return found | {"acceptance": acceptance}


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "numpyro", "numpy", "arviz", "soundfile")}
    return {"audiobayes": audiobayes.__version__, "python": platform.python_version()} | libraries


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
    if settings.get("model") and not evidence:
        warnings = [*warnings, "Nothing had to be fitted, so the edited model was not run."]
    fit_warnings = (warning for each in evidence for warning in each.warnings)
    return {
        "format_version": FORMAT_VERSION,
        "job": job,
        "input": {name: getattr(recording, name) for name in ("rate", "channels", "samples")},
        "settings": settings,
        "seed": settings["seed"],
        "versions": dict(_versions()),
        "findings": findings,
        "plan": [line._asdict() for line in evidence[0].plan] if evidence else [],
        "diagnostics": diagnose(evidence),
        "warnings": [*recording.warnings, *warnings, *dict.fromkeys(fit_warnings)],
        "timings": {"total_seconds": round(time.perf_counter() - started, 3)},
    }
