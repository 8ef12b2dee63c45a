"""The untrained preset: the model of ringing drums, and a mask that post-processes it."""

import inspect
from functools import cache
from typing import Any

import numpy as np

from audiobayes.dsp.chunks import Chunk
from audiobayes.dsp.transforms import band_sums
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.scope import Arrays
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Analysis, Preset, Rendered
from audiobayes.jobs.hpss import cues, tuning
from audiobayes.jobs.hpss.masking import masked, spectra_of, unsplit
from audiobayes.jobs.hpss.ringing import Grid, refined_share
from audiobayes.jobs.options import Options
from audiobayes.model_files import FILE_MODULE
from audiobayes.models.ringing_drums import ringing_drums


def _is_released(model: Any) -> bool:
    printed = getattr(model, "__module__", "") == FILE_MODULE
    return printed and "priors" not in inspect.signature(model).parameters


class Untrained(Preset):
    """Carries the drums' ringing, as powers, from each chunk into the start of the next."""

    model, drawn = ringing_drums, ("output", "heard")
    in_turn = True

    def __init__(self, recording: Recording, options: Options) -> None:
        super().__init__(recording, options)
        self.grid = Grid(self.rate)
        self.chunking = self.grid.chunking
        self.hertz = self.grid.hertz
        self.widths = self.grid.widths
        released = options.custom and _is_released(options.custom.function)
        self.numbers = tuning.RELEASED if released else tuning.FITTED

    def analyse(self, carry: np.ndarray | None, chunk: Chunk) -> Analysis:
        if not (spectra := spectra_of(chunk, self.grid.transform, self.rate)):
            return Analysis()
        cells = cues.measure(spectra.coefficients.read(cues.in_bands, self.widths), spectra.live)
        data, begun = self.grid.problem(cells, spectra.live, carry, self.numbers)
        return Analysis((data,), begun, (spectra, cells, cells.usual, data))

    def render(self, carry: Any, chunk: Chunk, view: Any, posterior: Posterior | None) -> Rendered:
        if not posterior:
            return unsplit(chunk, carry)
        (spectra, cells, mean, data), frames, bases = view, len(view[0].live), None
        if np.shape(ring := posterior.state.get("ring", 0.0))[2:] == mean.shape:
            carry = ring * mean
            bases = self.hertz, carry.sum(0) / self.widths
        own, heard = (posterior.output(name)[:frames] for name in self.drawn)
        share = own
        if self.options.postprocess:
            refined = refined_share(
                own, data.power[:frames] / heard, cells, self.hertz, self.numbers
            )
            share = np.where(own * (1 - own) < tuning.CERTAIN, own, refined).astype(np.float32)

        @cache
        def unit() -> np.ndarray:
            """The power of a bin, for each unit of the model's."""
            return (
                band_sums(spectra.power, self.widths)
                / np.float32(self.widths)
                / data.power[:frames]
            )

        def given(drawn: Arrays) -> tuple[np.ndarray, np.ndarray]:
            """Of two Gaussian sources with the shares g and 1 - g, each varies by g (1 - g) V."""
            more = drawn["output"][:frames] - own
            gain = np.clip(share + more, 0, 1)
            variance = gain * (1 - gain) * unit() * drawn["heard"][:frames]
            more = np.repeat(more, self.widths, axis=1) if more.any() else np.zeros(())
            return more, np.repeat(variance, self.widths, axis=1)

        return masked(chunk, spectra, np.repeat(share, self.widths, axis=1), given, carry, bases)
