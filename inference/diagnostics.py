"""Whether to trust a fit: ArviZ's R-hat and ESS, and a verdict in plain words.

The only module that imports ArviZ, and only when called: the import takes seconds.
"""

import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import environ
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from audiobayes.inference.plan import PlanLine
from audiobayes.inference.scope import Arrays
from audiobayes.inference.variational import Curves

R_HAT_LIMIT = 1.05
ESS_LIMIT = 100
#: Stands for infinity, which JSON cannot hold.
_WORST_R_HAT = 1e3
#: ArviZ's estimators need this many draws.
_FEWEST_DRAWS = 4
#: The ESS of one shorter chain says nothing, and is not worth the import.
_FEWEST_ALONE = 10
#: A fit has settled when its outcome moved by less than this over the last stretch.
SETTLED = 0.025
#: SVI is stuck if it had to skip more than this share of the steps in its last stretch.
_MOST_SKIPPED = 0.1


class Length(NamedTuple):
    """Of each chain: all its sweeps, those of the warm-up, and one in how many was stored."""

    sweeps: int
    warmup: int
    thinning: int


class Mode(NamedTuple):
    chains: list[int]
    #: Its share of the result; and the share that predicts best, which is used once all converge.
    weight: float
    stacking: float
    #: The worst of its own chains. That of a lone one compares its two halves.
    r_hat: float


@dataclass(frozen=True)
class FitInfo:
    """What a fit leaves behind for judging it. It is small, so a job keeps one for each chunk."""

    plan: Sequence[PlanLine]
    #: (chains, draws, ...). A fit with no chains has one draw: its centre.
    traces: Arrays
    curves: Curves | None = None
    #: Whether the objective must never fall.
    monotone: bool = False
    #: The share of SVI's last steps that it skipped, because they were not finite.
    skipped: float = 0.0
    #: Whether the objective was still rising when the fit had to stop.
    rising: bool = False
    acceptance: dict[str, float] = field(default_factory=dict)
    divergences: int = 0
    output_r_hat: float | None = None
    warnings: tuple[str, ...] = ()
    length: Length | None = None
    #: If the chains fall into groups that disagree.
    modes: tuple[Mode, ...] = ()


def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces its successor
        try:
            import arviz
        except OSError:  # and notes in the user's cache that it has, even if that is read-only
            before = {name: environ.get(name) for name in ("XDG_CACHE_HOME", "HOME")}
            with tempfile.TemporaryDirectory() as folder:
                environ.update(dict.fromkeys(before, folder))
                try:
                    import arviz
                finally:
                    for name, value in before.items():
                        environ.pop(name) if value is None else environ.update({name: value})
    return arviz


def to_arviz(traces: Mapping[str, np.ndarray]) -> Any:
    """Arrays of shape (chains, draws, ...) as `InferenceData` (ArviZ 0.x) or a `DataTree` (1.x)."""
    arviz, posterior = _arviz(), {name: np.asarray(each) for name, each in traces.items()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[Mm]ore chains|.*chain dimension")
        # Given the other generation's form, 0.23 silently builds one wrong group.
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})


def cell_r_hat(means: np.ndarray, variances: np.ndarray, draws: int) -> float | None:
    """R-hat pooled over the cells of an output, from each chain's (chains, ...) moments.

    A few traced averages can agree while the chains put the sound in different places.
    """
    if len(means) < 2 or draws < 2:
        return None
    between = np.var(means, axis=0, ddof=1, dtype=np.float64).sum()
    within = np.mean(variances, axis=0, dtype=np.float64).sum()
    square = (1 + between / max(within, 1e-30)) * (1 - 1 / draws)
    return round(float(min(np.sqrt(square), _WORST_R_HAT)), 3)


