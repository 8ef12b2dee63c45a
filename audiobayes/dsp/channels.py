"""Which channels of an array work, and which only repeat another."""

from dataclasses import dataclass

import numpy as np

#: 120 dB under the loudest channel.
_DEAD = 1e-6
_SAME = 0.9999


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
