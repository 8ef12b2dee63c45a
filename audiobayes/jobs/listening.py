"""Run the speech network over a recording's band powers, for the jobs that take its prior."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from audiobayes.dsp.transforms import band_sums
from audiobayes.inference.compiling.programs import cached_export, program
from audiobayes.models import speech_network as network
from audiobayes.models.grid_network import Weights, bundled
from audiobayes.models.speech_network import BANDS

#: The network reads so many frames at a time. Half of it must divide the chunks' sizes.
WINDOW_FRAMES = 128
#: A frame under this share of the mean power is not shown to it, and its log odds are cut off here.
_EMPTY, _SUREST = 1e-8, 9.0


@program()
def _heard(weights: Weights, seen: Array) -> Array:
    """(frames, the odds and scales of the bands and then the class logits), from their features.

    The network reads half-overlapping windows, about as long as it was trained on. So the end of
    a long recording is like its start, and each frame gets two opinions.
    """
    half = WINDOW_FRAMES // 2
    # Mirrored sound gives the first and last frames their second window.
    blocks = jnp.pad(seen, ((0, 0), (half, half), (0, 0)), "symmetric").reshape(2, -1, half, BANDS)
    windows = jnp.concatenate([blocks[:, :-1], blocks[:, 1:]], 2).swapaxes(1, 2)
    odds, scale = network.odds_and_scale(weights, windows)
    said = jnp.concatenate(
        [odds, scale, network.class_logits(weights, network.cues(windows, odds))], -1
    )
    rising = jnp.sin(jnp.pi / 2 * (jnp.arange(half) + 0.5) / half)[:, None, None] ** 2
    faded = rising * said[:half, 1:] + (1 - rising) * said[half:, :-1]
    return faded.swapaxes(0, 1).reshape(seen.shape[1], -1)


def listened(power: np.ndarray, frames: int) -> list[np.ndarray]:
    """The odds, the scales and the class logits, for up to `frames` rows of up to `BANDS`."""
    seen = network.features(np.pad(power, ((0, 0), (0, BANDS - power.shape[1]))))
    seen = np.pad(seen, ((0, 0), (0, frames - len(power)), (0, 0)), "symmetric")
    said = np.asarray(cached_export("speech network", _heard, bundled("speech"), seen))
    return np.split(said[: len(power)], [BANDS, 2 * BANDS], axis=1)


def network_odds(power: np.ndarray, sizes: tuple[int, ...] = ()) -> np.ndarray:
    """The log odds of speech in (bins, frames) of the network's own transform, up to 8 kHz.

    The frames are padded to one of the `sizes` if they fit, so that few programs are compiled.
    """
    ends = np.minimum(np.cumsum(network.WIDTHS), len(power))
    widths = np.diff(np.r_[np.unique(ends)[:-1], len(power)], prepend=0)
    bands = band_sums(power.T, widths) / widths.astype(np.float32)
    live = bands.mean(1) > _EMPTY * bands.mean()
    whole = len(live) + -len(live) % WINDOW_FRAMES
    frames = min((size for size in sizes if size >= len(live)), default=whole)
    odds = np.full(bands.shape, -_SUREST, np.float32)
    odds[live] = listened(bands[live] / bands.mean() + 1e-10, frames)[0][:, : len(widths)]
    return np.repeat(np.clip(odds, -_SUREST, _SUREST), widths, axis=1).T
