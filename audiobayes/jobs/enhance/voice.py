"""What the presets of `enhance` share: sort the channels, pick a microphone, give its voice."""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from audiobayes.dsp.channels import Channels, sort_channels
from audiobayes.dsp.chunks import Chunk, Chunking, Stems
from audiobayes.dsp.silence import sounding_samples
from audiobayes.dsp.transforms import HannSTFT
from audiobayes.inference import recipes
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.scope import Arrays
from audiobayes.io.recording import Recording
from audiobayes.jobs import draws
from audiobayes.jobs.base import Analysis, Preset, Rendered
from audiobayes.jobs.enhance import tuning
from audiobayes.jobs.enhance.front_end import Spectra, Split, split_of
from audiobayes.jobs.enhance.options import EnhanceOptions
from audiobayes.jobs.enhance.wiener import Candidates, masked
from audiobayes.jobs.options import removed_share


class Carry(NamedTuple):
    """The noise bases start afresh, since with old ones any new noise is taken for the voice."""

    #: The microphone at which the voice is given, and whether a fit has chosen it.
    held: int
    chosen: bool
    #: For each microphone, log Σ Re(x y*) and log Σ |y|², for its input x and voice y.
    log_sums: np.ndarray


class _View(NamedTuple):
    peak: float
    #: (samples,): False where all channels are digitally silent.
    sounding: np.ndarray
    channels: Channels
    split: Split | None
    #: (microphones, bins): the counts per unit of magnitude.
    weight: Any = None


class Heard(NamedTuple):
    """A fitted chunk, for the findings."""

    spectra: Spectra
    #: The magnitudes of the voice and of the noise at each used microphone.
    voice: np.ndarray
    noise: np.ndarray
    candidates: Candidates
    #: The held microphone's place among those used, and the level of its spectra.
    place: int
    scale: float


