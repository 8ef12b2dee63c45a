"""The panels that judge a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from audiobayes.inference import diagnostics
from audiobayes.inference.diagnostics import FitInfo
from audiobayes.inference.predictive import SHARES
from audiobayes.report.panels import Lines

_MOST_CHUNKS, _MOST_CHAINS = 8, 8
#: How far the data's quantiles may lie from the simulations', over the width of their middle 90%.
_CLOSE = 0.15


def progress_panels(fits: Sequence[FitInfo]) -> list[Lines]:
    """The objective's curve, or each traced quantity in the chunk where it has mixed worst."""
    if curves := [each.curves for each in fits if each.curves]:
        shown = np.unique(np.linspace(0, len(curves) - 1, _MOST_CHUNKS).astype(int))
        count = max(len(each.objective) for each in curves)
        padded = [np.pad(x, (count - len(x), 0), "edge") for x, _ in (curves[i] for i in shown)]
        series: dict[str, Any] = {
            f"chunk {i + 1}": x - x[-1] for i, x in zip(shown, padded, strict=True)
        }
        caption = "How well the fit explains the sound, step by step. It should rise and flatten."
        axes = np.arange(1, count + 1) / count, series, "share of the iterations", "objective"
        return [Lines("The objective", caption, *axes)]
    panels = []
    for name in fits[0].traces if fits else ():
        runs = [each.traces[name].reshape(*each.traces[name].shape[:2], -1) for each in fits]
        chunk = max((diagnostics.badness(run), index) for index, run in enumerate(runs))[1]
        entries = np.moveaxis(runs[chunk], 2, 0)
        trace = max(entries, key=diagnostics.badness)[:_MOST_CHAINS]
        series = {f"chain {number}": chain for number, chain in enumerate(trace, 1)}
        caption = (
            f"Its draws in chunk {chunk + 1}, the worst. The lines should overlap and not drift."
        )
        panels.append(Lines(name, caption, np.arange(trace.shape[1]), series, "kept sweep", name))
    return panels


def predictive_panel(tables: Sequence[np.ndarray]) -> Lines | None:
    """From each chunk's quantiles of the data's residuals, then of each simulation's."""
    if not tables:
        return None
    data, *simulated = np.mean(tables, axis=0)
    usual, middle = np.mean(simulated, axis=0), (SHARES >= 0.05) & (SHARES <= 0.95)
    gap = np.abs(data - usual)[middle].max() / max(np.ptp(usual[middle]), 1e-9)
    if gap <= _CLOSE:
        verdict = "The middle 90% of the data lie where the model expects them."
    elif np.ptp(data[middle]) < np.ptp(usual[middle]):
        verdict = (
            "The data scatter less than the model expects: it allows more noise than it meets."
        )
    else:
        verdict = "The data scatter more than the model expects, so its intervals are too narrow."
    series = {f"simulation {n}": each for n, each in enumerate(simulated, 1)} | {"the data": data}
    caption = (
        "The model's misses on this recording, from lowest to highest, beside its misses on "
        f"recordings that it made up. The lines should lie close together. {verdict}"
    )
    axes = np.log10(SHARES / (1 - SHARES)), series, "quantile, as log10 odds", "residual"
    return Lines("Posterior predictive check", caption, *axes)
