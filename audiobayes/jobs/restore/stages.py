"""The fits that mend one chunk. Each starts from the sound that the one before has left."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from scipy.special import expit

from audiobayes.dsp import impulses
from audiobayes.dsp.plateaus import runs
from audiobayes.inference.compiling.programs import cached_export
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.recipes.restoration_clicks import at_clicks, drawn_clicks
from audiobayes.inference.recipes.restoration_filling import drawn_samples
from audiobayes.jobs.base import Analysis
from audiobayes.jobs.restore import judge, tuning
from audiobayes.models.frames import OVERLAP
from audiobayes.models.restoration import UNBOUNDED, Bounds, Suspects, censored, clicked


class Repair(NamedTuple):
    channels: slice
    #: (those channels, samples): where it acted, and a draw's deviation from it for a seed.
    touched: np.ndarray
    deviation: Callable[[int], np.ndarray]


@dataclass(frozen=True)
class Work:
    """A chunk less its mean, scaled and padded. Arrays are (channels, samples)."""

    rate: int
    #: A third of the filling's hop, and the samples before the padding.
    third: int
    length: int
    sound: np.ndarray
    #: The bounds on each sample. They count only where they differ.
    low: np.ndarray
    high: np.ndarray
    #: The probability of the click that was taken from a sample, or 0.
    clicks: np.ndarray
    #: Whether the judge has a say.
    judged: bool
    repairs: tuple[Repair, ...] = ()
    #: The stages to come.
    stages: tuple["Stage", ...] = ()

    def live(self, hop: int) -> np.ndarray:
        frames = np.arange(self.sound.shape[1] // hop + OVERLAP - 1)
        return (frames - OVERLAP + 1) * hop < self.length

    def after(self, repair: Repair, sound: np.ndarray) -> "Work":
        mended = self.sound.copy()
        mended[repair.channels] = np.where(repair.touched, sound, mended[repair.channels])
        return replace(self, sound=mended, repairs=(*self.repairs, repair))


class Stage(Protocol):
    def analysis(self, work: Work) -> Analysis:
        """With no data if there is nothing to do. Its view is a function from posterior to work."""


def _deviation(draw: Any, posterior: Posterior, spread: float, seed: int) -> np.ndarray:
    model, (data,) = posterior.plan.model, posterior.data
    name = posterior.recipe.name("a draw") if model is posterior.recipe.model else ""

    def drawn(seed: int, data: Any, values: Mapping[str, Any]) -> Any:
        return draw(model, jax.random.key(seed), data, values)

    found = np.asarray(cached_export(name, drawn, seed, data, posterior.state))
    return spread * np.atleast_2d(found - posterior.output())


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
            if not clicked.any():
                return Analysis()
            # A click on a plateau may be all that put a sample there.
            low, high = np.where(clicked, -np.inf, low), np.where(clicked, np.inf, high)
        if not free.any():
            return Analysis()
        hop, arrays = (
            3 * work.third * longer,
            (np.where(free, x.clip(-UNBOUNDED, UNBOUNDED), sound) for x in (low, high)),
        )
        data = Bounds(*map(np.float32, arrays), work.live(hop), hop)  # type: ignore[arg-type, call-arg]

        def done(posterior: Posterior) -> Work:
            vary = partial(_deviation, drawn_samples, posterior, tuning.FILL_SPREAD)
            return work.after(Repair(self.channels, free, vary), posterior.output())

        return Analysis((data,), None, done, censored, others=("clicks", "v"))


class Clicks(NamedTuple):
    """Of one channel. Large clicks hide small ones, so if any are found it looks again."""

    channel: int
    #: Whether it looks for pops, which are longer and rarer.
    pops: bool = False
    #: From the first look: the starts of its windows, and their clicks.
    known: tuple[np.ndarray, np.ndarray] | None = None

    def windows(self, work: Work, sound: np.ndarray) -> tuple[Suspects, np.ndarray, np.ndarray]:
        """The data, the clicks to start from, and the whitened squares of the sound."""
        rate, hop = work.rate, 2 * work.third
        longest = short = min(max(round(tuning.CLICK_SECONDS * rate), 4), tuning.CLICK_SAMPLES)
        room = len(sound) // hop * tuning.WINDOWS_A_HOP
        if self.pops:
            longest, room = (
                min(round(tuning.POP_SECONDS * rate), tuning.POP_SAMPLES),
                tuning.POP_WINDOWS,
            )
        lead, (starts, clicks) = short // 2, self.known or (np.zeros(0, int), 0)
        width, rest = longest + lead, sound.copy()
        rest[starts[:, None] + np.arange(width)] -= clicks
        if self.pops:
            found, white = impulses.pops(rest, rate, hop, short, longest), rest
        else:
            found, white = impulses.peaks(rest, rate, hop, width)
        # A click begins a little before its peak. A chunk's own ends would pass for clicks.
        found = found - lead + lead // 8 + 1
        found = found[(found > short) & (found < work.length - width - short)]
        starts = impulses.spaced(np.r_[starts, found], width, len(sound))[:room]
        if len(starts) and (self.pops or self.known):
            white = impulses.peaks(sound, rate, hop, width)[1]
        places = np.pad(starts, (0, room - len(starts)))[:, None] + np.arange(width)
        first = np.zeros(places.shape, np.float32)
        first[: len(self.known[0]) if self.known else 0] = clicks
        arrays: Any = sound, work.live(hop), np.int32(places), np.int32(len(starts))
        return Suspects(*arrays, hop, longest, rate), first, white  # type: ignore[call-arg]

    def analysis(self, work: Work) -> Analysis:
        data, first, white = self.windows(work, work.sound[self.channel].astype(np.float32))
        if not data.count:
            return Analysis()
        done, others = (
            partial(self._done, work, data, white),
            ("samples", "pan", "activations", "bases"),
        )
        effort = tuning.CLICK_EFFORT * (2 if self.pops else 1)
        return Analysis(
            (data,), at_clicks(data, first), done, clicked, effort=effort, others=others
        )

    @staticmethod
    def read(data: Suspects, heard: np.ndarray, posterior: Posterior) -> tuple[np.ndarray, ...]:
        """Of each real window: its samples, its click, its log odds, and the judge's cues."""
        places, sound = np.asarray(data.places)[: int(data.count)], posterior.output()
        clicks = (np.asarray(data.heard) - sound)[places]
        # Under an edited prior with no odds, a click is as sure as it is far from zero.
        odds = posterior.chain_means.get("log_odds", [(clicks**2).sum(1) * 1e3 - 5])[0][
            : len(places)
        ]
        sounds = sound**2, posterior.output("white") ** 2, heard
        return places, clicks, odds, judge.cues(places, clicks, odds, sounds, data.rate)

    def _done(self, work: Work, data: Suspects, heard: np.ndarray, posterior: Posterior) -> Work:
        (places, clicks, odds, cues), sound = self.read(data, heard, posterior), posterior.output()
        chances = judge.chances(cues, odds, work.length / work.rate) if work.judged else expit(odds)
        if not (kept := (chances > 0.5) & clicks.any(1)).any():
            return work
        if not (self.pops or self.known):
            again = self._replace(known=(places[kept, 0], clicks[kept]))
            return replace(work, stages=(again, *work.stages))
        strong = np.abs(clicks) > tuning.CLICK_EDGE * np.abs(clicks).max(1, keepdims=True)
        strong = (strong.cumsum(1) > 0) & (strong[:, ::-1].cumsum(1)[:, ::-1] > 0) & kept[:, None]
        own, marks = np.zeros(len(sound), np.float32), work.clicks.copy()
        own[places] = strong * chances[:, None]
        marks[self.channel] = np.maximum(marks[self.channel], own)
        vary = partial(_deviation, drawn_clicks, posterior, tuning.CLICK_SPREAD)
        repair = Repair(slice(self.channel, self.channel + 1), own[None] > 0, vary)
        return replace(work.after(repair, sound[None]), clicks=marks)
