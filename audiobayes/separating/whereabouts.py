"""What `separate` says of where its sources are: directions with positions, and else delays."""

from typing import Any

import numpy as np

from audiobayes.panels import Lines, Panel
from audiobayes.separating.bearings import Bearings
from audiobayes.separating.survey import Survey

_RANGES = [f"{angle}_bootstrap_{end}" for angle in ("azimuth", "elevation") for end in ("5", "95")]


class Whereabouts:
    def __init__(self, found: Survey | None, sources: int, seed: int, channels: int) -> None:
        self.sources = sources
        self.bearings = Bearings(found.compass, sources, seed) if found and found.compass else None
        #: For each channel that works: each source's delay behind the first such, in seconds.
        self.delays: dict[int, np.ndarray] = {}
        self.channels = channels
        if found and len(found.delays) and not self.bearings:
            self.delays = dict(zip(found.channels.used, found.delays.T, strict=True))

    def responses(self, direct: np.ndarray, rate: int) -> np.ndarray:
        return self.bearings.responses(direct, rate) if self.bearings else np.zeros(self.sources)

    def sorted_by(self, responses: np.ndarray) -> np.ndarray:
        """The order of the sources by azimuth, then by elevation."""
        if not self.bearings:
            return np.arange(self.sources)
        return np.lexsort(self.bearings.peaks(responses.sum(1)).T[::-1])

    def add(self, responses: np.ndarray) -> None:
        if self.bearings:
            self.bearings.add(responses)

    @property
    def directions(self) -> np.ndarray | None:
        return self.bearings.peaks(self.bearings.maps[:, 0]) if self.bearings else None

    @property
    def ambiguity(self) -> str | None:
        return self.bearings.compass.geometry.ambiguity if self.bearings else None

    def rows(self, shares: np.ndarray, bootstrapped: bool) -> list[dict[str, Any]]:
        """Those of `directions.csv`. None stands for what is not known."""

        def rounded(values: Any, digits: int, count: int) -> list[float | None]:
            return (
                [None] * count if values is None else [round(float(v), digits) + 0 for v in values]
            )

        columns: dict[str, list[Any]] = {"source": list(range(1, self.sources + 1))}
        directions = self.directions
        for axis, name in enumerate(("azimuth", "elevation")):
            columns[name] = rounded(
                None if directions is None else directions[:, axis], 1, self.sources
            )
        columns["share"] = rounded(shares, 3, self.sources)
        if self.bearings and bootstrapped:
            ends = self.bearings.ranges().reshape(self.sources, 4).T
            columns |= {name: rounded(end, 1, 0) for name, end in zip(_RANGES, ends, strict=True)}
        for channel in range(self.channels) if self.delays else ():
            delays = self.delays[channel] * 1e3 if channel in self.delays else None
            columns[f"delay{channel + 1}_ms"] = rounded(delays, 3, self.sources)
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def panels(self) -> list[Panel]:
        if self.bearings:
            return [self.bearings.panel()]
        if not self.delays:
            return []
        table = np.array(list(self.delays.values())).T * 1e3
        series = {f"source {number}": row for number, row in enumerate(table, 1)}
        caption = "When each source reaches each microphone. Give --mics for directions."
        return [
            Lines("Delays", caption, np.array(list(self.delays)) + 1, series, "microphone", "ms")
        ]
