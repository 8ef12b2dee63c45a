"""The reported directions, and how far a bootstrap over moments moves them."""

import numpy as np

from audiobayes.dsp.geometry import to_angles, to_units
from audiobayes.jobs.separate.localisation import Onsets, SteeredResponse
from audiobayes.jobs.separate.tuning import BLOCK_FRAMES, RESAMPLES
from audiobayes.report.panels import Lines, Panel, Picture

_MAP_CAPTION = "The steered response of each source's direct sound, scaled to its own peak."


def responses(steered: SteeredResponse, direct: np.ndarray, rate: int) -> np.ndarray:
    """(sources, blocks, directions), for (sources, microphones, samples)."""
    each = [Onsets.of(sound, rate) for sound in direct]
    powers = np.array([(np.abs(onsets.x) ** 2).sum(1) for onsets in each]) + 1e-20
    blocks = np.arange(powers.shape[2]) // BLOCK_FRAMES
    members = np.float32(blocks[:, None] == np.arange(blocks[-1] + 1))
    # Where a source is silent, what is left in its track points at the others.
    maps = (
        steered.response(steered.beams.of_cells(own), (own.weights * share)[..., None] * members)
        for own, share in zip(each, powers / powers.sum(0), strict=True)
    )
    return np.array([*maps])


def peaks(steered: SteeredResponse, maps: np.ndarray) -> np.ndarray:
    """The azimuth and the elevation of each."""
    return to_angles(np.array([steered.peak(each) for each in maps]))


def order_of(steered: SteeredResponse, responses: np.ndarray) -> np.ndarray:
    """By azimuth, then by elevation."""
    return np.lexsort(peaks(steered, responses.sum(1)).T[::-1])


class Directions:
    """Sums each source's steered response over the chunks.

    A resample counts each quarter of a second a Poisson number of times, so none has to be kept.
    """

    def __init__(self, steered: SteeredResponse, sources: int, seed: int) -> None:
        self.steered, self.rng = steered, np.random.default_rng(seed)
        #: (sources, 1 + resamples, directions). The first is the recording itself.
        self.maps = np.zeros((sources, 1 + RESAMPLES, len(steered.units)))

    def add(self, responses: np.ndarray) -> None:
        counts = self.rng.poisson(1, (1 + RESAMPLES, responses.shape[1]))
        counts[0] = 1
        self.maps += counts @ responses

    def angles(self) -> np.ndarray:
        return peaks(self.steered, self.maps[:, 0])

    def ranges(self) -> np.ndarray:
        """(sources, 2, 2): the 5% and 95% points of the azimuth and of the elevation.

        An azimuth's range runs on past 0 or 360, so that it always holds the estimate.
        """
        found = []
        for maps in self.maps:
            angles = peaks(self.steered, maps[maps.any(1) | (np.arange(len(maps)) == 0)])
            low, high = np.quantile((angles - angles[0] + 180) % 360 - 180, (0.05, 0.95), axis=0)
            found.append(
                angles[0, :, None] + np.stack([np.minimum(low, 0), np.maximum(high, 0)], 1)
            )
        return np.array(found)

    def panel(self) -> Panel:
        maps, units = self.maps[:, 0] - self.maps[:, 0].min(1, keepdims=True), self.steered.units
        maps /= maps.max(1, keepdims=True) + 1e-30
        if self.steered.geometry.dimensions == 1:
            series = {f"source {number}": each for number, each in enumerate(maps, 1)}
            degrees = np.linspace(0, 180, len(units))
            return Lines(
                "Direction map", _MAP_CAPTION, degrees, series, "degrees from the line", "response"
            )
        x, y = np.arange(0, 361, 4), np.arange(-90, 91, 4)
        closeness = to_units(np.stack(np.meshgrid(x[1:] - 2, y[1:] - 2), axis=-1)) @ units.T
        cells = maps.max(0)[closeness.argmax(2)] * (closeness.max(2) > 0.99)
        marks = [(a, e, f"source {n}") for n, (a, e) in enumerate(peaks(self.steered, maps), 1)]
        labels = "azimuth, degrees", "elevation, degrees", "response"
        return Picture("Direction map", _MAP_CAPTION, x, y, cells, *labels, (0, 1), marks=marks)
