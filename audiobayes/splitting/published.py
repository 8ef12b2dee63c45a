"""The presets that follow papers: group sparse NMF, and the two-source Gamma field."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import softmax

from audiobayes.chunks import Chunking
from audiobayes.denoising.front_end import Analysis, Grid
from audiobayes.denoising.setups import paper_setup
from audiobayes.denoising.setups import recipe as field_recipe
from audiobayes.fitting import Fit, Setup
from audiobayes.inference import group_sparse_nmf
from audiobayes.inference.scope import Model
from audiobayes.models.gamma_mrf import tonal_percussive
from audiobayes.models.group_sparse_nmf import OWN_BASES, SHARED_BASES, Segments, laplace
from audiobayes.splitting.presets import Preset
from audiobayes.transforms import HannSTFT

_SEGMENT_SECONDS = 3


def _rhythmic_frames(magnitudes: np.ndarray) -> np.ndarray:
    """Of (frames, bins), those in the flatter and more sudden of two Gaussian clusters."""
    flatness = np.log(magnitudes).mean(1) - np.log(magnitudes.mean(1))
    flux = np.maximum(np.diff(magnitudes, axis=0, prepend=magnitudes[:1]), 0).sum(1)
    features = np.stack([flatness, np.log(flux / magnitudes.sum(1) + 1e-3)], axis=1)
    features = (features - features.mean(0)) / (features.std(0) + 1e-9)
    members = softmax(np.outer([-2, 2], features.sum(1)), axis=0)
    for _ in range(30):
        sizes = members.sum(1, keepdims=True) + 1e-9
        means = members @ features / sizes
        squares = (features - means[:, None]) ** 2
        variances = (members[:, None] @ squares) / sizes[:, None] + 1e-2
        members = softmax(
            np.log(sizes) - (squares / variances + np.log(variances)).sum(2) / 2, axis=0
        )
    return members[means.sum(1).argmax()] > 0.5


def centres(frames: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """k-means spectra with a mean of 1. Noise parts them where there are too few frames."""
    first = frames[rng.choice(len(frames), count, replace=len(frames) < count)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        found = kmeans2(frames, first * rng.uniform(0.9, 1.1, first.shape), minit="matrix")[0]
    return found / found.mean(1, keepdims=True)


def solo_frames(frames: np.ndarray) -> list[np.ndarray]:
    """Those in which the rhythm seems to play alone, and those of the harmony."""
    rhythmic = _rhythmic_frames(frames)
    return [frames[each] if each.any() else frames for each in (rhythmic, ~rhythmic)]


def segmented(magnitudes: np.ndarray, live: np.ndarray, length: int, frames: int) -> Segments:
    """(frames, bins), padded to `frames` and cut into segments of `length`."""
    padded = np.pad(magnitudes, ((0, frames - len(live)), (0, 0))).astype(np.float32)
    cut = np.ascontiguousarray(padded.reshape(-1, length, padded.shape[1]).swapaxes(1, 2))
    return Segments(cut, np.pad(live, (0, frames - len(live))).reshape(-1, length))  # type: ignore[arg-type]


def group_start(
    data: Segments, shared: np.ndarray, own: np.ndarray, mixed: bool
) -> dict[str, np.ndarray]:
    """The weights take least-squares steps towards these bases, and hyperparameters start at 1."""
    magnitudes, bases = np.asarray(data.magnitudes), np.concatenate([shared, own], dtype=np.float32)
    cross, gram = bases @ magnitudes + 1e-6, bases @ bases.T
    weights = np.full_like(cross, 1 / len(bases))
    for _ in range(30):
        weights *= cross / (gram @ weights)
    weights = np.maximum(weights, 1e-9)
    start = {
        "A_r": shared,
        "A_h": np.repeat(own[:, None], len(magnitudes), axis=1),
        "S_r": weights[:, : len(shared)].swapaxes(0, 1),
        "S_h": weights[:, len(shared) :].swapaxes(0, 1),
        "tau": 1 / (((magnitudes - bases.T @ weights) ** 2).mean(2) + 1e-8),
    }
    parents = {"A": ("alpha", "beta"), "S": ("lambda", "gamma", "delta") if mixed else ("lambda",)}
    for child in "A_r", "A_h", "S_r", "S_h":
        start |= {
            name + child[1:]: np.ones_like(start[child][..., :1]) for name in parents[child[0]]
        }
    return {site: each.astype(np.float32) for site, each in start.items()}


def mean_parts(means: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """(chains, frames, bins) of rhythm and of harmony: products of each chain's mean factors."""
    rhythmic = np.einsum("cdn,cdlm->clmn", means["A_r"], means["S_r"], optimize=True)
    harmonic = means["S_h"].transpose(0, 2, 3, 1) @ means["A_h"].swapaxes(1, 2)
    shape = len(rhythmic), -1, rhythmic.shape[-1]
    return rhythmic.reshape(shape), harmonic.reshape(shape)


