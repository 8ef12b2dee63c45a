"""The one preset of `restore`: bound each sample, fill, take out clicks, and fill again."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from audiobayes.dsp.chunks import Chunk, Chunking, Stems
from audiobayes.dsp.gaps import dropouts
from audiobayes.dsp.plateaus import plateaus
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.scope import Model
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Analysis, Preset, Rendered
from audiobayes.jobs.restore import tuning
from audiobayes.jobs.restore.clicks import GLANCE, POPS, Clicks
from audiobayes.jobs.restore.filling import Filling
from audiobayes.jobs.restore.options import RestoreOptions
from audiobayes.jobs.restore.stages import Stage, Work
from audiobayes.models.restoration import censored, restoration


class Mended(NamedTuple):
    """A chunk's facts."""

    restored: np.ndarray
    #: For each kind of damage, (channels, samples): its probability where it was repaired, or 0.
    marks: dict[str, np.ndarray]
    #: From a generator, how a draw deviates.
    deviation: Any


class _View(NamedTuple):
    work: Work
    #: The input is `offset + scale * work.sound`.
    offset: np.ndarray
    scale: float
    marks: dict[str, np.ndarray]
    #: From the posterior of the fit that is under way to the work after it.
    done: Any = None


class Default(Preset):
    model, drawn = censored, ()

    def __init__(self, recording: Recording, options: RestoreOptions) -> None:
        options.check_against(recording)
        super().__init__(recording, options)
        self.third = fft.next_fast_len(round(tuning.THIRD_HOP_SECONDS * self.rate), real=True)
        overlap = tuning.SPAN_OVERLAP_FRAMES if options.span else tuning.OVERLAP_FRAMES
        self.chunking = Chunking(3 * self.third, tuning.CHUNK_FRAMES, overlap)

    @classmethod
    def printed(cls, options: RestoreOptions) -> Model:
        return restoration

    def _bounds(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The least and the most that each sample can be, and the marks of why."""
        audio, repair = chunk.audio, self.options.repair
        low, high, first = audio.copy(), audio.copy(), chunk.first_frame * self.chunking.hop
        marks = {kind: np.zeros(audio.shape, bool) for kind in ("clipping", "dropout", "span")}
        for channel, y in enumerate(audio / np.abs(audio).max()):
            cut = np.zeros(len(y), bool)
            for sign, (level, margin) in plateaus(y).items():
                own = sign * y >= level - margin if margin else sign * y == level
                cut |= own
                if "clipping" in repair:
                    inner, outer = (low[channel], high[channel])[::sign]
                    inner[own] *= np.minimum(level / np.abs(y[own]), 1)
                    outer[own], marks["clipping"][channel, own] = sign * np.inf, True
            if "dropouts" in repair:
                marks["dropout"][channel] = dropouts(y, self.rate, cut)
        for span in self.options.span:
            start, stop = (max(round(edge * self.rate) - first, 0) for edge in span)
            marks["span"][:, start:stop] = True
        lost = marks["dropout"] | marks["span"]
        low[lost], high[lost] = -np.inf, np.inf
        return low, high, marks

    def stages(self, channels: int) -> Iterator[Stage]:
        for first in range(0, channels, 2):
            pair = slice(first, first + 2)
            yield Filling(pair)
            if "clicks" in self.options.repair:
                yield from (
                    Clicks(n, look) for n in range(channels)[pair] for look in (POPS, GLANCE)
                )
                yield Filling(pair, again=True)
            yield from (Filling(pair, gaps) for gaps in tuning.LONG_GAPS)

    def analyse(self, carry: None, chunk: Chunk) -> Analysis:
        audio, length, hop = chunk.audio, chunk.audio.shape[1], self.chunking.hop
        if length < tuning.FEWEST_SECONDS * self.rate or not np.ptp(audio, axis=1).any():
            return Analysis()
        low, high, marks = self._bounds(chunk)
        # What is lost, such as a cough, must not set the level.
        known = np.ma.masked_array(
            audio / (peak := np.abs(audio).max()), np.isinf(low) & np.isinf(high)
        )
        offset = known.mean(1, keepdims=True).filled(0) * peak
        scale = peak * max(float(np.ma.filled(known.std(1), 0).max()), 1e-6)
        extra = self.chunking.padded(-(-length // hop)) * hop - length
        sound, low, high = (
            np.pad((x - offset) / scale, ((0, 0), (0, extra))) for x in (audio, low, high)
        )
        arrays = sound, low, high, np.zeros(sound.shape, np.float32)
        work = Work(self.rate, self.third, length, *arrays, self.options.postprocess)
        return self._next(
            _View(replace(work, stages=(*self.stages(len(audio)),)), offset, scale, marks)
        )

    def _next(self, view: _View) -> Analysis:
        """The next stage that has something to fit."""
        work = view.work
        while work.stages:
            stage, work = work.stages[0], replace(work, stages=work.stages[1:])
            if (found := stage.analysis(work)).data:
                return found._replace(view=view._replace(work=work, done=found.view))
        return Analysis(view=view._replace(work=work, done=None))

    def further(self, view: _View, posterior: Posterior) -> Analysis:
        return self._next(view._replace(work=view.done(posterior)))

    def render(self, carry: None, chunk: Chunk, view: Any, posterior: Posterior | None) -> Rendered:
        if not (view and view.work.repairs):
            return Rendered({"restored": chunk.audio})
        work, length = view.work, view.work.length
        marks = view.marks | {"click": work.clicks[:, :length]}
        mended = view.offset + view.scale * work.sound[:, :length]
        restored = np.where(sum(marks.values()) > 0, mended, chunk.audio)
        deviation = partial(_deviation, work, view.scale)

        def vary(drawn: Any, rng: np.random.Generator) -> Stems:
            return {"restored": deviation(rng)}

        return Rendered({"restored": restored}, None, Mended(restored, marks, deviation), vary)


def _deviation(work: Work, scale: float, rng: np.random.Generator) -> np.ndarray:
    """The repairs of a sample vary independently, back to the last that did it anew."""
    found, untouched = np.zeros(work.sound.shape), np.ones(work.sound.shape, bool)
    for channels, touched, deviation, anew in reversed(work.repairs):
        if (own := touched & untouched[channels]).any():
            found[channels] += own * deviation(int(rng.integers(2**31)))
            untouched[channels] &= ~(own & anew)
    free = (work.low < work.high) & (work.clicks == 0)
    found = np.where(free, np.clip(work.sound + found, work.low, work.high) - work.sound, found)
    return scale * found[:, : work.length]
