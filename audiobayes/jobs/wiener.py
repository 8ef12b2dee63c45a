"""The Wiener filter of every job, and its draws.

A model sees the channels x through beams y = Q x, in which its sources are uncorrelated. Given the
variances, a source with the share g of a beam's variance V is Gaussian:

    s | y ~ Normal(g y, g (1 - g) V),   and the channels hear Q⁻¹ s
"""

import numpy as np

from audiobayes.dsp.spectra import Spectra
from audiobayes.jobs.draws import gaussian


def _mixed(matrices: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(rows, columns, bins) times (columns, frames, bins)."""
    mixed = matrices[:, 0, None] * cells[0]
    for column in range(1, len(cells)):
        mixed += matrices[:, column, None] * cells[column]
    return mixed


class Wiener:
    """Gains and variances are (beams, frames, bands), or (frames, bands) if all beams share them.

    Any frames past the sound's own are padding.

    Args:
        beams: Q, as (bands, beams, channels). With None, each channel is a beam.
        channels: those at which the result is wanted.
    """

    def __init__(
        self, spectra: Spectra, beams: np.ndarray | None = None, channels: slice = slice(None)
    ) -> None:
        self.spectra = spectra
        self._images = None
        self._beams = spectra.modelled[channels]
        if beams is not None:
            precision = np.complex64 if np.iscomplexobj(beams) else np.float32
            forward, back = (
                spectra.grid.spread(np.moveaxis(each, 0, -1).astype(precision, order="C"))
                for each in (beams, np.linalg.inv(beams))
            )
            self._images = back[channels]
            self._beams = _mixed(forward, spectra.modelled)

    def by_bin(self, bands: np.ndarray) -> np.ndarray:
        own = bands[..., : self.spectra.frames, :]
        return self.spectra.grid.spread(own.astype(np.float32, copy=False))

    def in_channels(self, cells: np.ndarray) -> np.ndarray:
        return cells if self._images is None else _mixed(self._images, cells)

    def cells(self, gains: np.ndarray) -> np.ndarray:
        """(channels, frames, the modelled bins) of the source's mean."""
        return self.in_channels(self.by_bin(gains) * self._beams)

    def audio(self, gains: np.ndarray) -> np.ndarray:
        return self.spectra.audio(self.cells(gains))

    def energy(self, variance: np.ndarray) -> float:
        """That of a `scatter`, as the channels hear it."""
        reach = 1 if self._images is None else (np.abs(self._images) ** 2).sum(0)
        return float((reach * self.by_bin(variance).sum(1)).sum())

    def scatter(self, variance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(beams, frames, bins) of independent Gaussians."""
        return gaussian(rng, self.by_bin(variance), self._beams)

    def deviation(self, change: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        """The sound by which a draw differs from the mean, if its gains differ by `change`."""
        cells = self.by_bin(change) * self._beams + scatter
        return resynthesised(self.spectra, self.in_channels(cells))


def resynthesised(spectra: Spectra, cells: np.ndarray) -> np.ndarray:
    """Sound with the energy of these (..., frames, bins).

    No sound has an arbitrary redundant transform, and the nearest one loses the part that does not
    fit: half of independent cells' energy at 50% overlap. That is made up here.
    """
    transform = spectra.grid.transform
    sounding = spectra.sound.sounding
    wave = transform.inverse(cells, len(sounding))
    powers = np.vecdot(cells, cells).real.reshape(-1, spectra.frames).sum(0)
    # Each frame stands for the hop around its centre, as far as that lies within the sound.
    edges = np.clip((np.arange(spectra.frames + 1) - 0.5) * transform.hop, 0, len(sounding))
    energy = powers @ np.diff(edges) / spectra.cells.shape[-1]
    gain = np.sqrt(energy / (float(np.vdot(wave, wave)) + 1e-30))
    return wave * (sounding * (gain * spectra.sound.scale))


def as_edited(
    refined: np.ndarray, stock: np.ndarray, edited: np.ndarray, whole: np.ndarray | float = 1.0
) -> np.ndarray:
    """Apply a user's edit after post-processing, which therefore cannot undo it.

    `stock` and `edited` are the shares that the two models keep, and `refined` is the part of the
    `whole` that post-processing made of the first. Where the edit keeps half as much, so does the
    result; and likewise where it removes half as much.
    """
    kept = np.minimum((edited + 1e-9) / (stock + 1e-9), 1)
    removed = np.minimum(np.maximum(1 - edited, 1e-9) / np.maximum(1 - stock, 1e-9), 1)
    return kept * (whole - removed * (whole - refined))
