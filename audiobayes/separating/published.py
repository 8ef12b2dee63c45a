"""The paper's preset: fit, cluster the components by direction, and mask each channel."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from audiobayes.chunks import Chunking
from audiobayes.fitting import Fit, Setup
from audiobayes.inference import spatial_nmf
from audiobayes.inference.scope import Model
from audiobayes.models import spatial_nmf as models
from audiobayes.models.bases import delayed
from audiobayes.models.complex_parts import packed_products
from audiobayes.separating.geometry import Geometry, steering
from audiobayes.transforms import STFT

DIRECTIONS = 110
#: 512 samples at the paper's 22.05 kHz.
_HOP_SECONDS = 512 / 22050
#: How sharply a centroid is interpolated over the sphere.
_CONCENTRATION = 40


def paper_setup(
    model: Model,
    x: np.ndarray,
    waves: np.ndarray,
    frames: int,
    rng: np.random.Generator,
    components: int = models.COMPONENTS,
    lags: int = models.LAGS,
) -> Setup:
    """For complex (bins, microphones, frames) of unit mean power, and steering vectors."""
    (bins, microphones, heard), directions = x.shape, waves.shape[2]
    roots = np.pad(x / np.sqrt(np.abs(x) + 1e-20), ((0, 0), (0, 0), (0, frames - heard)))
    plane_waves = packed_products(waves.real, waves.imag).swapaxes(1, 2)
    arrays = packed_products(roots.real, roots.imag), np.abs(roots).any((0, 1)), plane_waves
    z, g, b = (
        rng.uniform(0.1, 1, s)
        for s in ((components, directions), (components, frames), (bins, components, lags))
    )
    start = {"b": b * np.abs(x).mean() * microphones / (0.3 * lags * z.sum()), "g": g, "z": z}
    start["W"] = plane_waves / microphones
    if getattr(model, "func", model) is models.proper:
        start["precision"] = np.array(2.0)
    data = models.Covariances(*(np.float32(each) for each in arrays))  # type: ignore[arg-type]
    return Setup(spatial_nmf.recipe(model), (data,), {s: np.float32(v) for s, v in start.items()})  # type: ignore[misc]


def weighted_kmeans(
    points: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's cluster, and the centroids: the best of 20 starts."""
    weights, runs = weights / weights.sum() + 1e-12, []
    for _ in range(20):
        first = rng.choice(len(points), count, count > len(points), weights / weights.sum())
        centroids = points[first]
        for _ in range(15):
            distances = ((points[:, None] - centroids) ** 2).sum(2)
            members = (distances.argmin(1) == np.arange(count)[:, None]) * weights
            centroids = members @ points / (members.sum(1, keepdims=True) + 1e-30)
        runs.append((weights @ distances.min(1), distances.argmin(1), centroids))
    return min(runs, key=lambda run: run[0])[1:]


def source_parts(
    factors: dict[str, np.ndarray], count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each source's (bins, frames) part of the magnitude, and its centroid over the directions."""
    b, g, z = (factors[site].astype(float) for site in "bgz")
    lengths = [np.linalg.norm(each, axis=1, keepdims=True) for each in (g, z)]
    b, g, z = b * lengths[0] * lengths[1], g / lengths[0], z / lengths[1]
    labels, centroids = weighted_kmeans(z, (b**2).sum((0, 2)), count, rng)
    owned, shifted = (labels == np.arange(count)[:, None]) * z.sum(1), delayed(g, b.shape[2])
    parts = [(b * own[:, None]).reshape(len(b), -1) @ shifted for own in owned]
    return np.array(parts), centroids


class SpatialNmf:
    """Later chunks keep the order of the sources by matching their direction maps."""

    def __init__(
        self, rate: int, model: Model, components: int = models.COMPONENTS, lags: int = models.LAGS
    ) -> None:
        self.model, self.transform = model, STFT.lasting(_HOP_SECONDS, rate)
        self.sizes = components, lags
        self.hertz = self.transform.frequencies(rate)
        self.chunking = Chunking(self.transform.hop, (96, 360, 528), overlap_frames=32)
        self.earlier: np.ndarray | None = None

    def separate(
        self,
        audio: np.ndarray,
        geometry: Geometry,
        fine: np.ndarray,
        count: int,
        fit: Fit,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """(sources, microphones, samples), and each source's map over the `fine` unit vectors."""
        x, units = self.transform.forward(audio).transpose(2, 0, 1), geometry.grid(DIRECTIONS)
        # At high rates only the paper's band is fitted, and the rest follows its top bin.
        bins, frames = min(len(x), 541), x.shape[2]
        waves = steering(self.hertz[:bins], geometry.delays(units))
        band = x[:bins] / np.sqrt(np.mean(np.abs(x[:bins]) ** 2))
        setup = paper_setup(self.model, band, waves, self.chunking.padded(frames), rng, *self.sizes)
        means = fit(setup).chain_means
        parts, centroids = source_parts({site: means[site][0] for site in "bgz"}, count, rng)
        kernel = np.exp(_CONCENTRATION * (units @ fine.T - 1))
        maps = centroids @ (kernel / kernel.sum(0))
        if self.earlier is not None:
            order = linear_sum_assignment(-self.earlier @ maps.T)[1]
            parts, maps = parts[order], maps[order]
        self.earlier = maps if self.earlier is None else self.earlier + maps
        masks = np.pad(parts[..., :frames] + 1e-30, ((0, 0), (0, len(x) - bins), (0, 0)), "edge")
        cells = (masks / masks.sum(0)).astype(np.float32)[:, :, None] * x
        return self.transform.inverse(cells.transpose(0, 2, 3, 1), audio.shape[1]), maps
