"""Robust PCA of magnitudes, which Bando et al. compare with."""

import numpy as np


def sparse_part(x: np.ndarray, iterations: int = 40) -> np.ndarray:
    """Robust PCA: S with x = L + S and the least |L|_* + |S|_1/√size, by Lin's inexact ALM."""
    weight, norm = max(x.shape) ** -0.5, np.linalg.norm(x, 2) + 1e-20
    x = x.astype(float) / norm
    dual, sparse, stiffness = x / max(1, np.abs(x).max() / weight), np.zeros_like(x), 1.25
    for _ in range(iterations):
        target = x - sparse + dual / stiffness
        # Shrinking the singular values needs only the Gram matrix, which is faster than an SVD.
        squares, vectors = np.linalg.eigh(target @ target.T)
        kept = np.maximum(1 - 1 / (stiffness * np.sqrt(np.abs(squares)) + 1e-20), 0)
        rest = x - (vectors * kept) @ vectors.T @ target
        free = rest + dual / stiffness
        sparse = free - np.clip(free, -weight / stiffness, weight / stiffness)
        dual, stiffness = dual + stiffness * (rest - sparse), 1.5 * stiffness
        if np.linalg.norm(rest - sparse) < 1e-4 * np.linalg.norm(x):
            break
    return norm * np.maximum(sparse, 0)
