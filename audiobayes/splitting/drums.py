"""The default preset: the data, start and mask of the model of ringing drums.

Its constants were fitted together with the model's; docs/benchmarks.md says how.
"""

import numpy as np
from scipy.special import expit, logit

from audiobayes.chunks import Chunking
from audiobayes.fitting import Fit, Setup, fit_chunk
from audiobayes.inference.ringing_drums import RECIPE
from audiobayes.models.bases import curve, triangles
from audiobayes.models.ringing_drums import DRUMS, FLOOR, NOTES, RING_LAGS, Bands
from audiobayes.options import Run
from audiobayes.splitting import cues
from audiobayes.splitting.presets import Preset
from audiobayes.transforms import STFT, HannSTFT, band_sums

_HOP_SECONDS = 0.0234
#: In frames: a segment, the gap between the knots of a note's gain, and their reach at the start.
_SEGMENT, _KNOT_GAP, _FIRST_REACH = 128, 4, 32
CHUNK_SEGMENTS = 2, 4, 6, 8
_START = Run("default", "map", 1, RECIPE.start_iterations, 0)
#: The weights of the cues in the log of the tonality, and in the log odds of the mask.
_TONALITY_CUES = np.array([0.22, -0.36, 0.22, 0.21, 0.42, 0.18], np.float32)
_MASK_CUES = np.array([-0.29, 0.8, -0.2, 0.05, -0.08, 0.26], np.float32)


class RingingDrums(Preset):
    """Carries the drums' spectra from each chunk into the start of the next."""

    def __init__(self, rate: int) -> None:
        hop = STFT.lasting(_HOP_SECONDS, rate).hop
        self.transform = HannSTFT(hop, 4 * hop)
        self.chunking = Chunking(hop, tuple(_SEGMENT * n for n in CHUNK_SEGMENTS), _SEGMENT)
        self.widths = cues.band_widths(2 * hop + 1)
        self.hertz = band_sums(self.transform.frequencies(rate), self.widths) / self.widths
        knots = np.arange(_SEGMENT // _KNOT_GAP + 1)
        self.bumps = triangles(np.arange(_SEGMENT), knots / knots[-1] * (_SEGMENT - 1)).T
        blur = np.maximum(1 - np.abs(knots[:, None] - knots) * _KNOT_GAP / _FIRST_REACH, 0)
        self.blur = blur / blur.sum(1, keepdims=True)
        #: The last chunk's `ring`, and the band powers that it is relative to.
        self.carried: tuple[np.ndarray, np.ndarray] | None = None

    def percussive(
        self, coefficients: np.ndarray, live: np.ndarray, fit: Fit, rng: np.random.Generator
    ) -> np.ndarray:
        cells, frames = cues.measure(coefficients, live, self.widths), len(live)
        mean = cells.power[live].mean(0) + 1e-3
        data = self._data(cells, mean, live)
        fitted = fit(Setup(RECIPE, (data,), self._start(data, mean)))
        if (ring := fitted.values.get("ring")) is not None and ring.ndim == 3:
            self.carried, self.shared = (ring, mean), ring.sum(0) * mean / self.widths
        share, heard = (fitted.mean[name][:frames] for name in ("share", "heard"))
        # Drums repeat and notes do not, so what the fit leaves unexplained is mostly a note.
        odds = 0.86 * logit(np.clip(share, 1e-7, 1 - 1e-7)) - 0.63 * np.log(
            data.power[:frames] / heard
        )
        odds += np.tensordot(_MASK_CUES, cells.cues, 1)
        odds += np.log(curve(self.hertz, [1.3, 0.93, 0.71, 0.38, 1.8]))
        # In a band that a tone fills all the time, the fit cannot tell it from a ringing drum.
        share = np.minimum(expit(odds), 1 - cells.held)
        return np.repeat(share.astype(np.float32), self.widths, axis=1)

    def _data(self, cells: cues.Cells, mean: np.ndarray, live: np.ndarray) -> Bands:
        def padded(values: np.ndarray) -> np.ndarray:
            return np.pad(values, ((0, self.chunking.padded(len(live)) - len(live)), (0, 0)))

        power = padded(live[:, None] * cells.power / mean) + FLOOR
        tonality = np.exp(padded(np.tensordot(_TONALITY_CUES, cells.cues, 1)))
        tonality *= curve(self.hertz, [0.34, 0.56, 0.92, 0.86, 0.33])
        observed = padded(live[:, None])
        struck = observed * power / (1 + tonality)
        rise = np.maximum(struck - np.pad(struck, ((2, 0), (0, 0)))[:-2], 0)
        weight = curve(self.hertz, [0.94, 5.0, 1.1, 2.1, 8.4]) * mean**0.34
        arrays = (np.float32(each) for each in (self.hertz, weight, tonality, rise, self.bumps))
        return Bands(np.float32(power), observed[:, 0], *arrays)  # type: ignore[arg-type]

    def _start(self, data: Bands, mean: np.ndarray) -> dict[str, np.ndarray]:
        """Read from the recording, so no seed can spoil it. Then a fit in which notes barely move.

        That first fit leaves all quick changes to the drums, which learn their spectra from them.
        """
        power, tonality, rise = map(np.asarray, (data.power, data.tonality, data.rise))
        octaves, knots = np.log2(1 + self.hertz / 20), len(self.blur)
        registers = triangles(octaves, np.linspace(2.2, 8.2, DRUMS))
        onsets = rise @ registers.T
        ring = np.multiply.outer([0.029, 0.052, 0.02, 0.013, 0.03], registers + 1)
        if self.carried and self.carried[0].shape == (len(RING_LAGS) - 1, DRUMS, len(mean)):
            ring = np.sqrt(ring * self.carried[0] * self.carried[1] / mean)
        # Each note starts as the tonal sound of its own moment of the segment.
        moments = triangles(np.arange(knots), np.linspace(0, knots - 1, NOTES)).T + 0.26
        active = self.bumps @ moments
        tonal = (power * tonality / (1 + tonality)).reshape(-1, _SEGMENT, len(mean))
        start = {
            "hits": onsets / (onsets.sum(0) / np.sum(data.live) + 1e-9) + 0.07,
            "attack": 0.075
            * (triangles(np.arange(0, 10.5, 0.5), np.linspace(2.2, 8.2, DRUMS)) + 1),
            "ring": ring,
            "notes": ((active / active.sum(0)).T @ tonal + 0.01) / NOTES,
            "gains": np.broadcast_to(moments / moments.mean(), (len(tonal), knots, NOTES)),
        }
        slow = data._replace(bumps=np.float32(self.bumps @ self.blur))  # type: ignore[arg-type]
        setup = Setup(RECIPE, (slow,), {site: np.float32(each) for site, each in start.items()})  # type: ignore[misc]
        values = fit_chunk(setup, _START, 0).values
        return values | {"gains": self.blur.astype(np.float32) @ values["gains"]}
