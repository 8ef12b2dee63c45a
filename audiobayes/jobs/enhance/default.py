"""The default preset: the spatial model of a voice, under the prior that `prior.py` sets."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from audiobayes.dsp.chunks import Chunk
from audiobayes.dsp.hum import find_hum
from audiobayes.dsp.silence import levelled
from audiobayes.dsp.spectra import Grid, Spectra
from audiobayes.dsp.transforms import STFT, fast_hop
from audiobayes.inference.compiling.threads import tracing
from audiobayes.inference.recipe import read
from audiobayes.inference.scope import Arrays
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Fit, Steps
from audiobayes.jobs.enhance import tuning
from audiobayes.jobs.enhance.front_end import Microphones
from audiobayes.jobs.enhance.gains import microphone_gains
from audiobayes.jobs.enhance.options import EnhanceOptions
from audiobayes.jobs.enhance.postfilter import spatial_modes
from audiobayes.jobs.enhance.prior import Listening, cells_of, snr_db, speech_grid
from audiobayes.jobs.enhance.untrained import whitened
from audiobayes.jobs.enhance.voice import Voice, VoicePreset, with_treble
from audiobayes.jobs.wiener import Wiener, resynthesised
from audiobayes.models.complex_parts import as_complex
from audiobayes.models.robust_nmf import shaped
from audiobayes.models.spatial_voice import VoiceSpectra, spatial_voice

_DRAWN = "output", "kept", "spread", "Q"


def _together(sounding: np.ndarray, weights: np.ndarray, asked: int | None) -> list[int]:
    """The best microphones, less any that is silent for much of the time that others sound."""
    order = sorted(range(len(weights)), key=lambda m: (m != asked, -weights[m] * sounding[m].sum()))
    chosen = order[:1]
    for m in order[1:]:
        if sounding[[*chosen, m]].all(0).sum() >= tuning.TOGETHER * sounding[order[0]].sum():
            chosen.append(m)
    return sorted(chosen[: tuning.MOST_BEAMS])


class Default(VoicePreset):
    models = (spatial_voice,)

    def __init__(self, recording: Recording, options: EnhanceOptions) -> None:
        rate = recording.rate
        fine = speech_grid(rate)
        hop = fast_hop(tuning.WINDOW_SECONDS / 2, rate)
        long = Grid.unpooled(
            STFT.hann(hop, tuning.LONG_HOPS * hop, "constant"), rate, tuning.HIGHEST_HZ
        )
        # One microphone has no echoes to cancel, and short frames follow the voice best.
        self.finer = 2 if recording.channels == 1 else 1
        sizes = tuple(2 * size for size in self.chunk_frames)
        self.listening = Listening(fine, fine if self.finer > 1 else long, sizes)
        super().__init__(recording, options)

    def clearest(self, recording: Recording) -> int:
        """By the network's SNR at the start. The first microphone has a lead."""
        stop = min(recording.samples, tuning.JUDGED_SECONDS * self.rate)
        snrs = np.full(recording.channels, -np.inf)
        for channel, audio in enumerate(next(recording.read([(0, stop)]))):
            if sound := levelled(audio[None], self.rate):
                cells, odds = self.listening.alone(sound.audio[0])
                snrs[channel] = snr_db(odds, np.abs(cells) ** 2)
        return 0 if snrs[0] + tuning.FIRST_LEAD_DB >= snrs.max() else int(snrs.argmax())

    def _robust_nmf(self, mics: Microphones) -> Steps[tuple[np.ndarray, np.ndarray]]:
        """The magnitudes of the voice and of the noise."""
        data, weight = whitened(mics, self.chunking.padded(mics.frames), sampled=False)
        posterior = yield Fit(shaped, data, preliminary=True)
        unit = mics.observed / weight[:, :, None]
        voice, noise = (posterior.output(name)[..., : mics.frames] for name in ("voice", "noise"))
        return voice * unit, noise * unit

    def find_voice(self, chunk: Chunk, used: list[int], mics: Microphones) -> Steps[Voice]:
        listening = self.listening
        samples = chunk.audio.shape[1]
        limiter = mics.limiter()
        alike = np.ones(len(used), np.float32)
        places = [0]
        if len(used) > 1:
            limited = mics.under(limiter)
            voice, noise = yield from self._robust_nmf(limited)
            weights = microphone_gains(limited, noise, voice.mean(0), alike).mean(1) ** 2 + 1e-6
            asked = used.index(self.asked) if self.asked in used else None
            places = _together(mics.observed_frames, weights, asked)

        audio = mics.spectra.sound.audio[places] / mics.levels[places, None]
        # Beams cancel hum. At a lone microphone the network would take it for a held note.
        found_hum = (
            find_hum(audio, mics.spectra.sound.sounding, self.rate) if len(used) == 1 else None
        )
        hum = found_hum.wave if found_hum else 0
        audio = audio - hum
        spectra = Spectra.of(replace(mics.spectra.sound, audio=audio), listening.long)
        x = np.ascontiguousarray(spectra.modelled.transpose(2, 0, 1))
        observed = np.resize(mics.observed_frames[places].all(0).repeat(self.finer), spectra.frames)
        counts = observed * np.resize(limiter.repeat(self.finer), spectra.frames) ** 2
        if len(used) > 1:
            shared = voice.sum(0) / ((voice + noise).sum(0) + 1e-20), self.grid
            beam, odds, merits = listening.together(audio, x, counts, weights[places], shared)
        else:
            beam, odds = listening.alone(audio[0])
            merits = np.zeros(1)
        expected = listening.variances(beam, odds, samples) + 1e-20
        data, beams = self._data(x, observed, counts, expected)
        posterior = yield Fit(spatial_voice, (data,))

        among = [used[place] for place in places]
        carry = self.holding((yield from self.carried()), among, merits)
        own = among.index(carry.held)
        level = mics.levels[places[own]]
        back = np.linalg.inv(beams)[:, own, :, None]

        def kept(state: Arrays) -> np.ndarray:
            """Where a microphone is silent the beams mean nothing, so one gain serves them all."""
            parts, gains = (state[name][..., : spectra.frames] for name in ("kept", "output"))
            cells = (back * (parts[:, 0] + 1j * parts[:, 1])).sum(1)
            return np.where(observed, cells, gains[:, -1] * x[:, own]).T

        def unsure(state: Arrays) -> tuple[Wiener, np.ndarray]:
            wiener = Wiener(spectra, as_complex(state["Q"]) @ beams, slice(own, own + 1))
            return wiener, (observed * state["spread"][..., : spectra.frames]).transpose(1, 2, 0)

        state = {name: posterior.output(name) for name in _DRAWN}
        found = kept(state)
        # The beams of different draws cannot be averaged, so the level is set by one draw.
        if posterior.chain_variances:
            with tracing():
                state = read(
                    posterior.recipe.sampler, posterior.plan.model, (data,), posterior.state
                )[0]
        wiener, spread = unsure(jax.device_get(state))
        whole = np.vdot(found, found).real + wiener.energy(spread)
        carry, makeup = self.makeup(carry, whole, found, level * spectra.sound.scale)
        removed = with_treble(spectra.cells[own], spectra.modelled[own] - makeup * found)
        gains = mics.observed_frames.astype(np.float32)
        if len(used) > 1:
            magnitudes = np.abs(
                cells_of(self.grid, listening.long.transform.inverse(found, samples))
            )
            gains = microphone_gains(mics, noise, magnitudes, alike)

        def vary(state: Arrays, rng: np.random.Generator) -> np.ndarray:
            wiener, spread = unsure(state)
            cells = kept(state) - found + wiener.in_channels(wiener.scatter(spread, rng))
            return makeup * level * resynthesised(spectra, cells)

        sound = spectra.sound
        noise = level * (spectra.audio(removed[None]) + hum * sound.sounding * sound.scale)
        return Voice(carry, noise, gains, posterior, _DRAWN, vary)

    def _data(
        self, x: np.ndarray, observed: np.ndarray, counts: np.ndarray, expected: np.ndarray
    ) -> tuple[VoiceSpectra, np.ndarray]:
        """And the (bins, beams, microphones) that lead to it from x, which is (bins, mics, frames).

        `counts` weighs the frames, and `expected` is the variances of the voice and of the noise.
        """
        share = expected[0] / expected.sum(0)
        beams = spatial_modes(x, counts * share, counts * (1 - share) ** 2)[0].astype(np.complex64)
        y = beams @ x
        if x.shape[1] > 1:
            expected[0] += tuning.UNHEARD * expected[1]
        # The prior's variances get the level of the last beam.
        expected *= (np.abs(y[:, -1]) ** 2 @ counts / (expected.sum(0) @ counts))[:, None]
        frames = len(observed)
        extra = 0, self.finer * self.chunking.padded(-(-frames // self.finer)) - frames

        def padded(cells: np.ndarray) -> Any:
            return np.pad(cells.astype(np.float32), [(0, 0)] * (cells.ndim - 1) + [extra])

        grid = self.listening.long
        speech, noise = padded(expected) + 1e-6
        pairs = padded(np.stack([y.real, y.imag], axis=1))
        return VoiceSpectra(
            pairs, padded(observed), speech, noise, grid.hop_seconds, grid.hertz
        ), beams
