"""Denoise a recording chunk by chunk: analyse, fit, filter."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from audiobayes.chunks import Chunk, Chunking, Stems
from audiobayes.denoising import findings, guard, setups
from audiobayes.denoising.front_end import Analysis, Grid, analyse, without_held_tones
from audiobayes.denoising.options import Options, read_noise_sample
from audiobayes.fitting import Fitted
from audiobayes.options import removed_share
from audiobayes.panels import Lines, Panel
from audiobayes.recording import Recording
from audiobayes.worker import Worker

_CHUNK_FRAMES = (64, 128, 256, 384, 512)
#: With fewer live frames or bins than this, noise cannot be told from the rest.
_FEWEST_FRAMES, _FEWEST_BINS = 8, 4


class Denoiser(Worker):
    """With `keep_variance`, each chunk's (frames, bins) posterior variance joins `variances`."""

    job = "denoise"

    def __init__(self, recording: Recording, options: Options, keep_variance: bool = False) -> None:
        self.options, self.keep_variance = options, keep_variance
        self.as_published = options.run.preset == "paper"
        rate = recording.rate
        self.grid = Grid.as_published(rate) if self.as_published else Grid.default(rate)
        self.transform = self.grid.transform
        super().__init__(recording, options.run, self.transform.hop)
        self.chunking = Chunking(self.transform.hop, _CHUNK_FRAMES, overlap_frames=32)
        sample = read_noise_sample(options, recording)
        self.profile = self._profile(*sample) if sample else None
        # With no hint from the user, music may be at stake, and two guards protect it.
        self.careful = not (self.as_published or options.speech or self.profile)
        self.findings = findings.Findings(rate, self.transform.hop, recording.seconds)
        #: For a report: the powers of the input and of the noise in each bin, summed over chunks.
        self.spectra = np.zeros((2, len(self.grid.widths)))
        self.variances: list[np.ndarray] = []

    def _profile(self, sample: np.ndarray, rate: int) -> setups.NoiseProfile | None:
        analysis = analyse(sample, Grid.default(rate), dehum=True)
        if analysis is None or not analysis.live_frames.any():
            return None
        power = analysis.power[analysis.live_frames]
        # At a given density per Hz, a coefficient's power grows with the sample rate.
        own = power.mean(axis=0) * self.recording.rate / rate
        spectrum = np.interp(self.grid.hertz, analysis.grid.hertz, own, right=np.nan)
        return setups.NoiseProfile(analysis.scale, spectrum, len(power))

    def stems(self) -> Iterator[Stems]:
        return self.chunking.stream(self.recording, self._split)

    def _split(self, chunk: Chunk) -> Stems:
        hop, samples = self.transform.hop, chunk.audio.shape[1]
        noise = np.zeros_like(chunk.audio)
        variance = np.zeros((self.transform.frames(samples), len(self.grid.widths)), np.float32)
        analysis = analyse(chunk.audio, self.grid, not self.as_published)
        if analysis:
            if self.careful:
                analysis = without_held_tones(analysis)
            if analysis.hum:
                noise += analysis.hum.wave
                first, stop, _ = chunk.own_frames.indices(len(variance))
                self.findings.add_hum(analysis.hum, analysis.scale, slice(first * hop, stop * hop))
            if (
                analysis.live_frames.sum() >= _FEWEST_FRAMES
                and analysis.live_bins.sum() >= _FEWEST_BINS
            ):
                removed, variance = self._filter(chunk, analysis)
                noise += self.transform.inverse(
                    self.grid.spread(removed) * analysis.coefficients, samples
                )
            noise *= analysis.sounding * (
                analysis.scale * removed_share(self.options.max_reduction)
            )
        if self.keep_variance:
            scale = analysis.scale if analysis else 0.0
            self.variances.append(variance[chunk.own_frames] * np.float64(scale) * scale)
        return {"clean": chunk.audio - noise, "noise": noise}

    def _fit(self, chunk: Chunk, analysis: Analysis) -> Fitted:
        options, frames = self.options, len(analysis.power)
        padded = self.chunking.padded(frames)
        if self.as_published:
            setup = setups.paper_setup(analysis, padded, options.noise)
        else:
            temper = setups.SPEECH if options.speech else setups.CAREFUL
            setup = setups.default_setup(analysis, padded, options.noise, temper, self.profile)
        return self.fit(setup, chunk)

    def _filter(self, chunk: Chunk, analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
        """The share of each coefficient to remove, and the posterior variance of the rest."""
        fitted, frames = self._fit(chunk, analysis), len(analysis.power)
        gain, variance, noise = (fitted.mean[name][:frames] for name in ("gain", "spread", "noise"))
        if fitted.variance:  # Var s = E[g r] + |x|² Var g
            variance = variance + analysis.power * fitted.variance["gain"][:frames]
        trusted = guard.trust(analysis, noise) if self.careful else 1.0
        live, own = analysis.live, chunk.own_frames
        removed, variance = live * (1 - gain), live * variance
        cells = (1 - removed) ** 2 * analysis.power, removed**2 * analysis.power, variance
        energies = np.stack(cells)[:, own] @ self.grid.widths.astype(np.float32)
        self.findings.add_frames(chunk.first_own_frame, analysis.scale, energies, trusted)
        self.add_doubt(chunk, self.grid.hertz, variance, analysis.scale)
        if self.run.report:
            powers = [each[analysis.live_frames].mean(0) for each in (analysis.power, live * noise)]
            self.spectra += np.array(powers, float) * analysis.scale * analysis.scale
        if self.careful:
            removed *= trusted * guard.trust_by_bin(analysis, noise)
        return removed, variance

    def panels(self) -> list[Panel]:
        powers = self.spectra[:, 1:] / max(len(self.evidence), 1)
        levels = 10 * np.log10(powers + 1e-10 * powers.max() + 1e-300)
        series = {"the input": levels[0], "the noise": levels[1]}
        caption = "Mean powers. Where the two lines meet, the model hears only noise."
        return [Lines("Noise spectrum", caption, self.grid.hertz[1:], series, "Hz", "dB", True)]

    def settings(self) -> dict[str, Any]:
        return self.options.settings()

    def found(self) -> dict[str, Any]:
        return self.findings.as_dict()

    def warnings(self) -> list[str]:
        warnings = []
        if not self.evidence:
            warnings.append("The recording is silent or too short to tell noise from sound.")
        if any(each["reason"] == findings.NO_FLOOR for each in self.findings.doubtful):
            warnings.append(
                "No clear noise floor was found. If you hear noise, try --speech for a voice, "
                "or point to the noise with --noise-span or --noise-clip."
            )
        return warnings
