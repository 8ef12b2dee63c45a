"""What a job wants drawn in its report, as plain arrays of bounded size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_COLUMNS, _ROWS = 900, 120
_LOWEST_HZ = 30


@dataclass(frozen=True)
class Lines:
    title: str
    caption: str
    x: np.ndarray
    series: Mapping[str, np.ndarray]
    x_label: str
    y_label: str
    log_x: bool = False
    #: The lower and the upper edge of a shaded band.
    band: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    #: The edges of the columns and of the rows, and (rows, columns) values.
    x: np.ndarray
    y: np.ndarray
    cells: np.ndarray
    x_label: str
    y_label: str
    scale_label: str
    limits: tuple[float, float]
    log_y: bool = False
    #: Points to label, as (x, y, text).
    marks: Sequence[tuple[float, float, str]] = ()


Panel = Lines | Picture


class Passage(NamedTuple):
    """One that a user should listen to. Times are in seconds."""

    start: float
    end: float
    reason: str


class Timeline:
    """Averages a recording's frames into a fixed number of columns, however long it is."""

    def __init__(self, seconds: float, rows: int, hop_seconds: float) -> None:
        columns = int(np.clip(seconds / hop_seconds, 1, _COLUMNS))
        self.edges = np.linspace(0, seconds, columns + 1)
        self.sums, self.counts = np.zeros((columns, rows)), np.zeros(columns)

    def add(self, times: np.ndarray, cells: np.ndarray) -> None:
        """`cells` is (times, rows)."""
        columns = np.searchsorted(self.edges[1:-1], times, side="right")
        np.add.at(self.sums, columns, cells)
        np.add.at(self.counts, columns, 1)

    @property
    def means(self) -> np.ndarray:
        """(rows, columns)"""
        return self.sums.T / np.maximum(self.counts, 1)


class Spectrogram(Timeline):
    """A timeline of powers per coefficient, on rows that rise logarithmically."""

    def __init__(self, seconds: float, rate: int, hop_seconds: float) -> None:
        super().__init__(seconds, _ROWS, hop_seconds)
        self.row_edges = np.geomspace(_LOWEST_HZ, rate / 2, _ROWS + 1)

    def add_power(self, times: np.ndarray, hertz: np.ndarray, power: np.ndarray) -> None:
        """`power` is (times, hertz). A row with no bin of its own takes the next one up."""
        starts = np.minimum(np.searchsorted(hertz, self.row_edges), len(hertz) - 1)
        sums = np.add.reduceat(power.astype(np.float64), starts, axis=1)[:, :-1]
        self.add(times, sums / np.maximum(np.diff(starts), 1) * (self.row_edges[:-1] <= hertz[-1]))

    @property
    def energies(self) -> np.ndarray:
        """Up to each of the `edges`."""
        return np.r_[0, np.cumsum(np.diff(self.row_edges) @ self.means * np.diff(self.edges))]

    @property
    def decibels(self) -> np.ndarray:
        return 10 * np.log10(self.means + 1e-30)

    def picture(self, title: str, caption: str, top: float | None = None) -> Picture:
        top = self.decibels.max() if top is None else top
        axes = self.edges, self.row_edges, self.decibels, "seconds", "Hz", "dB"
        return Picture(title, caption, *axes, limits=(top - 80, top), log_y=True)
