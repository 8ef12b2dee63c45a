"""What the presets of `separate` share: the survey, and from images to stems that add up."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from audiobayes.dsp.alignment import lags_of
from audiobayes.dsp.channels import Channels
from audiobayes.dsp.chunks import Chunk, Stems
from audiobayes.dsp.silence import Sound
from audiobayes.dsp.transforms import Transform
from audiobayes.inference.posterior import Posterior
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Analysis, Preset, Rendered
from audiobayes.jobs.separate.directions import Responses
from audiobayes.jobs.separate.options import SeparateOptions
from audiobayes.jobs.separate.survey import Survey, excerpts, separable, survey


class Separated(NamedTuple):
    #: (sources, used microphones, samples), in the order of the stems. What they lack is the rest.
    images: np.ndarray
    #: None without positions.
    responses: Responses | None
    carry: Any
    #: As `Rendered.vary`, for the images.
    vary: Any = None


def _heard_at(
    channel: int, audio: np.ndarray, images: np.ndarray, sound: Sound, channels: Channels
) -> np.ndarray | float:
    """The sources in a channel's `audio`. A dead one has none, and a copy has its original's."""
    twin = channels.copies.get(channel, channel)
    if twin not in channels.used:
        return 0.0
    mix = sound.audio[channels.used.index(twin)]
    gain = sound.scale if twin == channel else mix @ audio / (mix @ mix + 1e-20)
    return images[:, channels.used.index(twin)] * np.float64(gain)


class ArrayPreset(Preset):
    transform: Transform
    #: Whether it aligns channels that started apart; and then the samples that all of them have.
    aligns, common = False, (0, math.inf)

    def __init__(self, recording: Recording, options: SeparateOptions) -> None:
        options.check_against(recording)
        super().__init__(recording, options)
        asked = options.microphone - 1
        if self.aligns and (lags := lags_of(recording, options.explained_seconds)).any():
            self.lags, self.keeps_clocks = lags - lags[asked], options.reference == "all"
            # Only where all recorders run can anything be separated.
            self.common = max(0, -self.lags.min()), recording.samples - max(0, self.lags.max())
            recording = recording.advanced(self.lags).within(*self.common)
        audio, aligned = excerpts(recording), self.lags is not None
        self.survey = None if audio is None else survey(audio, self.rate, options, aligned)
        self.count = options.sources or (self.survey.counted if self.survey else 1)
        #: The channels at which the sources are heard.
        self.references = list(range(recording.channels)) if options.reference == "all" else [asked]
        if options.reference != "all" and self.survey and asked in self.survey.channels.dead:
            self.references = self.survey.channels.used[:1]

    @abstractmethod
    def analyse_sound(self, chunk: Chunk, audio: np.ndarray, found: Survey) -> Analysis:
        """`audio` is the working microphones, levelled."""

    @abstractmethod
    def separated(self, carry: Any, chunk: Chunk, view: Any, posterior: Any) -> Separated: ...

    def analyse(self, carry: Any, chunk: Chunk) -> Analysis:
        found = self.survey
        if not (found and len(found.delays)):
            return Analysis()
        times = chunk.first_frame * self.chunking.hop + np.arange(chunk.audio.shape[1])
        common = (self.common[0] <= times) & (times < self.common[1])
        if not (sound := separable(chunk.audio[found.channels.used] * common, self.rate)):
            return Analysis()
        analysis = self.analyse_sound(chunk, sound.audio, found)
        return analysis._replace(view=(sound, found, analysis.view))

    def render(self, carry: Any, chunk: Chunk, view: Any, posterior: Posterior | None) -> Rendered:
        heard, facts, vary = chunk.audio[self.references], None, None
        sources, shares = np.zeros((self.count, *heard.shape)), np.eye(self.count)[0]
        if view:
            sound, found, own = view
            images, responses, carry, varied = self.separated(carry, chunk, own, posterior)
            images = images * sound.sounding
            energies = (images.astype(float) ** 2).sum((1, 2)) + 1e-30
            shares = energies / energies.sum()
            facts = (images[:, 0], energies, sound.scale, responses)
            for place, channel in enumerate(self.references):
                sources[:, place] = _heard_at(channel, heard[place], images, sound, found.channels)
            vary = varied and partial(self._deviation, heard, sound, found.channels, varied)
        return Rendered(self._stems(sources, heard, shares), carry, facts, vary)

    def _stems(self, sources: np.ndarray, whole: Any, shares: np.ndarray) -> Stems:
        """What the sources lack of the `whole` is the residual, or else is shared out."""
        rest, residual = whole - sources.sum(0), self.options.residual
        if not residual:
            sources += shares[:, None, None] * rest
        stems = {f"source{n}": each for n, each in enumerate(sources, 1)}
        return stems | ({"residual": rest} if residual else {})

    def _deviation(
        self, heard: np.ndarray, sound: Sound, channels: Channels, varied: Any, *drawn: Any
    ) -> Stems:
        images, sources = varied(*drawn) * sound.sounding, np.zeros((self.count, *heard.shape))
        for place, channel in enumerate(self.references):
            sources[:, place] = _heard_at(channel, heard[place], images, sound, channels)
        return self._stems(sources, 0, np.full(self.count, 1 / self.count))
