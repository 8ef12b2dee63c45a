"""The default preset: drums, notes and the rest, under the prior that `prior.py` sets."""

from typing import Any, NamedTuple

import numpy as np

from audiobayes.dsp.chunks import Chunk, Stems
from audiobayes.dsp.transforms import band_sums
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.scope import Arrays, Model
from audiobayes.io.recording import Recording
from audiobayes.jobs import draws
from audiobayes.jobs.base import Analysis, Preset, Rendered
from audiobayes.jobs.coefficients import Coefficients
from audiobayes.jobs.hpss import cues, prior, tuning
from audiobayes.jobs.hpss.masking import Spectra, spectra_of, unsplit
from audiobayes.jobs.hpss.options import HpssOptions
from audiobayes.jobs.hpss.ringing import Grid
from audiobayes.models.band_sources import Beams, band_sources, drums_then_sources
from audiobayes.models.ringing_drums import ringing_drums

#: No cell's power, nor any source's share of it, is taken to be under this.
_LEAST = 1e-6


class _View(NamedTuple):
    spectra: Spectra
    #: (bands, beams, channels): the matrices that make the beams. None if there is only one.
    modes: np.ndarray | None
    #: (bands,): the power of a bin, for each unit of the model's.
    unit: np.ndarray
    #: The drums' ringing, as powers, unless an edit has none.
    ring: np.ndarray | None


def _products(x: Any, widths: np.ndarray) -> tuple[Any]:
    return (band_sums((x[:, None] * x.conj()).real, widths),)


def _beams(x: Coefficients, widths: np.ndarray, drums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For two channels: the matrices, and the beams' (2, frames, bands) powers.

    They whiten the mixture, and then turn to the axes of the cells with this share of `drums`.
    """
    products = x.read(_products, widths)[0].astype(float)
    products += np.eye(2)[..., None, None] * (tuning.CROSSTALK * np.trace(products) + 1e-30)
    white = np.linalg.inv(np.linalg.cholesky(np.einsum("ijtf->fij", products)))
    struck = white @ np.einsum("ijtf,tf->fij", products, drums**2) @ white.mT
    modes = np.linalg.eigh(struck)[1].mT @ white
    modes *= np.sqrt(np.trace(products).sum(0) / 2)[:, None, None]
    return modes, np.einsum("fbi,ijtf,fbj->btf", modes, products, modes, optimize=True)


class Default(Preset):
    model, drawn = band_sources, ("output", "residual", "variance")

    def __init__(self, recording: Recording, options: HpssOptions) -> None:
        super().__init__(recording, options)
        self.grid = Grid(self.rate)
        self.chunking = self.grid.chunking

    @classmethod
    def printed(cls, options: HpssOptions) -> Model:
        return drums_then_sources

    def analyse(self, carry: None, chunk: Chunk) -> Analysis:
        if not (spectra := spectra_of(chunk, self.grid.transform, self.rate)):
            return Analysis()
        x, live, widths = spectra.coefficients, spectra.live, self.grid.widths
        cells = cues.measure(x.read(cues.in_bands, widths), live)
        custom, frames = self.options.custom, self.chunking.padded(len(live))
        drums = custom.as_edit_of(ringing_drums) if custom else ringing_drums
        seen, first = prior.features(self.grid, cells, live, drums)
        shares = prior.shares(self.grid, cells, seen, first)
        modes, power = None, band_sums(spectra.power, widths)[None]
        if len(chunk.audio) == 2:
            modes, power = _beams(x, widths, shares[0])
        mean = power[:, live].mean((0, 1)) + 1e-20
        padding = (0, 0), (0, frames - len(live)), (0, 0)
        power, shares = (np.pad(each, padding) + _LEAST for each in (power / mean, shares))
        arrays = power, self.grid.hertz, np.maximum(tuning.INDEPENDENT * widths, 1)
        power, hertz, weight = (each.astype(np.float32) for each in arrays)
        expected = shares / shares.sum(0) * power.mean(0)
        data = Beams(power, np.pad(live, (0, frames - len(live))), hertz, weight, expected)  # type: ignore[arg-type]
        ring = first.state.get("ring", 0.0)
        view = _View(
            spectra,
            modes,
            mean / widths,
            ring * cells.usual if np.shape(ring)[2:] == mean.shape else None,
        )
        return Analysis((data,), view=view, before=first)

    def render(self, carry: Any, chunk: Chunk, view: Any, posterior: Posterior | None) -> Rendered:
        if not posterior:
            return unsplit(chunk, carry, self.options.residual)
        (spectra, modes, unit, ring), widths = view, self.grid.widths
        sound, x, transform = spectra.sound, spectra.coefficients, spectra.transform
        level, apart = sound.sounding * np.float64(sound.scale), self.options.residual

        def by_bin(cells: np.ndarray) -> np.ndarray:
            return np.repeat(cells[:, : len(spectra.live)], widths, axis=2)

        def mixed(matrices: np.ndarray | None, cells: np.ndarray) -> np.ndarray:
            if matrices is None:
                return cells
            left, right = np.repeat(matrices.astype(np.float32), widths, axis=0).T[:, :, None]
            return left * cells[0] + right * cells[1]

        images = None if modes is None else np.linalg.inv(modes)

        def heard(mask: np.ndarray) -> np.ndarray:
            """The beams under their masks, back in the channels."""
            gains = mask[:, : len(spectra.live)]
            if images is not None:
                paths = np.einsum("fob,fbi->boif", images, modes).astype(np.float32)[..., None, :]
                gains = paths[0] * gains[0] + paths[1] * gains[1]
            return level * x.filtered(gains, widths)

        def masks(drawn: Arrays) -> dict[str, np.ndarray]:
            rest = {"residual": (1 - drawn["output"]) * drawn["residual"]} if apart else {}
            return {"percussive": drawn["output"]} | rest

        mean = masks({name: posterior.output(name) for name in self.drawn})
        stems = {name: heard(mask) for name, mask in mean.items()}

        def vary(drawn: Arrays, rng: np.random.Generator) -> Stems:
            """A part with the share g of a Gaussian's variance V varies by g (1 - g) V."""
            g, rest, whole = drawn["output"], drawn["residual"], unit * drawn["variance"]
            y = mixed(modes, x.cells)
            cells = {"percussive": draws.gaussian(rng, by_bin(g * (1 - g) * whole), y)}
            if apart:
                own = draws.gaussian(rng, by_bin(rest * (1 - rest) * (1 - g) * whole), y)
                cells["residual"] = own - by_bin(rest) * cells["percussive"]
            waves = {}
            for name, mask in masks(drawn).items():
                moved = (cells[name] + by_bin(mask - mean[name]) * y) * spectra.live[:, None]
                waves[name] = level * draws.resynthesised(
                    transform, mixed(images, moved), len(level)
                )
            return {"harmonic": -np.sum([*waves.values()], axis=0)} | waves

        bases = None if ring is None else (self.grid.hertz, ring.sum(0) / widths)
        share = by_bin(mean["percussive"].mean(0, keepdims=True))[0]
        stems = {"harmonic": chunk.audio - sum(stems.values())} | stems
        return Rendered(stems, None, (spectra, share, bases, ()), vary)
