"""The stages that take out clicks and pops, then their shared tail, and then use stereo."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal
from scipy.special import expit

from audiobayes.dsp import impulses
from audiobayes.dsp.runs import runs
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.recipes.restoration_clicks import at_clicks, drawn_clicks, local_variance
from audiobayes.jobs.base import Analysis
from audiobayes.jobs.restore import judge, tuning
from audiobayes.jobs.restore.stages import Repair, Stage, Work, deviation, others_than
from audiobayes.models.bases import triangles
from audiobayes.models.frames import analysed, power_of, synthesised
from audiobayes.models.restoration import Suspects, Trails, clicked, trailed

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
        return _fit(data, first, partial(self._done, work, data, white))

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
        own = np.zeros(len(sound), np.float32)
        own[places] = _extents(clicks) * (kept * chances)[:, None]
        after = _marked(work, self.channel, own, sound, _varying(posterior))
        further: list[Stage] = [Clicks(self.channel, TWINS)] * (self.look == HIDDEN)
        taken = (work.sound - after.sound)[self.channel]
        if self.look == HIDDEN and kept.sum() >= tuning.FEWEST_FOR_TAIL:
            further.append(Tail(self.channel, taken, own))
        last = Partnered(self.channel, data, places[kept], taken[places[kept]], own)
        return replace(after, stages=(*further, *after.stages, last))


def _fit(data: Suspects, clicks: np.ndarray, done: Callable[[Posterior], Work]) -> Analysis:
    """Of the windows in `data`, starting from these clicks."""
    found = (data,), at_clicks(data, clicks), done, clicked
    return Analysis(*found, effort=tuning.CLICK_EFFORT, others=others_than(clicked))


def _varying(posterior: Posterior) -> Callable[[int], np.ndarray]:
    return partial(deviation, drawn_clicks, posterior, tuning.CLICK_SPREAD)


def _extents(clicks: np.ndarray) -> np.ndarray:
    """(windows, width): True from each click's first strong sample to its last."""
    strong = np.abs(clicks) > tuning.CLICK_EDGE * np.abs(clicks).max(1, keepdims=True)
    return (strong.cumsum(1) > 0) & (strong[:, ::-1].cumsum(1)[:, ::-1] > 0)


def _marked(
    work: Work, channel: int, chances: np.ndarray, sound: np.ndarray, vary: Any, anew: bool = False
) -> Work:
    """With the sound of one channel wherever a click has a chance."""
    repair = Repair(slice(channel, channel + 1), chances[None] > 0, vary, anew)
    marks = work.clicks.copy()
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
        variance = local_variance(analysed(sound, hop))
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


def _foretold(sound: np.ndarray, partner: np.ndarray, hop: int) -> tuple[np.ndarray, float]:
    """E[sound | partner] with one gain in each bin, and the nats that it saves in a mean cell.

    gain = Σ (X Y*/v) / Σ (|Y|²/v), where v is the variance of what is left of X.
    """
    x, y = analysed(np.stack([sound, partner]), hop)
    before = variance = local_variance(x)
    for _ in range(tuning.PARTNER_ROUNDS):
        gain = (x * y.conj() / variance).sum(0) / ((power_of(y) / variance).sum(0) + 1)
        variance = local_variance(x - gain * y)
    return synthesised(gain * y, hop), float(np.log(before / variance).mean())


class Partnered(NamedTuple):
    """Clicks of one channel anew, against only the sound that the other of its pair leaves open.

    It comes last, and only where the other is whole, whose clicks would otherwise cross over.
    """

    channel: int
    #: Of the look that found them; its (clicks, width) samples and values; and (samples,) chances.
    data: Suspects
    places: np.ndarray
    clicks: np.ndarray
    chances: np.ndarray

    def analysis(self, work: Work) -> Analysis:
        other = self.channel ^ 1
        if other == len(work.sound):
            return Analysis()
        pair = [self.channel, other]
        unsure = (work.low < work.high)[pair].any(0) | (work.clicks[other] > 0)
        if not (whole := ~unsure[self.places].any(1)).any():
            return Analysis()
        (sound, partner), places = work.sound[pair].astype(np.float32), self.places[whole]
        foretold, saved = _foretold(sound, partner, self.data.hop)
        if saved < tuning.LEAST_PARTNER_NATS:
            return Analysis()
        heard, spare = sound - foretold, ((0, len(self.data.places) - len(places)), (0, 0))
        heard[places] += self.clicks[whole]
        windows: Any = {"places": np.pad(places, spare), "count": np.int32(len(places))}
        data = replace(self.data, heard=heard, **windows)

        def done(posterior: Posterior) -> Work:
            own, before = np.zeros_like(self.chances), self.chances[places]
            extents = _extents((heard - posterior.output())[places]) | (before > 0)
            own[places] = extents * before.max(1, keepdims=True)
            mended = foretold + posterior.output()
            return _marked(work, self.channel, own, mended, _varying(posterior), anew=True)

        return _fit(data, np.pad(self.clicks[whole], spare).astype(np.float32), done)
