"""The stages that take out clicks and pops, and then the tail that they share."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal
from scipy.special import expit

from audiobayes.dsp import impulses
from audiobayes.dsp.runs import runs
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.recipes.restoration_clicks import at_clicks, drawn_clicks
from audiobayes.jobs.base import Analysis
from audiobayes.jobs.restore import judge, tuning
from audiobayes.jobs.restore.stages import Repair, Stage, Work, deviation, others_than
from audiobayes.models.bases import local_mean, triangles
from audiobayes.models.frames import analysed, power_of
from audiobayes.models.restoration import CLICK_FLOOR, Suspects, Trails, clicked, trailed

#: The looks at a channel: for pops; at its likeliest clicks; at all; for those that were hidden by
#: larger ones; and for those that shared a window with another.
POPS, GLANCE, ALL, HIDDEN, TWINS = range(5)


class Clicks(NamedTuple):
    """One look at one channel. Each after that for pops leads to the next, if it finds a click."""

    channel: int
    look: int
    #: The starts of the windows that the look before found clicks in, those clicks, and the rest.
    starts: np.ndarray = np.zeros(0, int)
    clicks: Any = 0.0
    cleared: np.ndarray = np.zeros(0, int)

    def windows(self, work: Work, sound: np.ndarray) -> tuple[Suspects, np.ndarray, np.ndarray]:
        """The data, the clicks to start from, and the whitened squares of the sound."""
        rate, hop, known = work.rate, 2 * work.third, len(self.starts)
        longest = short = min(max(round(tuning.CLICK_SECONDS * rate), 4), tuning.CLICK_SAMPLES)
        room = len(sound) // hop * tuning.WINDOWS_A_HOP
        if self.look == POPS:
            longest = min(round(tuning.POP_SECONDS * rate), tuning.POP_SAMPLES)
            room = tuning.POP_WINDOWS
        width, lead, rest = longest + short // 2, short // 2 - short // 16 - 1, sound.copy()
        rest[self.starts[:, None] + np.arange(width)] -= self.clicks
        if self.look == POPS:
            found, white = impulses.pops(rest, short, longest), rest
        else:
            found, white = impulses.peaks(rest, rate, hop, width)
        # A chunk's own ends would pass for clicks.
        found = found[(found > lead + short) & (found < work.length - width - short)]
        if self.look == TWINS:
            beside = ndimage.maximum_filter1d(work.clicks[self.channel] > 0, width)
            found = found[beside[found] & (white[found] > tuning.TWIN_PEAK)]
        if self.look == GLANCE:
            most = round(tuning.GLANCE_RATE * work.length / rate) + 1
            found = found[np.argsort(-impulses.towering(white, found, rate))[:most]]
        found = found[np.abs(found[:, None] - lead - self.cleared).min(1, initial=width) > lead]
        starts = impulses.spaced(np.r_[self.starts, found - lead], width, len(sound))[:room]
        if len(starts) and (self.look == POPS or known):
            white = impulses.peaks(sound, rate, hop, width)[1]
        places = np.pad(starts, (0, room - len(starts)))[:, None] + np.arange(width)
        first = np.zeros(places.shape, np.float32)
        first[:known] = self.clicks
        arrays: Any = sound, work.live(hop), np.int32(places), np.int32(len(starts))
        return Suspects(*arrays, hop, longest, rate), first, white  # type: ignore[call-arg]

    def analysis(self, work: Work) -> Analysis:
        data, first, white = self.windows(work, work.sound[self.channel].astype(np.float32))
        if not data.count:
            return Analysis()
        found = (data,), at_clicks(data, first), partial(self._done, work, data, white), clicked
        return Analysis(*found, effort=tuning.CLICK_EFFORT, others=others_than(clicked))

    @staticmethod
    def read(data: Suspects, heard: np.ndarray, posterior: Posterior) -> tuple[np.ndarray, ...]:
        """Of each real window: its samples, its click, its log odds, and the judge's cues."""
        places, sound = np.asarray(data.places)[: int(data.count)], posterior.output()
        clicks = (np.asarray(data.heard) - sound)[places]
        # An edit with another prior has no odds, and leaves the verdict to the judge.
        odds = posterior.chain_means.get("log_odds", np.full((1, len(places)), 10))[
            0, : len(places)
        ]
        sounds = np.asarray(data.heard), sound**2, posterior.output("white") ** 2, heard
        return places, clicks, odds, judge.cues(places, clicks, odds, sounds, data.rate)

    def _done(self, work: Work, data: Suspects, heard: np.ndarray, posterior: Posterior) -> Work:
        (places, clicks, odds, cues), sound = self.read(data, heard, posterior), posterior.output()
        filled, chances = (work.low < work.high)[self.channel, places].any(1), expit(odds)
        if work.judged:
            earlier = len(runs(work.clicks[self.channel] > 0))
            chances = judge.chances(cues, odds, filled, work.length / work.rate, earlier)
        if not (kept := (chances > 0.5) & clicks.any(1)).any():
            return work
        if self.look in (GLANCE, ALL):
            cleared = places[(chances < tuning.CLEARED) & (self.look == ALL), 0]
            closer = Clicks(self.channel, self.look + 1, places[kept, 0], clicks[kept], cleared)
            return replace(work, stages=(closer, *work.stages))
        strong = np.abs(clicks) > tuning.CLICK_EDGE * np.abs(clicks).max(1, keepdims=True)
        strong = (strong.cumsum(1) > 0) & (strong[:, ::-1].cumsum(1)[:, ::-1] > 0) & kept[:, None]
        own = np.zeros(len(sound), np.float32)
        own[places] = strong * chances[:, None]
        vary = partial(deviation, drawn_clicks, posterior, tuning.CLICK_SPREAD)
        after = _marked(work, self.channel, own, sound, vary)
        further: list[Stage] = [Clicks(self.channel, TWINS)] * (self.look == HIDDEN)
        if self.look == HIDDEN and kept.sum() >= tuning.FEWEST_FOR_TAIL:
            further.append(Tail(self.channel, (work.sound - after.sound)[self.channel], own))
        return replace(after, stages=(*further, *after.stages))


