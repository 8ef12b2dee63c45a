"""Cancel mains hum in a stream: find it in the last seconds, and play it on."""

import numpy as np

from audiobayes.dsp.hum import find_hum
from audiobayes.dsp.silence import levelled

#: It looks at so many hops, once in so many.
_REMEMBERED, _EVERY = 256, 24
#: If subtracting it raises a hop's energy by this factor, the hum has stopped.
_STOPPED = 1.5


class HumCanceller:
    def __init__(self, rate: int, channels: int, hop: int) -> None:
        self._rate, self._hop = rate, hop
        self._recent: list[np.ndarray] = []
        #: The hum until the next look.
        self._ahead = np.zeros((channels, _EVERY * hop))
        self._since = 0

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """The hum in the next (channels, hop)."""
        if self._since == _EVERY:
            self._look()
        hum = self._ahead[:, self._since * self._hop :][:, : self._hop]
        self._recent = [*self._recent[1 - _REMEMBERED :], block]
        self._since += 1
        if hum.any() and np.linalg.norm(block - hum) > _STOPPED**0.5 * np.linalg.norm(block):
            self._ahead[:] = 0
        return hum

    def _look(self) -> None:
        self._ahead, self._since = np.zeros_like(self._ahead), 0
        sound = levelled(np.concatenate(self._recent, axis=1), self._rate)
        if sound and (hum := find_hum(sound.audio, sound.sounding, self._rate)):
            self._ahead += sound.scale * hum.continued(self._ahead.shape[1], self._rate)
