"""Fit a channel's clicks anew, against only the sound that the other of its pair leaves open."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from audiobayes.inference.recipes.restoration_clicks import drawn_clicks, local_variance
from audiobayes.jobs.base import Steps
from audiobayes.jobs.restore import tuning
from audiobayes.jobs.restore.clicks import Found, click_fit, extents, mark
from audiobayes.jobs.restore.work import Work, deviation
from audiobayes.models.frames import analysed, power_of, synthesised


def _predicted(sound: np.ndarray, partner: np.ndarray, hop: int) -> tuple[np.ndarray, float]:
    """E[sound | partner] with one gain in each bin, and the nats that it saves in a mean cell.

    gain = Σ (X Y*/v) / Σ (|Y|²/v), where v is the variance of what is left of X.
    """
    x, y = analysed(np.stack([sound, partner]), hop)
    before = variance = local_variance(x)
    for _ in range(tuning.PARTNER_ROUNDS):
        gain = (x * y.conj() / variance).sum(0) / ((power_of(y) / variance).sum(0) + 1)
        variance = local_variance(x - gain * y)
    return synthesised(gain * y, hop), float(np.log(before / variance).mean())


def refit_from_partner(work: Work, found: Found, taken: np.ndarray) -> Steps[None]:
    """Only where the other channel is whole, since its clicks would otherwise cross over."""
    other = found.channel ^ 1
    if other == len(work.sound):
        return
    pair = [found.channel, other]
    unsure = work.free[pair].any(0) | (work.clicks[other] > 0)
    places = found.places[found.kept & ~unsure[found.places].any(1)]
    if not len(places):
        return
    sound, partner = work.sound[pair].astype(np.float32)
    predicted, saved = _predicted(sound, partner, found.data.hop)
    if saved < tuning.LEAST_PARTNER_NATS:
        return

    residual = sound - predicted
    residual[places] += taken[places]
    spare = (0, len(found.data.places) - len(places)), (0, 0)
    windows: Any = {"places": np.pad(places, spare), "count": np.int32(len(places))}
    data = replace(found.data, heard=residual, **windows)
    posterior = yield click_fit(data, np.pad(taken[places], spare).astype(np.float32))

    before = found.marks[places]
    covered = extents((residual - posterior.output())[places]) | (before > 0)
    marks = np.zeros(len(sound), np.float32)
    marks[places] = covered * before.max(1, keepdims=True)
    mended = predicted + posterior.output()
    mark(work, found.channel, marks, mended, partial(deviation, drawn_clicks, posterior), True)
