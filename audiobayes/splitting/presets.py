"""What the presets of `hpss` have in common."""

from abc import ABC, abstractmethod

import numpy as np

from audiobayes.chunks import Chunking
from audiobayes.fitting import Fit
from audiobayes.panels import Lines
from audiobayes.transforms import Transform


class Preset(ABC):
    """Fits a recording's chunks in turn, and keeps what it carries between them."""

    transform: Transform
    chunking: Chunking
    hertz: np.ndarray
    #: (bases, hertz): the shared spectra of the latest chunk, if the model has any.
    shared: np.ndarray | None = None

    @abstractmethod
    def percussive(
        self, coefficients: np.ndarray, live: np.ndarray, fit: Fit, rng: np.random.Generator
    ) -> np.ndarray:
        """The (frames, bins) share of (channels, frames, bins) that is percussive."""

    def panels(self) -> list[Lines]:
        if self.shared is None:
            return []
        levels = 10 * np.log10(self.shared[:, 1:] / self.shared.max() + 1e-8)
        series = {f"basis {number}": level for number, level in enumerate(levels, 1)}
        caption = (
            "The spectra that the percussive stem is made from, in the last chunk. Drums are "
            "broad. A row of sharp peaks means that a note was taken for a drum."
        )
        return [Lines("Shared bases", caption, self.hertz[1:], series, "Hz", "dB", log_x=True)]