def _marked(work: Work, channel: int, chances: np.ndarray, sound: np.ndarray, vary: Any) -> Work:
    """With the sound of one channel wherever a click has a chance."""
    marks, repair = work.clicks.copy(), Repair(slice(channel, channel + 1), chances[None] > 0, vary)
    marks[channel] = np.maximum(marks[channel], chances)
    return replace(work.after(repair, sound[None]), clicks=marks)


class Tail(NamedTuple):
    channel: int
    #: (samples,) each: the clicks that were taken out, and their chances.
    clicks: np.ndarray
    chances: np.ndarray

    def analysis(self, work: Work) -> Analysis:
        knots, hop = np.multiply(tuning.TAIL_KNOTS, work.rate), 2 * work.third
        shapes = triangles(np.arange(max(int(knots[-1]), 1)), knots)[1:-1]
        shapes /= np.maximum(shapes.sum(1, keepdims=True), 1)
        tails = signal.oaconvolve(self.clicks[None], shapes, axes=1)[:, : len(self.clicks)]
        sound = work.sound[self.channel].astype(np.float32)
        variance = local_mean(power_of(analysed(sound, hop))) + np.float32(CLICK_FLOOR)
        data = Trails(sound, work.live(hop), variance, np.float32(tails), hop)  # type: ignore[arg-type]

        def done(posterior: Posterior) -> Work:
            if posterior.output("log_gain") < tuning.LEAST_TAIL_GAIN:
                return work
            reach = shapes.shape[1]
            later = ndimage.maximum_filter1d(self.chances, reach, origin=(reach - 1) // 2)
            later *= (work.low == work.high)[self.channel]
            taken, own = sound - posterior.output(), ndimage.label(later)[0]

            def vary(seed: int) -> np.ndarray:
                """One click's own tail differs from the shared one by about its size."""
                return taken[None] * np.random.default_rng(seed).normal(size=own.max() + 1)[own]

            return _marked(work, self.channel, later, posterior.output(), vary)

        return Analysis(
            (data,), None, done, trailed, effort=tuning.TAIL_EFFORT, others=others_than(trailed)
        )
