"""What the presets of `separate` share: the survey, and from images to stems that add up."""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import numpy as np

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
    #: (sources, used microphones, samples), in the order of the stems.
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

    def __init__(self, recording: Recording, options: SeparateOptions) -> None:
        options.check_against(recording)
        super().__init__(recording, options)
        audio, asked = excerpts(recording), options.microphone - 1
        self.survey = (
            None if audio is None else survey(audio, self.rate, options.mics, options.sources)
        )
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
        if not (sound := separable(chunk.audio[found.channels.used], self.rate)):
            return Analysis()
        data, start, view, *_ = self.analyse_sound(chunk, sound.audio, found)
        return Analysis(data, start, (sound, found, view))

    def render(self, carry: Any, chunk: Chunk, view: Any, posterior: Posterior | None) -> Rendered:
        heard, facts, vary = chunk.audio[self.references], None, None
        sources, shares = np.zeros((self.count, *heard.shape)), np.eye(self.count)[0]
        if view:
            sound, found, own = view
            images, responses, carry, varied = self.separated(carry, chunk, own, posterior)
            images = images * sound.sounding
            energies = (images.astype(float) ** 2).sum((1, 2)) + 1e-30
            shares, facts = (
                energies / energies.sum(),
                (images[:, 0], energies, sound.scale, responses),
            )
            for place, channel in enumerate(self.references):
                sources[:, place] = _heard_at(channel, heard[place], images, sound, found.channels)
            vary = varied and partial(self._deviation, heard, sound, found.channels, varied)
        # What no source accounts for, such as an offset, is shared out so that they add up.
        sources += shares[:, None, None] * (heard - sources.sum(0))
        return Rendered(
            {f"source{n}": each for n, each in enumerate(sources, 1)}, carry, facts, vary
        )

    def _deviation(
        self, heard: np.ndarray, sound: Sound, channels: Channels, varied: Any, *drawn: Any
    ) -> Stems:
        images, sources = varied(*drawn) * sound.sounding, np.zeros((self.count, *heard.shape))
        for place, channel in enumerate(self.references):
            sources[:, place] = _heard_at(channel, heard[place], images, sound, channels)
        return {f"source{n}": each for n, each in enumerate(sources - sources.mean(0), 1)}
