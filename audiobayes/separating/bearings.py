"""The reported directions, and how far a bootstrap over moments moves them."""

import numpy as np

from audiobayes.panels import Lines, Panel, Picture
from audiobayes.separating.geometry import to_angles, to_units
from audiobayes.separating.locating import Compass, Onsets

_RESAMPLES, _BLOCK_FRAMES = 200, 16
_MAP_CAPTION = "The steered response of each source's direct sound, scaled to its own peak."


class Bearings:
    """Sums each source's steered response over the chunks.

    A resample counts each quarter of a second a Poisson number of times, so none has to be kept.
    """

    def __init__(self, compass: Compass, sources: int, seed: int) -> None:
        self.compass, self.rng = compass, np.random.default_rng(seed)
        #: (sources, 1 + resamples, directions). The first is the recording itself.
        self.maps = np.zeros((sources, 1 + _RESAMPLES, len(compass.units)))

    def responses(self, direct: np.ndarray, rate: int) -> np.ndarray:
        """(sources, blocks, directions), for (sources, microphones, samples)."""
        each = [Onsets.of(sound, rate) for sound in direct]
        powers = np.array([(np.abs(onsets.x) ** 2).sum(1) for onsets in each]) + 1e-20
        blocks = np.arange(powers.shape[2]) // _BLOCK_FRAMES
        members = np.float32(blocks[:, None] == np.arange(blocks[-1] + 1))
        # Where a source is silent, what is left in its track points at the others.
        return np.array(
            [
                self.compass.response(
                    self.compass.beams.of_cells(onsets),
                    (onsets.weights * share)[..., None] * members,
                )
                for onsets, share in zip(each, powers / powers.sum(0), strict=True)
            ]
        )

    def add(self, responses: np.ndarray) -> None:
        counts = self.rng.poisson(1, (1 + _RESAMPLES, responses.shape[1]))
        counts[0] = 1
        self.maps += counts @ responses

    def peaks(self, maps: np.ndarray) -> np.ndarray:
        """The azimuth and the elevation of each."""
        return to_angles(np.array([self.compass.peak(each) for each in maps]))

    def ranges(self) -> np.ndarray:
        """(sources, 2, 2): the 5% and 95% points of the azimuth and of the elevation.

        An azimuth's range runs on past 0 or 360, so that it always holds the estimate.
        """
        found = []
        for maps in self.maps:
            angles = self.peaks(maps[maps.any(1) | (np.arange(len(maps)) == 0)])
            low, high = np.quantile((angles - angles[0] + 180) % 360 - 180, (0.05, 0.95), axis=0)
            found.append(
                angles[0, :, None] + np.stack([np.minimum(low, 0), np.maximum(high, 0)], 1)
            )
        return np.array(found)

    def panel(self) -> Panel:
        maps, units = self.maps[:, 0] - self.maps[:, 0].min(1, keepdims=True), self.compass.units
        maps /= maps.max(1, keepdims=True) + 1e-30
        if self.compass.geometry.dimensions == 1:
            series = {f"source {number}": each for number, each in enumerate(maps, 1)}
            degrees = np.linspace(0, 180, len(units))
            return Lines(
                "Direction map", _MAP_CAPTION, degrees, series, "degrees from the line", "response"
            )
        x, y = np.arange(0, 361, 4), np.arange(-90, 91, 4)
        closeness = to_units(np.stack(np.meshgrid(x[1:] - 2, y[1:] - 2), axis=-1)) @ units.T
        cells = maps.max(0)[closeness.argmax(2)] * (closeness.max(2) > 0.99)
        marks = [(a, e, f"source {n}") for n, (a, e) in enumerate(self.peaks(maps), 1)]
        labels = "azimuth, degrees", "elevation, degrees", "response"
        return Picture("Direction map", _MAP_CAPTION, x, y, cells, *labels, (0, 1), marks=marks)
