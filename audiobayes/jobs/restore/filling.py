"""The stage that fills clipped, lost and marked samples."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from audiobayes.dsp.runs import runs
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.recipes.restoration_filling import drawn_samples
from audiobayes.jobs.base import Analysis
from audiobayes.jobs.restore import tuning
from audiobayes.jobs.restore.stages import Repair, Work, deviation, others_than
from audiobayes.models.restoration import UNBOUNDED, Bounds, censored


class Filling(NamedTuple):
    """Of one channel, or of a pair."""

    channels: slice
    #: Only gaps of more than so many seconds, in frames that are so many times the usual.
    gaps: tuple[float, int] = (0.0, 1)
    #: Only if clicks were found, since they misled the first filling.
    again: bool = False

    def analysis(self, work: Work) -> Analysis:
        sound, low, high = (each[self.channels] for each in (work.sound, work.low, work.high))
        free, (seconds, longer) = low < high, self.gaps
        if seconds:
            lost, free = np.isinf(low) & np.isinf(high), np.zeros_like(free)
            for channel, (start, stop) in ((n, r) for n, x in enumerate(lost) for r in runs(x)):
                free[channel, start:stop] = stop - start > seconds * work.rate
        if self.again:
            clicked = work.clicks[self.channels] > 0
            near = ndimage.maximum_filter1d(clicked, round(2 * tuning.REFILL_SECONDS * work.rate))
            if not (near & free).any():
                return Analysis()
            # A click on a plateau may be all that put a sample there.
            low, high = np.where(clicked, -np.inf, low), np.where(clicked, np.inf, high)
        if not free.any():
            return Analysis()
        hop = 3 * work.third * longer
        arrays = (np.where(free, x.clip(-UNBOUNDED, UNBOUNDED), sound) for x in (low, high))
        data = Bounds(*map(np.float32, arrays), work.live(hop), hop)  # type: ignore[arg-type, call-arg]

        def done(posterior: Posterior) -> Work:
            spread = np.where(np.isinf(low) & np.isinf(high), *tuning.FILL_SPREADS)
            vary = partial(deviation, drawn_samples, posterior, spread)
            return work.after(Repair(self.channels, free, vary, anew=True), posterior.output())

        return Analysis((data,), None, done, censored, others=others_than(censored))