class GroupSparse(Preset):
    """Chien and Hsieh's settings. Later chunks start from the shared bases of the one before."""

    def __init__(self, rate: int, model: Model) -> None:
        self.model, self.transform = model, HannSTFT(512, 1024)
        self.hertz = self.transform.frequencies(rate)
        self.length = -(-_SEGMENT_SECONDS * rate // 512) + 1
        self.chunking = Chunking(
            512, tuple(self.length * n for n in (2, 4, 5, 7)), self.length // 2
        )
        self.carried: np.ndarray | None = None

    def percussive(
        self, coefficients: np.ndarray, live: np.ndarray, fit: Fit, rng: np.random.Generator
    ) -> np.ndarray:
        magnitudes = np.sqrt((np.abs(coefficients) ** 2).mean(0))
        magnitudes = magnitudes / magnitudes[live].mean() + 1e-4
        data = segmented(magnitudes, live, self.length, self.chunking.padded(len(live)))
        beats, notes = solo_frames(magnitudes[live])
        shared, own = centres(beats, SHARED_BASES, rng), centres(notes, OWN_BASES, rng)
        shared = shared if self.carried is None else self.carried
        start = group_start(data, shared, own, mixed=self.model is not laplace)
        means = fit(Setup(group_sparse_nmf.recipe(self.model), (data,), start)).chain_means
        bases = means["A_r"][0] + 1e-9
        self.shared = (bases * means["S_r"][0][:, np.asarray(data.live)].mean(1)[:, None]) ** 2
        if bases.shape == shared.shape:
            self.carried = bases / bases.mean(1, keepdims=True)
        rhythmic, harmonic = (
            part[:, : len(live)].astype(np.float64) ** 2 for part in mean_parts(means)
        )
        return (rhythmic / (rhythmic + harmonic + 1e-30)).mean(0).astype(np.float32)


class TwoFields(Preset):
    """Dikmen and Cemgil's tonal field beside percussion that has a chain in each frame."""

    def __init__(self, rate: int) -> None:
        self.grid = Grid.as_published(rate)
        self.transform, self.hertz = self.grid.transform, self.grid.hertz
        self.chunking = Chunking(self.transform.hop, (64, 256, 512), overlap_frames=32)

    def percussive(
        self, coefficients: np.ndarray, live: np.ndarray, fit: Fit, rng: np.random.Generator
    ) -> np.ndarray:
        power = (coefficients**2).mean(0)
        power = power / power[live].mean() + np.float32(1e-10)
        bins = power[live].mean(0) > 1e-5
        analysis = Analysis(self.grid, 1.0, live, None, coefficients, power, live, bins)
        setup = paper_setup(analysis, self.chunking.padded(len(live)), "varying")
        half = setup.start["v"] / 2
        setup = replace(setup, recipe=field_recipe(tonal_percussive), start={"v": half, "r": half})
        return analysis.live * (1 - fit(setup).mean["gain"][: len(live)])