def diagnose_chains(
    *runs: Mapping[str, np.ndarray],
    output_r_hat: float | None = None,
    divergences: int = 0,
    modes: Sequence[Mode] = (),
) -> dict[str, Any]:
    """Each quantity's worst R-hat and bulk ESS over all runs' traces, and a verdict.

    `converged` is None where the run cannot tell. The result holds no NaN.
    """
    chains, draws = min(next(iter(traces.values())).shape[:2] for traces in runs)
    diverged = bool(divergences) * (
        f" {divergences} of NUTS's trajectories diverged, so the draws may miss a narrow part of "
        "the posterior. Reparameterise the model, or give it firmer priors."
    )
    if draws < (_FEWEST_DRAWS if chains > 1 else _FEWEST_ALONE):
        verdict = "Too few sweeps were kept to judge the sampler. Raise the iterations for that."
        short = {"converged": False if divergences else None, "verdict": verdict + diverged}
        return short | {"quantities": {}, "divergences": divergences}
    quantities = {
        name: _worst([_diagnose_quantity(np.asarray(traces[name])) for traces in runs])
        for name in runs[0]
    }
    apart = [name for name, q in quantities.items() if (q.get("r_hat") or 0) >= R_HAT_LIMIT]
    slow = [name for name, q in quantities.items() if q.get("ess", np.inf) <= ESS_LIMIT]
    converged: bool | None = False
    if apart:
        verdict = f"The chains disagree on {', '.join(apart)} (R-hat of {R_HAT_LIMIT} or more)."
    elif slow:
        verdict = f"There are under {ESS_LIMIT} effective draws of {', '.join(slow)}."
    elif all("constant" in q for q in quantities.values()):
        converged, verdict = None, "Every traced quantity is constant, so mixing cannot be judged."
    elif (output_r_hat or 0) >= R_HAT_LIMIT:
        verdict = "The traced quantities have mixed."
    elif chains > 1:
        converged, verdict = True, "The chains agree and have mixed."
    else:
        converged, verdict = None, "The chain has mixed."
    if (output_r_hat or 0) >= R_HAT_LIMIT:
        verdict += f" The chains disagree on the output itself (R-hat {output_r_hat:.2f})."
    if modes:
        within = max(mode.r_hat for mode in modes)
        if within < R_HAT_LIMIT:
            verdict += (
                f" They have converged within {len(modes)} modes, which are weighted by how well "
                "each predicts. More iterations will not help."
            )
        else:
            verdict += (
                f" They form {len(modes)} groups, but still drift within those (R-hat "
                f"{within:.2f}), so all count alike."
            )
    elif converged is False:
        verdict += " Raise the iterations before you rely on the posterior's spread."
    if chains == 1:
        verdict += " One chain cannot show whether another start would agree: run two or more."
    found = {"converged": False if divergences else converged, "verdict": verdict + diverged}
    return found | {
        "quantities": quantities,
        "output_r_hat": output_r_hat,
        "divergences": divergences,
        "modes": [mode._asdict() for mode in modes],
    }


def worst_of(traces: Mapping[str, np.ndarray]) -> tuple[float, float]:
    """The highest R-hat and the least ESS of the traced quantities that move."""
    if not (quantities := diagnose_chains(traces)["quantities"].values()):
        return _WORST_R_HAT, 0.0
    return max(q.get("r_hat") or 0 for q in quantities), min(
        q.get("ess", np.inf) for q in quantities
    )


def badness(trace: np.ndarray) -> tuple[float, float]:
    """Orders (chains, draws, ...) traces of one quantity from the best mixed to the worst."""
    found = _diagnose_quantity(trace) if trace.shape[1] >= _FEWEST_DRAWS else {}
    return found.get("r_hat") or 0, -found.get("ess", np.inf)


def _worst(found: list[dict[str, Any]]) -> dict[str, Any]:
    moving = [each for each in found if "constant" not in each]
    if not moving:
        return {"constant": True}
    r_hat = max((each["r_hat"] for each in moving if each["r_hat"]), default=None)
    return {"r_hat": r_hat, "ess": min(each["ess"] for each in moving)}


