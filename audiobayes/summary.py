"""The part of `summary.json` that every job shares."""

import platform
from collections.abc import Iterable, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

import audiobayes
from audiobayes.inference.diagnostics import FitInfo, diagnose
from audiobayes.inference.plan import PlanLine
from audiobayes.io.recording import Recording

FORMAT_VERSION = 1


def thinned(runs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Runs of (chains, draws, ...), each with as many draws as the shortest."""
    draws = min(run.shape[1] for run in runs)
    return [run[:, np.arange(draws) * run.shape[1] // draws] for run in runs]


def stack_traces(fits: Sequence[FitInfo]) -> dict[str, np.ndarray]:
    """(chains, draws, chunks, ...) for each traced quantity. Longer runs are thinned to fit."""
    names = fits[0].traces if fits else ()
    return {name: np.stack(thinned([each.traces[name] for each in fits]), 2) for name in names}


def plan_of(fits: Sequence[FitInfo]) -> Sequence[PlanLine]:
    """The sites of all chunks. An edit may act only in some, so a line by gradients prevails."""
    lines = {line.site: line for each in reversed(fits) for line in each.plan}
    lines |= {x.site: x for each in fits for x in each.plan if x.method in ("SVI", "NUTS")}
    order = dict.fromkeys(line.site for each in fits for line in each.plan)
    return [lines[site] for site in order]


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "numpyro", "numpy", "arviz", "soundfile")}
    return {"audiobayes": audiobayes.__version__, "python": platform.python_version()} | libraries


def build_summary(
    job: str,
    recording: Recording,
    settings: dict[str, Any],
    findings: dict[str, Any],
    fits: Sequence[FitInfo],
    warnings: Iterable[str],
    seconds: float,
) -> dict[str, Any]:
    if settings.get("model") and not fits:
        warnings = [*warnings, "Nothing had to be fitted, so the edited model was not run."]
    fit_warnings = (warning for each in fits for warning in each.warnings)
    return {
        "format_version": FORMAT_VERSION,
        "job": job,
        "input": {name: getattr(recording, name) for name in ("rate", "channels", "samples")},
        "settings": settings,
        "seed": settings["seed"],
        "versions": dict(_versions()),
        "findings": findings,
        "plan": [line._asdict() for line in plan_of(fits)],
        "diagnostics": diagnose(fits),
        "warnings": [*recording.warnings, *warnings, *dict.fromkeys(fit_warnings)],
        "timings": {"total_seconds": round(seconds, 3)},
    }
