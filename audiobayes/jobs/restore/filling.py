"""Fill clipped, lost and marked samples, in one channel or in a pair."""

from functools import partial

import numpy as np
from scipy import ndimage

from audiobayes.dsp.runs import runs
from audiobayes.inference.recipes.restoration_filling import drawn_samples
from audiobayes.jobs.base import Fit, Steps
from audiobayes.jobs.restore import tuning
from audiobayes.jobs.restore.work import Repair, Work, deviation
from audiobayes.models.restoration import UNBOUNDED, Bounds, censored


def _fill(
    work: Work, channels: slice, free: np.ndarray, low: np.ndarray, high: np.ndarray, hop: int
) -> Steps[None]:
    if not free.any():
        return
    sound = work.sound[channels]
    bounds = (np.where(free, each.clip(-UNBOUNDED, UNBOUNDED), sound) for each in (low, high))
    data = Bounds(*map(np.float32, bounds), work.observed_frames(hop), hop)  # type: ignore[arg-type, call-arg]
    posterior = yield Fit(censored, (data,))
    vary = partial(deviation, drawn_samples, posterior)
    work.apply(Repair(channels, free, vary, anew=True), posterior.output())


def fill(work: Work, channels: slice) -> Steps[None]:
    bounds = work.low[channels], work.high[channels]
    yield from _fill(work, channels, work.free[channels], *bounds, 3 * work.third)


def fill_beside_clicks(work: Work, channels: slice) -> Steps[None]:
    """Clicks that have since been taken out misled the first filling."""
    free = work.free[channels]
    clicked = work.clicks[channels] > 0
    near = ndimage.maximum_filter1d(clicked, round(2 * tuning.REFILL_SECONDS * work.rate))
    if (near & free).any():
        # A click on a plateau may be all that put a sample there.
        low = np.where(clicked, -np.inf, work.low[channels])
        high = np.where(clicked, np.inf, work.high[channels])
        yield from _fill(work, channels, free, low, high, 3 * work.third)


def fill_long_gaps(work: Work, channels: slice) -> Steps[None]:
    """Again, in frames that are long enough to bridge them."""
    low, high = work.low[channels], work.high[channels]
    gaps = [runs(lost) for lost in np.isinf(low) & np.isinf(high)]
    for seconds, longer in tuning.LONG_GAPS:
        free = np.zeros(low.shape, bool)
        for channel, own in enumerate(gaps):
            for start, stop in own:
                free[channel, start:stop] = stop - start > seconds * work.rate
        yield from _fill(work, channels, free, low, high, 3 * work.third * longer)
