"""The default preset: the spatial model of a voice, under the prior that `prior.py` sets."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from audiobayes.dsp.chunks import Chunk
from audiobayes.dsp.silence import levelled
from audiobayes.dsp.transforms import ArraySTFT, HannSTFT
from audiobayes.inference.fitting import Posterior, fit
from audiobayes.inference.scope import Arrays
from audiobayes.io.recording import Recording
from audiobayes.jobs import draws
from audiobayes.jobs.base import Analysis
from audiobayes.jobs.coefficients import Coefficients, sound_of
from audiobayes.jobs.enhance import tuning
from audiobayes.jobs.enhance.front_end import Spectra
from audiobayes.jobs.enhance.gains import hearing
from audiobayes.jobs.enhance.options import EnhanceOptions
from audiobayes.jobs.enhance.prior import Grid, Listening, snr_db, speech_grid
from audiobayes.jobs.enhance.untrained import whitened
from audiobayes.jobs.enhance.voice import Carry, Heard, VoicePreset, with_treble
from audiobayes.jobs.enhance.wiener import spatial_modes
from audiobayes.models.complex_parts import as_complex
from audiobayes.models.robust_nmf import shaped
from audiobayes.models.spatial_voice import VoiceSpectra, spatial_voice


class _Beams(NamedTuple):
    #: The places, among the used microphones, of those in the fit; and what each was divided by.
    places: list[int]
    levels: np.ndarray
    merits: np.ndarray
    #: (all bins, those microphones, frames); and the frames in which all of them sound.
    cells: np.ndarray
    live: np.ndarray
    #: (bins, beams, microphones): from the cells to the model's data.
    modes: np.ndarray
    #: Robust NMF's noise at each used microphone, if there are several.
    noise: np.ndarray | None


def _together(live_frames: np.ndarray, weights: np.ndarray, asked: int | None) -> list[int]:
    """The best microphones, less any that is silent for much of the time that others sound."""
    order = sorted(
        range(len(weights)), key=lambda m: (m != asked, -weights[m] * live_frames[m].sum())
    )
    chosen = order[:1]
    for m in order[1:]:
        if live_frames[[*chosen, m]].all(0).sum() >= tuning.TOGETHER * live_frames[order[0]].sum():
            chosen.append(m)
    return sorted(chosen[: tuning.MOST_BEAMS])


class Default(VoicePreset):
    model, drawn = spatial_voice, ("output", "spread")

    def __init__(self, recording: Recording, options: EnhanceOptions) -> None:
        rate, fine = recording.rate, speech_grid(recording.rate)
        hop = HannSTFT.sized(tuning.WINDOW_SECONDS, self.hop_share, rate).hop
        # One microphone has no echoes to cancel, and short frames follow the voice best.
        self.finer = 2 if recording.channels == 1 else 1
        long = fine if self.finer > 1 else Grid(ArraySTFT(hop, tuning.LONG_HOPS * hop), rate)
        self.listening = Listening(fine, long, tuple(2 * size for size in self.chunk_frames))
        super().__init__(recording, options)

    def clearest(self, recording: Recording) -> int:
        """By the network's SNR at the start. The first microphone has a lead."""
        stop = min(recording.samples, tuning.JUDGED_SECONDS * self.rate)
        sounds = [levelled(each[None], self.rate) for each in next(recording.read([(0, stop)]))]
        heard = (self.listening.alone(sound.audio[0]) if sound else None for sound in sounds)
        snrs = np.array([snr_db(x[1], np.abs(x[0]) ** 2) if x else -np.inf for x in heard])
        return 0 if snrs[0] + tuning.FIRST_LEAD_DB >= snrs.max() else int(snrs.argmax())

    def _robust_nmf(
        self, chunk: Chunk, spectra: Spectra
    ) -> tuple[np.ndarray, np.ndarray, Posterior]:
        """The magnitudes of the voice and of the noise, and the fit."""
        data, weight = whitened(spectra, self.chunking.padded(spectra.frames), sampled=False)
        found = fit(shaped, *data, seed=(self.options.settings.seed, chunk.index))
        voice, noise = (
            found.output(name)[..., : spectra.frames] / weight[:, :, None] * spectra.live
            for name in ("voice", "noise")
        )
        return voice, noise, found

    def analyse_sound(self, chunk: Chunk, audio: np.ndarray, view: Any) -> Analysis:
        spectra, used, listening = view.split.spectra, view.channels.used, self.listening
        samples, places, noise, first = audio.shape[1], [0], None, None
        limiter = spectra.limiter(self.transform.hop / self.rate)
        if len(used) == 1 and self.options.in_memory:  # results of version 0.2 had its sites
            first = self._robust_nmf(chunk, spectra)[2]
        elif len(used) > 1:
            limited = replace(spectra, coefficients=spectra.coefficients * limiter)
            voice, noise, first = self._robust_nmf(chunk, limited)
            weights = self._hearing(limited, noise, voice.mean(0)).mean(1) ** 2 + 1e-6
            asked = used.index(self.asked) if self.asked in used else None
            places = _together(spectra.live_frames, weights, asked)
        levels, live = view.split.levels[places], spectra.live_frames[places].all(0)
        audio = audio[places] / levels[:, None]
        cells = Coefficients(listening.long.transform, audio).cells.transpose(2, 0, 1).copy()
        x = cells[: len(listening.long.hertz)]
        live, counts = (
            np.resize(v.repeat(self.finer), x.shape[2]) for v in (live, live * limiter**2)
        )
        if noise is None:
            (heard, odds), merits = listening.alone(audio[0]), np.zeros(1)
        else:
            share = voice.sum(0) / ((voice + noise).sum(0) + 1e-20)
            shared = share, Grid(self.transform, self.rate)
            heard, odds, merits = listening.together(audio, x, counts, weights[places], shared)
        expected = listening.variances(heard, odds, samples) + 1e-20
        share = expected[0] / expected.sum(0)
        modes = spatial_modes(x, counts * share, counts * (1 - share) ** 2)[0].astype(np.complex64)
        x = modes @ x
        # The prior's variances get the level of the last beam.
        expected[0] += tuning.UNHEARD * (len(places) > 1) * expected[1]
        expected *= (np.abs(x[:, -1]) ** 2 @ counts / (expected.sum(0) @ counts))[:, None]
        extra = self.finer * self.chunking.padded(-(-len(live) // self.finer)) - len(live)
        arrays = np.stack([x.real, x.imag], axis=1), live, *expected
        padded: Any = [np.pad(a, [*[(0, 0)] * (a.ndim - 1), (0, extra)]) for a in arrays]
        x, seen, speech, other = (each.astype(np.float32) for each in padded)
        data = VoiceSpectra(x, seen, speech + 1e-6, other + 1e-6, hertz=listening.long.hertz)
        return Analysis(
            (data,),
            view=_Beams(places, levels, merits, cells, live, modes, noise),
            frames_per_hop=self.finer,
            before=first,
        )

    def _hearing(self, spectra: Spectra, noise: np.ndarray, voice: np.ndarray) -> np.ndarray:
        trust = np.ones(len(noise), np.float32)
        return hearing(spectra, noise, voice, trust, self.transform.hop / self.rate)

    def found(self, carry: Carry, view: Any, posterior: Posterior) -> tuple[Carry, Heard]:
        beams, grid, samples = view.own, self.listening.long, len(view.sounding)
        among = [view.channels.used[place] for place in beams.places]
        carry = self.holding(carry, among, beams.merits)
        own, modes = among.index(carry.held), as_complex(posterior.mean["Q"]) @ beams.modes
        x, level = beams.cells[: len(modes)], beams.levels[own]
        y, images = modes @ x, np.linalg.inv(modes)[:, own, None]

        def filtered(drawn: Arrays) -> np.ndarray:
            """Where a microphone is silent the beams mean nothing, so one gain serves them all."""
            gains = drawn["output"][..., : len(beams.live)]
            return np.where(beams.live, gains, gains[:, -1:]) * y

        kept = filtered(posterior.mean)
        found = (images @ kept)[:, 0]
        removed = x[:, own] - found
        removed = np.r_[removed, with_treble(x[:, own], removed, beams.cells[len(x) :, own])]
        gains = view.split.spectra.live_frames.astype(np.float32)
        if beams.noise is not None:
            voice = Grid(self.transform, self.rate).cells(grid.sound(found, samples))
            gains = self._hearing(view.split.spectra, beams.noise, np.abs(voice))
        error = None
        if self.options.report:
            spread = np.abs(images) ** 2 @ posterior.output("spread")[..., : len(beams.live)]
            error = grid.hertz, spread[:, 0, :: self.finer].T, level * view.peak
        vary = partial(self._deviation, level * images, filtered, kept, samples)
        noise = level * sound_of(grid.transform, removed.T, samples)
        return carry, Heard(noise, gains, error, vary)

    def _deviation(
        self,
        images: np.ndarray,
        filtered: Any,
        mean: np.ndarray,
        samples: int,
        drawn: Arrays,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Given the sites, the voice in each beam is Gaussian."""
        spread, transform = drawn["spread"][..., : mean.shape[2]], self.listening.long.transform
        cells = (images @ (filtered(drawn) - mean + draws.gaussian(rng, spread, mean)))[:, 0]
        cells = np.pad(cells, ((0, len(transform.window) // 2 + 1 - len(cells)), (0, 0)))
        return draws.resynthesised(transform, cells.T, samples)
