"""Draw a panel as a PNG. The only module of the product that imports Matplotlib."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from audiobayes.report.panels import Lines, Panel, Picture

_MOST_POINTS, _MOST_LEGEND = 2000, 16


def _plain_numbers(axis: Any) -> None:
    axis.set_major_formatter(ScalarFormatter())
    axis.set_minor_formatter(NullFormatter())


def _lines(axes: Any, panel: Lines) -> None:
    every = len(panel.x) // _MOST_POINTS + 1
    marker = "o" if len(panel.x) < 20 else None
    for name, values in panel.series.items():
        axes.plot(panel.x[::every], values[::every], label=name, linewidth=1.1, marker=marker)
    if panel.band:
        axes.fill_between(
            panel.x[::every],
            *(edge[::every] for edge in panel.band),
            color="C1",
            alpha=0.25,
            linewidth=0,
        )
    if panel.log_x:
        axes.set_xscale("log")
        _plain_numbers(axes.xaxis)
    if 1 < len(panel.series) <= _MOST_LEGEND:
        columns = -(-len(panel.series) // 8)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=columns)
    axes.grid(alpha=0.3)


def _picture(axes: Any, panel: Picture) -> None:
    low, high = panel.limits
    mesh = axes.pcolormesh(panel.x, panel.y, panel.cells, vmin=low, vmax=high, cmap="magma")
    axes.figure.colorbar(mesh, label=panel.scale_label, pad=0.01)
    if panel.log_y:
        axes.set_yscale("log")
        _plain_numbers(axes.yaxis)
    for x, y, text in panel.marks:
        axes.plot(x, y, "+", color="cyan", markersize=12, clip_on=False)
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
        axes.annotate(text, (x, y), (7, 7), textcoords="offset points", bbox=box)


def png(panel: Panel) -> bytes:
    figure = Figure(figsize=(9.6, 2.7), dpi=100, layout="constrained")
    axes = figure.subplots()
    with np.errstate(all="ignore"):
        _lines(axes, panel) if isinstance(panel, Lines) else _picture(axes, panel)
        axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
        encoded = io.BytesIO()
        figure.savefig(encoded, format="png")
    return encoded.getvalue()