class VoicePreset(Preset):
    hop_share: float
    chunk_frames: tuple[int, ...]
    #: Whether to fit the voice's level to its microphone, as the filters leave it too quiet.
    makes_up: bool
    drawn = "output", "voice", "noise"

    def __init__(self, recording: Recording, options: EnhanceOptions) -> None:
        options.check_against(recording)
        super().__init__(recording, options)
        self.transform = HannSTFT.sized(tuning.WINDOW_SECONDS, self.hop_share, self.rate)
        overlap = round(tuning.OVERLAP_SECONDS * self.rate / self.transform.hop)
        chunking = Chunking(self.transform.hop, self.chunk_frames, overlap)
        self.chunking = chunking.for_method(options.settings.method)
        self.asked = options.reference - 1 if options.reference else None
        self.carry = Carry(self.asked or 0, False, np.full((recording.channels, 2), -np.inf))

    @abstractmethod
    def data(self, spectra: Spectra, frames: int) -> tuple[tuple[Any, ...], np.ndarray]:
        """The model's arguments, padded to `frames`, and the counts per unit of magnitude."""

    @abstractmethod
    def candidates(self, spectra: Spectra, voice: np.ndarray, noise: np.ndarray) -> Candidates: ...

    def analyse(self, carry: Carry, chunk: Chunk) -> Analysis:
        peak = np.abs(chunk.audio).max() or 1.0
        audio = chunk.audio / peak
        sounding = np.array([sounding_samples(each[None], self.rate) for each in audio])
        offsets = audio.sum(1) / np.maximum(sounding.sum(1), 1)
        np.subtract(audio, offsets[:, None], out=audio, where=sounding)
        audio[np.maximum(audio.max(1), -audio.min(1)) < 1e-12] = 0  # what is left of a constant
        channels = sort_channels(audio, carry.held if self.asked is None else self.asked)
        split = split_of(audio[channels.used], self.transform, self.rate) if channels.used else None
        view = _View(peak, sounding.max(0), channels, split)
        if not split:
            return Analysis(view=view)
        frames = self.chunking.padded(split.spectra.live_frames.shape[1])
        (counts, *rest), weight = self.data(split.spectra, frames)
        recipe, rng = recipes.of(self.model_for(self.options)), self.rng(chunk)
        if self.options.settings.method == "gibbs":
            counts = recipe.for_sampler(rng, counts)
        start = recipe.start(rng, counts, *rest)
        return Analysis((counts, *rest), start, view._replace(weight=weight[:, :, None]))

    def render(
        self, carry: Carry, chunk: Chunk, view: _View, posterior: Posterior | None
    ) -> Rendered:
        used, removed, heard = view.channels.used, np.zeros(len(view.sounding)), None
        level, vary = removed_share(self.options.max_reduction) * view.sounding, None
        if posterior and view.split:
            spectra, frames = view.split.spectra, view.split.spectra.live_frames.shape[1]
            kept, voice, noise = (
                posterior.output(n)[..., :frames] / view.weight for n in self.drawn
            )
            if edited := not np.array_equal(kept, voice):  # the output may hold more, or less
                both = np.maximum(kept, voice)
                voice, noise = both, np.maximum(noise + voice - both, 0)
            filters = self.candidates if self.options.postprocess else masked
            candidates = filters(spectra, voice, noise)
            place = self._choose(carry, used, candidates.merits)
            heard = Heard(
                spectra, voice, noise, candidates, place, view.split.levels[place] * view.peak
            )
            share = kept[place] / (voice[place] + 1e-30) if edited else None
            carry = carry._replace(held=used[place], chosen=True)
            carry, cells, gain = self._noise(carry, view.split, heard, share)
            mask = kept[place] / (voice[place] + noise[place] + 1e-20)
            vary = partial(self._deviation, view, heard, mask, gain, level)
            removed = view.peak * self.transform.inverse(cells.T, len(removed)).astype(np.float64)
        elif carry.held in view.channels.dead and used:  # too short to choose by merit
            carry = carry._replace(held=used[0])
        removed *= level
        stems = {"voice": (chunk.audio[carry.held] - removed)[None]}
        return Rendered(stems, carry, (view.channels, heard), vary)

    def _deviation(
        self,
        view: _View,
        heard: Heard,
        mask: np.ndarray,
        gain: np.ndarray,
        level: np.ndarray,
        drawn: Arrays,
        rng: np.random.Generator,
    ) -> Stems:
        """Given the rates, the voice's share of a cell's counts is binomial."""
        place, spectra = heard.place, heard.spectra
        kept, voice, noise = (drawn[n][place, :, : mask.shape[1]] for n in self.drawn)
        own = np.clip(kept / (voice + noise + 1e-20), 0, 1)
        counts = view.weight[place] * spectra.magnitude[place]
        own += draws.gaussian(rng, own * (1 - own) / (counts + 1), own)
        cells = gain * spectra.live[place] * (own - mask) * heard.candidates.unmasked[place]
        cells = np.pad(cells, ((0, len(self.transform.window) // 2 + 1 - len(cells)), (0, 0)))
        wave = draws.resynthesised(self.transform, cells.T, len(level))
        return {"voice": (heard.scale * level * wave)[None]}

    def _choose(self, carry: Carry, used: list[int], merits: np.ndarray) -> int:
        """The place, among those used, of the microphone to hold."""
        if self.asked is not None and self.asked in used:
            return used.index(self.asked)
        if carry.chosen and carry.held in used:
            place = used.index(carry.held)
            if merits.max() <= merits[place] + np.log(tuning.SWITCH):
                return place
        return int(merits.argmax())

    def _noise(
        self, carry: Carry, split: Split, heard: Heard, share: np.ndarray | None
    ) -> tuple[Carry, np.ndarray, np.ndarray]:
        """The (bins, frames) to take from the held microphone, and the gain on its candidate.

        `share` is the part of the voice that the model outputs, if not all.
        """
        place, log_sums, makeup = heard.place, carry.log_sums.copy(), 1.0
        mix, voice = split.spectra.coefficients[place], heard.candidates.voices[place]
        if self.makes_up and self.options.postprocess:
            sums = np.maximum([np.vdot(voice, mix).real, np.vdot(voice, voice).real], 1e-30)
            earlier = log_sums[carry.held] + np.log(tuning.LEVEL_MEMORY)
            log_sums[carry.held] = np.logaddexp(earlier, np.log(sums) + 2 * np.log(heard.scale))
            makeup = float(min(np.exp(np.subtract(*log_sums[carry.held])), tuning.MOST_MAKEUP))
        removed = mix - makeup * voice
        limited = heard.candidates.limited(place, removed)
        left = mix - removed * limited
        left = left if share is None else left * share
        # Whatever the filters give back, a frame that the model silences stays silent.
        own = np.linalg.norm(
            mix * heard.voice[place] / (heard.voice[place] + heard.noise[place] + 1e-20), axis=0
        )
        cap = np.minimum(1, tuning.MOST_LEFT * own / (np.linalg.norm(left, axis=0) + 1e-20))
        removed = np.where(
            cap < 1, mix - cap * left, removed * limited if share is None else mix - left
        )
        # Above the fitted band, each frame follows the mask of the octave below.
        kept, whole = (np.linalg.norm(x[len(x) // 2 :], axis=0) for x in (mix - removed, mix))
        above = split.above[place] * (1 - np.minimum(kept / (whole + 1e-20), 1))
        cells = np.concatenate([removed * split.levels[place], above])
        return carry._replace(log_sums=log_sums), cells, makeup * limited * cap