def _diagnose_quantity(trace: np.ndarray) -> dict[str, Any]:
    trace = trace.reshape(*trace.shape[:2], -1).astype(np.float64)
    trace = trace[..., np.ptp(trace, axis=(0, 1)) > 0]
    if not trace.size:
        return {"constant": True}
    arviz, data = _arviz(), to_arviz({"x": trace})
    # Chains that are stuck at different values divide by zero, and count as the worst case.
    with np.errstate(divide="ignore", invalid="ignore"):
        ess = np.nan_to_num(arviz.ess(data)["x"].values).min()
        r_hat = arviz.rhat(data)["x"].values.max() if len(trace) > 1 else None
    if r_hat is not None:
        r_hat = round(float(np.fmin(r_hat, _WORST_R_HAT)), 3)
    return {"r_hat": r_hat, "ess": round(float(ess), 1)}


def diagnose_fits(
    fits: Sequence[Curves], noisy: bool = False, skipped: float = 0.0, rising: bool = False
) -> dict[str, Any]:
    """A verdict on fits by vb or map, from the worst of them. A `noisy` objective may dip."""
    points = max(len(fit.objective) for fit in fits)  # a job's models may differ in them
    padded = [[np.pad(x, (points - len(x), 0), "edge") for x in fit] for fit in fits]
    objectives, outcomes = np.array(padded, np.float64).swapaxes(0, 1)
    rounding = 1e-5 * np.abs(objectives).max(axis=1, keepdims=True)  # of float32 sums
    converged: bool | None = False
    if not np.isfinite([objectives, outcomes]).all():
        verdict = "The objective is not finite, so the fit is unreliable. Check the model's priors."
    elif skipped > _MOST_SKIPPED:
        verdict = (
            f"The fit is stuck: {skipped:.0%} of its last steps had a gradient that is not finite. "
            "Look in the model for a root, a log or a division at zero, also inside a `where`."
        )
    elif points < 3:
        converged, verdict = None, "Too few iterations were run to judge the fit."
    elif not (noisy or (np.diff(objectives) >= -rounding).all()):
        verdict = "The objective fell, so the fit is unreliable. Compare it with the Gibbs method."
    elif (change := np.abs(np.diff(outcomes)[:, -1]).max()) > SETTLED:
        verdict = f"The result was still changing, by {change:.1%} at the end. Try more iterations."
    elif rising:
        verdict = (
            "The objective was still rising at the end. Try more iterations, or another start."
        )
    else:
        converged = True
        verdict = f"The fit has nearly settled: at the end the result moved by {change:.1%}."
    objective = np.where(np.isfinite(objectives), objectives, np.array(None)).tolist()
    return {"converged": converged, "verdict": verdict, "objective": objective}


def diagnose(fits: Sequence[FitInfo]) -> dict[str, Any]:
    """One verdict on fits by the same method, such as those of a recording's chunks."""
    if all(line.method == "frozen" for each in fits for line in each.plan):
        return {"converged": None, "verdict": "There was nothing to fit."}
    if curves := [each.curves for each in fits if each.curves]:
        noisy = not all(each.monotone for each in fits)
        return diagnose_fits(
            curves, noisy, max(each.skipped for each in fits), any(each.rising for each in fits)
        )
    sites = dict.fromkeys(site for each in fits for site in each.acceptance)
    acceptance = {s: round(min(each.acceptance.get(s, 1) for each in fits), 3) for s in sites}
    longest = max((each.length for each in fits if each.length), default=None)
    return diagnose_chains(
        *(each.traces for each in fits),
        output_r_hat=max((each.output_r_hat for each in fits if each.output_r_hat), default=None),
        divergences=sum(each.divergences for each in fits),
        modes=max((each.modes for each in fits), key=len),
    ) | {"acceptance": acceptance, **(longest._asdict() if longest else {})}
