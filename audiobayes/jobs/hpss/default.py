"""The default preset: the data and the mask of the model of ringing drums."""

from functools import cache
from typing import Any

import numpy as np
from scipy.special import expit, logit

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.dsp.transforms import STFT, HannSTFT, band_sums
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.recipes.ringing_drums import start
from audiobayes.inference.scope import Arrays
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Analysis, Preset, Rendered
from audiobayes.jobs.hpss import cues, tuning
from audiobayes.jobs.hpss.masking import masked, spectra_of, unsplit
from audiobayes.jobs.options import Options
from audiobayes.models.bases import curve, triangles
from audiobayes.models.ringing_drums import FLOOR, Bands, ringing_drums


class Default(Preset):
    """Carries the drums' ringing, as powers, from each chunk into the start of the next."""

    model, drawn = ringing_drums, ("output", "heard")

    def __init__(self, recording: Recording, options: Options) -> None:
        super().__init__(recording, options)
        hop, segment = STFT.lasting(tuning.HOP_SECONDS, self.rate).hop, tuning.SEGMENT
        self.transform = HannSTFT(hop, 4 * hop)
        self.chunking = Chunking(hop, tuple(segment * n for n in tuning.CHUNK_SEGMENTS), segment)
        self.widths = cues.band_widths(2 * hop + 1)
        self.hertz = band_sums(self.transform.frequencies(self.rate), self.widths) / self.widths
        knots = np.linspace(0, segment - 1, segment // tuning.KNOT_GAP + 1)
        self.bumps = triangles(np.arange(segment), knots).T

    def analyse(self, carry: np.ndarray | None, chunk: Chunk) -> Analysis:
        if not (spectra := spectra_of(chunk, self.transform, self.rate)):
            return Analysis()
        cells = cues.measure(spectra.coefficients, spectra.live, self.widths)
        mean = cells.power[spectra.live].mean(0) + 1e-3
        data = self._data(cells, mean, spectra.live)
        begun = start(None, data, None if carry is None else carry / mean)
        return Analysis((data,), begun, (spectra, cells, mean, data))

    def _data(self, cells: cues.Cells, mean: np.ndarray, live: np.ndarray) -> Bands:
        def padded(values: np.ndarray) -> np.ndarray:
            return np.pad(values, ((0, self.chunking.padded(len(live)) - len(live)), (0, 0)))

        power = padded(live[:, None] * cells.power / mean) + FLOOR
        tonality = np.exp(padded(cells.weighed(tuning.TONALITY_CUES)))
        tonality *= curve(self.hertz, tuning.TONALITY)
        observed = padded(live[:, None])
        struck = observed * power / (1 + tonality)
        rise = np.maximum(struck - np.pad(struck, ((2, 0), (0, 0)))[:-2], 0)
        weight = curve(self.hertz, tuning.WEIGHT) * mean**tuning.WEIGHT_EXPONENT
        arrays = (np.float32(each) for each in (self.hertz, weight, tonality, rise, self.bumps))
        data = Bands(np.float32(power), observed[:, 0], *arrays)  # type: ignore[arg-type]
        # As the fit will get them, so that the start and the fit share one compiled program.
        return data._replace(hop_seconds=self.chunking.hop / self.rate)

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
            share = self._refined(own, data.power[:frames] / heard, cells)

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

    def _refined(self, share: np.ndarray, unexplained: np.ndarray, cells: cues.Cells) -> np.ndarray:
        """Post-processing. Where the model is certain, its share stands."""
        # Drums repeat and notes do not, so what the fit leaves unexplained is mostly a note.
        odds = tuning.MASK_MODEL * logit(np.clip(share, 1e-7, 1 - 1e-7))
        odds += tuning.MASK_UNEXPLAINED * np.log(unexplained)
        odds += cells.weighed(tuning.MASK_CUES)
        odds += np.log(curve(self.hertz, tuning.MASK_ODDS))
        # In a band that a tone fills all the time, the fit cannot tell it from a ringing drum.
        refined = np.minimum(expit(odds), 1 - cells.held)
        return np.where(share * (1 - share) < tuning.CERTAIN, share, refined).astype(np.float32)
