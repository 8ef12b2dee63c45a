"""Run the speech network over a recording's band powers, for the jobs that take its prior."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from audiobayes.dsp.spectra import Grid
from audiobayes.dsp.transforms import STFT, fast_hop
from audiobayes.jobs import networks
from audiobayes.models.networks import Weights
from audiobayes.models.speech_features import BANDS, HOP_SECONDS, band_widths, features
from audiobayes.models.speech_network import Opinion, opinion

#: The network reads so many frames at a time, about as many as it was trained on. So the end of a
#: long recording is like its start.
_WINDOW = 128
_HALF = _WINDOW // 2
#: A frame under this share of the mean power is not shown to it, and its log odds are cut off here.
_EMPTY, _SUREST = 1e-8, 9.0


def speech_grid(rate: int) -> Grid:
    """The network's frames and bands. Nothing is resampled."""
    hop = fast_hop(HOP_SECONDS, rate)
    return Grid(STFT.sine(hop), rate, band_widths(hop + 1))


def _stacked(weights: Weights, windows: Array) -> Array:
    return jnp.stack(opinion(weights, windows))


def opinions_on(power: np.ndarray, room: int, *weights: str) -> list[Opinion]:
    """That of each set of `weights` on (frames, up to `BANDS`), in a program for `room` frames.

    The network reads them in windows, and again half a window away. Each reading counts most in
    the middle of its windows.
    """
    frames, bands = power.shape
    room += -room % _WINDOW
    seen = features(np.pad(power, ((0, 0), (0, BANDS - bands))))
    # Mirrored sound gives the first frames their second window. The last ones have none.
    seen = np.pad(seen, ((0, 0), (_HALF, room - frames), (0, 0)), "symmetric")

    windows = [
        part.reshape(len(part), -1, _WINDOW, BANDS).swapaxes(1, 2).copy()
        for part in (seen[:, _HALF:], seen[:, :-_HALF])
    ]
    say = np.cos(np.pi / _WINDOW * (np.arange(room - _HALF, dtype=np.float32)[:, None] + 0.5)) ** 2

    def of(name: str) -> Opinion:
        first, second = (
            networks.run(name, _stacked, each).swapaxes(1, 2).reshape(-1, room, BANDS)
            for each in windows
        )
        first = first.copy()
        first[:, :-_HALF] += say * (second[:, _HALF:] - first[:, :-_HALF])
        return Opinion(*first[:, :frames, :bands])

    return [of(name) for name in weights]


def network_odds(power: np.ndarray, sizes: tuple[int, ...] = ()) -> np.ndarray:
    """The log odds of a voice in (bins, frames) of the network's own transform.

    The frames are padded to one of the `sizes` if they fit, so that few programs are compiled.
    """
    widths = band_widths(len(power))
    bands = np.add.reduceat(power.T, np.cumsum(widths) - widths, axis=1) / widths.astype(np.float32)
    live = bands.mean(1) > _EMPTY * bands.mean()
    frames = min((size for size in sizes if size >= len(live)), default=len(live))
    odds = np.full(bands.shape, -_SUREST, np.float32)
    (said,) = opinions_on(bands[live] / bands.mean() + 1e-10, frames, "array_speech")
    odds[live] = said.voice
    return np.repeat(np.clip(odds, -_SUREST, _SUREST), widths, axis=1).T
