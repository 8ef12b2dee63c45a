"""The paper's preset: fit, cluster the components by direction, and mask each channel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.dsp.geometry import steering
from audiobayes.dsp.silence import Sound
from audiobayes.dsp.spectra import Grid, Spectra
from audiobayes.dsp.transforms import STFT, fast_hop
from audiobayes.inference import recipes
from audiobayes.inference.posterior import Posterior, SampledPosterior
from audiobayes.inference.scope import Arrays, Model
from audiobayes.io.recording import Recording
from audiobayes.jobs import draws
from audiobayes.jobs.base import Carried, Fit, Steps
from audiobayes.jobs.separate import directions, tuning
from audiobayes.jobs.separate.images import ArrayPreset, Separated
from audiobayes.jobs.separate.options import SeparateOptions
from audiobayes.jobs.wiener import resynthesised
from audiobayes.models import spatial_nmf as models
from audiobayes.models.bases import delayed
from audiobayes.models.complex_parts import packed_products

#: The model's output is its b.
_FACTORS = "output", "g", "z"


def covariances(
    x: np.ndarray, hertz: np.ndarray, delays: np.ndarray, frames: int
) -> models.Covariances:
    """Of the paper's band of complex (bins, microphones, frames), for the directions' delays."""
    x, waves = x[: tuning.PAPER_BINS], steering(hertz[: tuning.PAPER_BINS], delays)
    x = x / np.sqrt(np.mean(np.abs(x) ** 2))
    roots = np.pad(x / np.sqrt(np.abs(x) + 1e-20), ((0, 0), (0, 0), (0, frames - x.shape[2])))
    plane_waves = packed_products(waves.real, waves.imag).swapaxes(1, 2)
    arrays = packed_products(roots.real, roots.imag), np.abs(roots).any((0, 1)), plane_waves
    return models.Covariances(*map(np.float32, arrays))._replace(hertz=hertz[: len(x)])  # type: ignore[arg-type]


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


def _masks(sites: Arrays, labels: np.ndarray, count: int, x: np.ndarray) -> np.ndarray:
    """Eq. 16, as (sources, bins, frames). Above the fitted band, the masks follow its top bin."""
    b, g, z = (sites[name].astype(float) for name in _FACTORS)
    owned, shifted = (labels == np.arange(count)[:, None]) * z.sum(1), delayed(g, b.shape[2])
    parts = [(b * own[:, None]).reshape(len(b), -1) @ shifted for own in owned]
    above = (0, 0), (0, len(x) - len(b)), (0, 0)
    masks = np.pad(np.array(parts)[..., : x.shape[2]] + 1e-30, above, "edge")
    return (masks / masks.sum(0)).astype(np.float32)


def clustered(
    x: np.ndarray, posterior: Posterior, count: int, closeness: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, Callable[[Arrays], np.ndarray]]:
    """Each source's (microphones, frames, bins) part of x; its map of directions; and a function
    that gives the masks under other factors.

    `closeness` is the cosine between each of the model's directions and each of the map's.
    """
    sites = _first_chain(posterior)
    b, g, z = (sites[name].astype(float) for name in _FACTORS)
    lengths = [np.linalg.norm(each, axis=1, keepdims=True) for each in (g, z)]
    energies = ((b * lengths[0] * lengths[1]) ** 2).sum((0, 2))
    labels, centroids = weighted_kmeans(z / lengths[1], energies, count, rng)
    masks = partial(_masks, labels=labels, count=count, x=x)
    kernel = np.exp(tuning.PAPER_CONCENTRATION * (closeness - 1))
    cells = (masks(sites)[:, :, None] * x).transpose(0, 2, 3, 1)
    return cells, centroids @ (kernel / kernel.sum(0)), masks


def _first_chain(posterior: Posterior) -> Arrays:
    """Each chain has its own order of components, so only one can be clustered."""
    return {name: posterior.chain_means[name][0] for name in _FACTORS}


class Paper(ArrayPreset):
    """Carries the sources' direction maps, by which later chunks keep their order."""

    models = (models.published,)

    def __init__(self, recording: Recording, options: SeparateOptions) -> None:
        super().__init__(recording, options)
        hop = fast_hop(tuning.PAPER_HOP_SECONDS, self.rate)
        self.grid = Grid.unpooled(STFT.sine(hop), self.rate)
        self.chunking = Chunking(hop, tuning.PAPER_CHUNK_FRAMES, tuning.PAPER_OVERLAP_FRAMES)

    @classmethod
    def models_for(cls, options: SeparateOptions) -> tuple[Model, ...]:
        return (models.proper,) if options.settings.method == "gibbs" else (models.published,)

    def separate(self, chunk: Chunk, sound: Sound, found: Any) -> Steps[Separated]:
        spectra = Spectra.of(sound, self.grid)
        x = spectra.cells.transpose(2, 0, 1)
        steered = found.steered
        units = steered.geometry.grid(tuning.PAPER_DIRECTIONS)
        frames = self.chunking.padded(spectra.frames)
        data = covariances(x, self.grid.hertz, steered.geometry.delays(units), frames)
        data = data._replace(hop_seconds=self.grid.hop_seconds)
        (model,) = self.models_for(self.options)
        rng = self.rng(chunk)
        posterior = yield Fit(model, (data,), recipes.of(model).start(rng, data))

        cells, maps, masks = clustered(x, posterior, self.count, units @ steered.units.T, rng)
        if (earlier := (yield Carried())) is None:
            earlier = np.zeros_like(maps)
            order = directions.order_of(steered, maps)
        else:
            order = linear_sum_assignment(-earlier @ maps.T)[1]
        images = self.grid.transform.inverse(cells[order], chunk.audio.shape[1])

        def vary(factors: Arrays, rng: np.random.Generator) -> np.ndarray:
            """The model has no sources, so its masks are read as the shares of Gaussian ones."""
            shares = masks(factors)[:, :, None]
            free = draws.gaussian(rng, shares * np.abs(x) ** 2, shares * x)
            drawn = (free + shares * (x - free.sum(0))).transpose(0, 2, 3, 1)
            return resynthesised(spectra, (drawn - cells)[order]) / sound.scale

        if isinstance(posterior, SampledPosterior):
            posterior = posterior.of_chains([0])
        responses = directions.responses(steered, images, self.rate)
        responses = responses._replace(whole=maps[order])
        drawn = draws.from_posterior(posterior, _FACTORS, vary)
        return Separated(images, responses, drawn, earlier + maps[order])
