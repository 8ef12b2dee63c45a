"""The bands of `speech_network.py`, and the five numbers that it sees of each cell.

| feature | is |
|---|---|
| over the floor | the log power over the band's lowest of the last moments |
| over the level | the log power over that of all bands |
| over the background | the log of a mean of 7 frames over the band's lowest of several seconds |
| exposure | how often the band lies at that background. Noise shows there, unlike clean music |
| held | how far the band stands over its neighbours for a quarter of a second, as a note does |

None depends on the recording's gain. Offline they look both ways, and live only back.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import ndimage

HOP_SECONDS, BIN_HZ = 0.016, 31.25
#: The bins in each band: one under 2 kHz, where harmonics matter most, and more above.
WIDTHS = np.diff(np.r_[:64, np.geomspace(64, 257, 33), np.geomspace(257, 769, 17)[1:]].round())
WIDTHS = WIDTHS.astype(int)
#: All the bands, and those up to 8 kHz.
BANDS, LOW_BANDS = len(WIDTHS), 96
FEATURES = 5

#: The frames of the level, the floor, the background and a held note.
_LEVEL_FRAMES, _FLOOR_FRAMES, _BACKGROUND_FRAMES, _HELD_FRAMES = 251, 95, 375, 15
#: Live, the level is found over the frames that are remembered, and the floor over so many of them.
REMEMBERED, _LIVE_FLOOR_FRAMES = 127, 80
#: Live, a floor that rises so far in this share of the bands is a new noise, and no held note.
_RISEN_NATS, _RISEN_BANDS = 1.5, 0.9
#: The faintest power under the level that is seen.
_FAINTEST = 1e-7
#: The level leaves out rumble, and the treble that low rates lack.
_IN_LEVEL = np.zeros(BANDS, np.float32)
_IN_LEVEL[3:LOW_BANDS] = WIDTHS[3:LOW_BANDS] / WIDTHS[:LOW_BANDS].sum()
#: The nats by which steady noise lies above its own background.
_NOISE_NATS = np.float32(1.4 / WIDTHS**0.5)


def band_widths(bins: int) -> np.ndarray:
    """The bands over so many bins. The last takes any above 24 kHz too."""
    starts = np.cumsum(WIDTHS) - WIDTHS
    return np.diff(starts[starts < bins], append=bins)


def _at_background(above: Any) -> Any:
    """From 0 to 1."""
    return 1 / (1 + 2 * (above - _NOISE_NATS).clip(0) ** 2)


def _scaled(xp: Any, over_floor: Any, over_level: Any, above: Any, exposure: Any, held: Any) -> Any:
    beside = xp.concatenate([held[..., :2], held, held[..., -2:]], -1)
    peak = (held - (beside[..., :-4] + beside[..., 4:]) / 2).clip(0)
    scaled = (over_floor - 1.5) / 2.5, (over_level + 3) / 4, (above - _NOISE_NATS) / 2.5
    return xp.stack([*scaled, 2 * exposure - 1, peak / 1.5 - 0.2], dtype=np.float32)


def nats_over_floor(feature: Array) -> Array:
    return 2.5 * feature + 1.5


def nats_over_background(seen: Array) -> Array:
    """Beyond those of steady noise."""
    return 2.5 * seen[2]


def features(power: np.ndarray) -> np.ndarray:
    """(`FEATURES`, frames, bands)"""

    def mean(x: np.ndarray, frames: int) -> np.ndarray:
        return ndimage.uniform_filter1d(x, frames, axis=0)

    def lowest(x: np.ndarray, frames: int) -> np.ndarray:
        return mean(ndimage.minimum_filter1d(x, frames, axis=0), _FLOOR_FRAMES // 2)

    # A running sum of powers would lose the quiet ones to rounding.
    level = ndimage.convolve1d(power @ _IN_LEVEL, np.full(_LEVEL_FRAMES, 1 / _LEVEL_FRAMES))
    level = level[:, None] + 1e-30
    power = power + _FAINTEST * level
    logs, smooth = np.log(power), np.log(ndimage.convolve1d(power, np.full(7, 1 / 7), axis=0))
    above = smooth - lowest(smooth, _BACKGROUND_FRAMES)
    exposure, held = mean(_at_background(above), _BACKGROUND_FRAMES), mean(above, _HELD_FRAMES)
    over_floor = logs - lowest(smooth, _FLOOR_FRAMES)
    return _scaled(np, over_floor, logs - np.log(level), above, exposure, held)


class Past(NamedTuple):
    """What the live features keep."""

    #: (`REMEMBERED`, recordings, bands): the latest powers. They are 0 before the stream began.
    power: Array
    #: (5, recordings, bands): the frames so far, the background, the frames until that is
    #: forgotten, the exposure, and the mean that shows held notes.
    running: Array

    @classmethod
    def empty(cls, recordings: int) -> "Past":
        return cls(*(jnp.zeros((n, recordings, BANDS), jnp.float32) for n in (REMEMBERED, 5)))


def _over_last(frames: int, x: Array) -> Array:
    """The sums of so many frames in a row."""
    return jnp.tensordot(
        (np.tri(len(x)) - np.tri(len(x), k=-frames))[frames - 1 :].astype(np.float32), x, 1
    )


def smooth_and_floor(power: Array) -> tuple[Array, Array]:
    """For each frame after the `REMEMBERED`: the mean of 7 frames, and the lowest recent one."""
    power = power[REMEMBERED - _LIVE_FLOOR_FRAMES - 5 :]
    sums, counts = (
        sum(x[n : len(x) - 6 + n] for n in range(7)) for x in (power, 1.0 * (power > 0))
    )
    whole, reach = jnp.where(counts == 7, sums / 7, jnp.inf), (_LIVE_FLOOR_FRAMES, 1, 1)
    least = lax.reduce_window(whole, jnp.inf, lax.min, reach, (1, 1, 1), "VALID")
    smooth = (sums / counts)[_LIVE_FLOOR_FRAMES - 1 :]  # type: ignore[index]
    return smooth, jnp.minimum(least, smooth)


def _run_on(running: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
    (count, background, left, exposure, held), (smooth, floor) = running, frame
    risen = (floor > background + _RISEN_NATS)[..., :LOW_BANDS].mean(-1, keepdims=True)
    count = jnp.where(risen > _RISEN_BANDS, 0, count)
    # The first frames have no whole mean yet, so their floor is not kept.
    renewed = (floor < background) | (left <= 0) | (count < 8)
    background = jnp.where(renewed, floor, background)
    left = jnp.where(renewed, _BACKGROUND_FRAMES - _LIVE_FLOOR_FRAMES, left - 1)
    count, above = jnp.minimum(count + 1, _BACKGROUND_FRAMES / 2), smooth - background
    exposure += (_at_background(above) - exposure) / count
    held += (above - held) / (_HELD_FRAMES / 2)
    return jnp.stack([count, background, left, exposure, held]), jnp.stack([above, exposure, held])


def live_features(past: Past, power: Array) -> tuple[Array, Past]:
    """Of further (frames, recordings, bands) of positive powers; and the past after them."""
    every = jnp.concatenate([past.power, power])
    total = every @ _IN_LEVEL
    level = (_over_last(REMEMBERED + 1, total) / _over_last(REMEMBERED + 1, total > 0))[..., None]
    logs, smooth, floor = (
        jnp.log(each + _FAINTEST * level) for each in (power, *smooth_and_floor(every))
    )
    running, slow = lax.scan(_run_on, past.running, (smooth, floor))
    seen = _scaled(jnp, logs - floor, logs - jnp.log(level), *slow.swapaxes(0, 1))
    return seen, Past(every[len(power) :], running)
