"""What the presets of `enhance` share: align and sort the channels, and hold one microphone."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from audiobayes.dsp.alignment import lags_of
from audiobayes.dsp.channels import Channels, sort_channels
from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.dsp.silence import sounding_samples
from audiobayes.dsp.transforms import HannSTFT
from audiobayes.inference.posterior import Posterior
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Analysis, Preset, Rendered
from audiobayes.jobs.enhance import tuning
from audiobayes.jobs.enhance.front_end import Split, split_of
from audiobayes.jobs.enhance.options import EnhanceOptions
from audiobayes.jobs.options import removed_share


class Carry(NamedTuple):
    """The noise bases start afresh, since with old ones any new noise is taken for the voice."""

    #: The microphone at which the voice is given, and whether a fit has chosen it.
    held: int
    chosen: bool
    #: For each microphone, log Σ Re(x y*) and log Σ |y|², for its input x and voice y.
    log_sums: np.ndarray


class View(NamedTuple):
    peak: float
    #: (samples,): False where all channels are digitally silent.
    sounding: np.ndarray
    channels: Channels
    split: Split | None
    #: What the preset keeps of its analysis.
    own: Any = None


class Heard(NamedTuple):
    """A fitted chunk."""

    #: (samples,): the noise in the held microphone, over the view's peak.
    removed: np.ndarray
    #: (used microphones, frames): how well each hears the voice.
    gains: np.ndarray
    #: For a report: the bins' centres, the (frames, bins) expected error, and its unit.
    error: tuple[np.ndarray, np.ndarray, float] | None
    #: `vary(a draw, rng)` is (samples,): its deviation, over the view's peak.
    vary: Any


class VoicePreset(Preset):
    hop_share, renders_in_turn = tuning.HOP_SHARE, True
    chunk_frames: tuple[int, ...] = tuning.CHUNK_FRAMES

    def __init__(self, recording: Recording, options: EnhanceOptions) -> None:
        options.check_against(recording)
        super().__init__(recording, options)
        self.transform = HannSTFT.sized(tuning.WINDOW_SECONDS, self.hop_share, self.rate)
        overlap = round(tuning.OVERLAP_SECONDS * self.rate / self.transform.hop)
        chunking = Chunking(self.transform.hop, self.chunk_frames, overlap)
        self.chunking = chunking.for_method(options.settings.method)
        self.asked = options.reference - 1 if options.reference else None
        if (lags := lags_of(recording, tuning.ALIGNED_SECONDS)).any():
            # The voice keeps its microphone's clock, so that one must be known from the start.
            self.asked = self.clearest(recording) if self.asked is None else self.asked
            self.lags = lags - lags[self.asked]
        self.carry = Carry(self.asked or 0, False, np.full((recording.channels, 2), -np.inf))

    def clearest(self, recording: Recording) -> int:
        """The microphone to hold, judged before any fit."""
        return 0

    @abstractmethod
    def analyse_sound(self, chunk: Chunk, audio: np.ndarray, view: View) -> Analysis:
        """`audio` is the used microphones over the peak, and the view has its split."""

    @abstractmethod
    def found(self, carry: Carry, view: View, posterior: Posterior) -> tuple[Carry, Heard]: ...

    def analyse(self, carry: Carry, chunk: Chunk) -> Analysis:
        peak = np.abs(chunk.audio).max() or 1.0
        audio = chunk.audio / peak
        sounding = np.array([sounding_samples(each[None], self.rate) for each in audio])
        offsets = audio.sum(1) / np.maximum(sounding.sum(1), 1)
        np.subtract(audio, offsets[:, None], out=audio, where=sounding)
        audio[np.maximum(audio.max(1), -audio.min(1)) < 1e-12] = 0  # what is left of a constant
        channels = sort_channels(audio, self.asked)
        audio = audio[channels.used]
        split = split_of(audio, self.transform, self.rate) if channels.used else None
        view = View(peak, sounding.max(0), channels, split)
        if not split:
            return Analysis(view=view)
        analysis = self.analyse_sound(chunk, audio, view)
        return analysis._replace(view=view._replace(own=analysis.view))

    def render(
        self, carry: Carry, chunk: Chunk, view: View, posterior: Posterior | None
    ) -> Rendered:
        used = view.channels.used
        if not posterior:
            if carry.held in view.channels.dead and used:  # too short to choose by merit
                carry = carry._replace(held=used[0])
            return Rendered(
                {"voice": chunk.audio[carry.held][None]}, carry, (view.channels, 0, None)
            )
        level = view.peak * removed_share(self.options.max_reduction) * view.sounding
        carry, heard = self.found(carry, view, posterior)
        return Rendered(
            {"voice": (chunk.audio[carry.held] - level * heard.removed)[None]},
            carry,
            (view.channels, carry.held, heard),
            lambda *drawn: {"voice": (level * heard.vary(*drawn))[None]},
        )

    def holding(self, carry: Carry, among: list[int], merits: np.ndarray) -> Carry:
        """With the microphone to hold. `merits` are logs."""
        held = among[merits.argmax()]
        if self.asked is not None and self.asked in among:
            held = self.asked
        elif carry.chosen and carry.held in among:
            near = merits.max() <= merits[among.index(carry.held)] + np.log(tuning.SWITCH)
            held = carry.held if near else held
        return carry._replace(held=held, chosen=True)


def with_treble(mix: np.ndarray, removed: np.ndarray, above: np.ndarray) -> np.ndarray:
    """What is removed from the bins `above` the fitted band: as much as in the octave below."""
    kept, whole = (np.linalg.norm(x[len(x) // 2 :], axis=0) for x in (mix - removed, mix))
    return above * (1 - np.minimum(kept / (whole + 1e-20), 1))
