"""The data and the mask of the model of ringing drums. Given JAX's arrays, both have gradients."""

from typing import Any

import numpy as np
from scipy.special import expit

from audiobayes.dsp.chunks import Chunking
from audiobayes.dsp.transforms import STFT, HannSTFT, band_sums
from audiobayes.inference.recipes.ringing_drums import settled
from audiobayes.jobs.hpss import tuning
from audiobayes.jobs.hpss.cues import Cells, band_widths
from audiobayes.jobs.hpss.tuning import Numbers
from audiobayes.models.bases import curve, library_of, triangles
from audiobayes.models.ringing_drums import FLOOR, Bands


def _weighed(cells: Cells, weights: Any) -> Any:
    xp = library_of(cells.cues)
    return xp.tensordot(xp.asarray(weights, np.float32), cells.cues, 1)


class Grid:
    """The frames, the bands and the chunks at one sample rate."""

    def __init__(self, rate: int) -> None:
        hop, segment = STFT.lasting(tuning.HOP_SECONDS, rate).hop, tuning.SEGMENT
        self.transform, self.hop_seconds = HannSTFT(hop, 4 * hop), hop / rate
        self.chunking = Chunking(hop, tuple(segment * n for n in tuning.CHUNK_SEGMENTS), segment)
        self.widths = band_widths(2 * hop + 1)
        self.hertz = band_sums(self.transform.frequencies(rate), self.widths) / self.widths
        knots = np.linspace(0, segment - 1, segment // tuning.KNOT_GAP + 1)
        self.bumps = triangles(np.arange(segment), knots).T

    def data(self, cells: Cells, live: Any, numbers: Numbers) -> Bands:
        xp, extra = library_of(cells.power), self.chunking.padded(len(live)) - len(live)

        def padded(values: Any) -> Any:
            return xp.pad(values, ((0, extra), (0, 0)))

        hertz, observed = xp.asarray(self.hertz), padded(live[:, None])
        power = padded(live[:, None] * cells.power / cells.usual) + FLOOR
        tonality = xp.exp(padded(_weighed(cells, numbers.tonality_cues)))
        tonality *= curve(hertz, numbers.tonality)
        struck = observed * power / (1 + tonality)
        rise = xp.maximum(struck - xp.pad(struck, ((2, 0), (0, 0)))[:-2], 0)
        weight = curve(hertz, numbers.weight) * cells.usual**numbers.weight_exponent
        arrays = power, hertz, weight, tonality, rise, xp.asarray(self.bumps)
        power, hertz, weight, tonality, rise, bumps = (each.astype(np.float32) for each in arrays)
        # With the hop, as a job's fit gets them, so that it and the start share one program.
        return Bands(
            power, observed[:, 0], hertz, weight, tonality, rise, bumps, None, self.hop_seconds
        )

    def problem(
        self, cells: Cells, live: np.ndarray, ring: Any, numbers: Numbers = tuning.FITTED
    ) -> tuple[Bands, Any]:
        """The data and the start. `ring` is the ringing of the chunk before as powers, or None."""
        data = self.data(cells, live, numbers)
        return data, settled((data,), numbers.start, None if ring is None else ring / cells.usual)


def mask_odds(share: Any, unexplained: Any, cells: Cells, hertz: Any, numbers: Numbers) -> Any:
    """Drums repeat and notes do not, so what the fit leaves unexplained is mostly a note."""
    xp = library_of(share)
    share = xp.clip(share, 1e-7, 1 - 1e-7)
    odds = numbers.mask_model * xp.log(share / (1 - share)) + _weighed(cells, numbers.mask_cues)
    odds += numbers.mask_unexplained * xp.log(unexplained)
    return odds + xp.log(curve(hertz, numbers.mask_odds))


def refined_share(share: Any, unexplained: Any, cells: Cells, hertz: Any, numbers: Numbers) -> Any:
    """In a band that a tone fills all the time, the fit cannot tell it from a ringing drum."""
    return np.minimum(expit(mask_odds(share, unexplained, cells, hertz, numbers)), 1 - cells.held)
