"""Which channels to use, and how well each one hears the voice. None of this is inference."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from audiobayes.enhancing.filtering import Candidates
from audiobayes.enhancing.setups import Spectra

#: 120 dB under the loudest channel.
_DEAD = 1e-6
_SAME = 0.9999
_GAIN_SECONDS = 0.5


@dataclass(frozen=True)
class Channels:
    """A chunk's channels, by index."""

    used: list[int]
    dead: list[int]
    #: Each copy's original.
    copies: dict[int, int]


def sort_channels(audio: np.ndarray, keep: int | None) -> Channels:
    """`audio` has no offset. Of two copies, the first or `keep` is the original."""
    products = audio @ audio.T
    levels = np.sqrt(products.diagonal())
    channels = Channels([], [], {})
    for index in sorted(range(len(audio)), key=lambda index: index != keep):
        twins = [
            m for m in channels.used if abs(products[index, m]) > _SAME * levels[index] * levels[m]
        ]
        if levels[index] <= _DEAD * levels.max():
            channels.dead.append(index)
        elif twins:
            channels.copies[index] = twins[0]
        else:
            channels.used.append(index)
    channels.used.sort()
    return channels


def hearing(
    spectra: Spectra, noise: np.ndarray, found: Candidates, hop_seconds: float
) -> np.ndarray:
    """(microphones, frames): the voice's strength against each one's own noise; 1 at the best.

    The model's gains are held too tightly to show a covered microphone. So this regresses each
    microphone's whitened magnitudes on those of the voice that was found, over about a second.
    Pauses take the chunk's average.
    """
    live = spectra.live_frames
    whiten = spectra.live / (spectra.mean(noise)[:, :, None] + 1e-6)
    trust = np.exp((found.merits - found.merits.max()) / 2).astype(np.float32)
    voice = np.tensordot(trust, np.abs(found.voices) * whiten, 1)

    def centred(cells: np.ndarray) -> np.ndarray:
        return (cells - spectra.mean(cells)[:, :, None]) * live[:, None]

    def around(frames: np.ndarray) -> np.ndarray:
        local = ndimage.gaussian_filter1d(frames, _GAIN_SECONDS / hop_seconds, axis=1)
        return local + 0.05 * frames.mean(1, keepdims=True)

    heard, pattern = centred(np.abs(spectra.coefficients) * whiten), centred(voice * live[:, None])
    match, size = (np.einsum("mft,mft->mt", each, pattern) for each in (heard, pattern))
    slopes = np.maximum(around(match) / (around(size) + 1e-20), 0) * live
    return slopes / (slopes.max(0) + 1e-20)
