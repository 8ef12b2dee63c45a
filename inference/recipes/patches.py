"""Small patches of a spectrogram, to be traced. Totals can agree while chains differ in places."""

import jax.numpy as jnp
from jax import Array

#: The number of patches along time and along frequency, and the frames and bins of each.
COUNTS, SIZES = (6, 4), (6, 8)


def windows(live: Array, count: int, size: int, bend: float = 1.0) -> Array:
    """(count, entries): weights that average runs of live entries, spread over all of those.

    With a `bend` over 1, they crowd towards the start.
    """
    rank, room = jnp.cumsum(live > 0) - 1, jnp.maximum((live > 0).sum() - size, 0)
    first = jnp.floor(((jnp.arange(count) + 0.5) / count) ** bend * room)[:, None]
    inside = (live > 0) & (rank >= first) & (rank < first + size)
    return inside / jnp.maximum(inside.sum(1, keepdims=True), 1)


def patch_means(cells: Array, live_frames: Array, live_bins: Array | None = None) -> Array:
    """Of (frames, bins), at fixed places. Most lie low in frequency, where the sound is."""
    live_bins = jnp.ones(cells.shape[1]) if live_bins is None else live_bins
    rows = windows(live_frames, COUNTS[0], SIZES[0])
    return (rows @ cells @ windows(live_bins, COUNTS[1], SIZES[1], bend=2.0).T).ravel()
