"""Where the fits of `models/group_sparse_nmf.py` begin: at k-means spectra of solo passages."""

import warnings

import numpy as np
from scipy.special import softmax

from audiobayes.inference.scope import Arrays
from audiobayes.models.group_sparse_nmf import OWN_BASES, SHARED_BASES, Segments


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
    from scipy.cluster.vq import kmeans2  # it imports slowly

    first = frames[rng.choice(len(frames), count, replace=len(frames) < count)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        found = kmeans2(frames, first * rng.uniform(0.9, 1.1, first.shape), minit="matrix")[0]
    return found / found.mean(1, keepdims=True)


def solo_frames(frames: np.ndarray) -> list[np.ndarray]:
    """Those in which the rhythm seems to play alone, and those of the harmony."""
    rhythmic = _rhythmic_frames(frames)
    return [frames[each] if each.any() else frames for each in (rhythmic, ~rhythmic)]


def at_bases(data: Segments, shared: np.ndarray, own: np.ndarray, mixed: bool) -> Arrays:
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


def start(
    mixed: bool,
    rng: np.random.Generator,
    data: Segments,
    shared_bases: int = SHARED_BASES,
    own_bases: int = OWN_BASES,
    shared: np.ndarray | None = None,
) -> Arrays:
    """`shared` bases from other data take the place of those of the rhythm's solos."""
    beats, notes = solo_frames(np.asarray(data.magnitudes).swapaxes(1, 2)[np.asarray(data.live)])
    found, own = centres(beats, shared_bases, rng), centres(notes, own_bases, rng)
    return at_bases(data, found if shared is None else shared, own, mixed)
