"""What the presets of robust NMF share: its counts, and from its magnitudes to a voice."""

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np

from audiobayes.dsp.chunks import Chunk
from audiobayes.inference import recipes
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.scope import Arrays
from audiobayes.jobs import draws
from audiobayes.jobs.base import Analysis
from audiobayes.jobs.coefficients import sound_of
from audiobayes.jobs.enhance import tuning
from audiobayes.jobs.enhance.front_end import Spectra
from audiobayes.jobs.enhance.gains import hearing
from audiobayes.jobs.enhance.voice import Carry, Heard, VoicePreset, with_treble
from audiobayes.jobs.enhance.wiener import Candidates, masked


class MaskingPreset(VoicePreset):
    #: Whether to fit the voice's level to its microphone, as the filters leave it too quiet.
    makes_up: bool
    drawn = "output", "voice", "noise"

    @abstractmethod
    def data(self, spectra: Spectra, frames: int) -> tuple[tuple[Any, ...], np.ndarray]:
        """The model's arguments, padded to `frames`, and the counts per unit of magnitude."""

    @abstractmethod
    def candidates(self, spectra: Spectra, voice: np.ndarray, noise: np.ndarray) -> Candidates: ...

    def analyse_sound(self, chunk: Chunk, audio: np.ndarray, view: Any) -> Analysis:
        spectra = view.split.spectra
        (counts, *rest), weight = self.data(spectra, self.chunking.padded(spectra.frames))
        recipe, rng = recipes.of(self.model_for(self.options)), self.rng(chunk)
        if self.options.settings.method == "gibbs":
            counts = recipe.for_sampler(rng, counts)
        return Analysis((counts, *rest), recipe.start(rng, counts, *rest), weight[:, :, None])

    def found(self, carry: Carry, view: Any, posterior: Posterior) -> tuple[Carry, Heard]:
        split, spectra = view.split, view.split.spectra
        kept, voice, noise = (
            posterior.output(name)[..., : spectra.frames] / view.own for name in self.drawn
        )
        if edited := not np.array_equal(kept, voice):  # the output may hold more, or less
            both = np.maximum(kept, voice)
            voice, noise = both, np.maximum(noise + voice - both, 0)
        filters = self.candidates if self.options.postprocess else masked
        candidates = filters(spectra, voice, noise)
        carry = self.holding(carry, view.channels.used, candidates.merits)
        trust = np.exp((candidates.merits - candidates.merits.max()) / 2).astype(np.float32)
        gains = hearing(
            spectra, noise, np.abs(candidates.voices), trust, self.transform.hop / self.rate
        )

        place = view.channels.used.index(carry.held)
        kept, voice, noise, level = kept[place], voice[place], noise[place], split.levels[place]
        mix, found = spectra.coefficients[place], candidates.voices[place]
        carry, makeup = self._makeup(carry, mix, found, level * view.peak)
        limited = candidates.limited(place, mix - makeup * found)
        left = mix - (mix - makeup * found) * limited
        left = left * kept / (voice + 1e-30) if edited else left
        # Whatever the filters give back, a frame that the model silences stays silent.
        own = np.linalg.norm(mix * voice / (voice + noise + 1e-20), axis=0)
        cap = np.minimum(1, tuning.MOST_LEFT * own / (np.linalg.norm(left, axis=0) + 1e-20))
        removed = mix - cap * left
        cells = np.concatenate([removed * level, with_treble(mix, removed, split.above[place])])

        error = None
        if self.options.report:
            wiener = (voice * noise) ** 2 / (voice**2 + noise**2 + 1e-30)
            error = spectra.hertz, wiener.T, level * view.peak
        masked_cells = level * makeup * limited * cap * candidates.unmasked[place]
        vary = partial(self._deviation, view, place, kept / (voice + noise + 1e-20), masked_cells)
        wave = sound_of(self.transform, cells.T, len(view.sounding))
        return carry, Heard(wave, gains, error, vary)

    def _makeup(
        self, carry: Carry, mix: np.ndarray, voice: np.ndarray, scale: float
    ) -> tuple[Carry, float]:
        """The gain that fits the voice to its microphone, here and in the earlier chunks."""
        if not (self.makes_up and self.options.postprocess):
            return carry, 1.0
        log_sums = carry.log_sums.copy()
        sums = np.maximum([np.vdot(voice, mix).real, np.vdot(voice, voice).real], 1e-30)
        earlier = log_sums[carry.held] + np.log(tuning.LEVEL_MEMORY)
        log_sums[carry.held] = np.logaddexp(earlier, np.log(sums) + 2 * np.log(scale))
        makeup = min(np.exp(np.subtract(*log_sums[carry.held])), tuning.MOST_MAKEUP)
        return carry._replace(log_sums=log_sums), float(makeup)

    def _deviation(
        self,
        view: Any,
        place: int,
        mask: np.ndarray,
        cells: np.ndarray,
        drawn: Arrays,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Given the rates, the voice's share of a cell's counts is binomial."""
        spectra = view.split.spectra
        kept, voice, noise = (drawn[n][place, :, : mask.shape[1]] for n in self.drawn)
        own = np.clip(kept / (voice + noise + 1e-20), 0, 1)
        counts = view.own[place] * spectra.magnitude[place]
        own += draws.gaussian(rng, own * (1 - own) / (counts + 1), own)
        cells = spectra.live[place] * (own - mask) * cells
        cells = np.pad(cells, ((0, len(self.transform.window) // 2 + 1 - len(cells)), (0, 0)))
        return draws.resynthesised(self.transform, cells.T, len(view.sounding))
