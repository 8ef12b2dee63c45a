"""The preset with no network: robust NMF on whitened magnitudes, and then a spatial filter."""

from typing import Any

import numpy as np

from audiobayes.jobs.enhance import tuning, wiener
from audiobayes.jobs.enhance.front_end import Spectra
from audiobayes.jobs.enhance.masking import MaskingPreset
from audiobayes.models.robust_nmf import shaped


def whitened(spectra: Spectra, frames: int, sampled: bool) -> tuple[tuple[Any, ...], np.ndarray]:
    """Every bin of every microphone is whitened, whatever its noise or gain."""
    magnitude, speech = spectra.magnitude, spectra.speech
    mean = spectra.mean(magnitude) + 1e-4
    # Microphones that hear the same noise repeat the same evidence, and so count as fewer.
    phases = (spectra.coefficients * (1 / (magnitude + 1e-20))).transpose(1, 0, 2)
    coherence = phases @ phases.conj().transpose(0, 2, 1) / spectra.live_frames.any(0).sum()
    noise_counts = tuning.QUIET_COUNTS / np.maximum(np.linalg.norm(coherence, axis=(1, 2)), 1)
    loudness = ((spectra.speech_weights / mean)[:, None] @ magnitude)[:, 0]
    quiet = np.maximum(spectra.quantile(loudness, tuning.QUIET_QUANTILE), tuning.QUIETEST)
    if sampled:
        noise_counts *= min(1, tuning.MOST_COUNTS / (noise_counts.mean() * np.mean(1 / quiet)))
    weight = (noise_counts / (quiet[:, None] * mean)).astype(np.float32)
    # The voice has one spectrum at all microphones, scaled to each one's level in the speech band.
    reach = weight * np.exp(np.log(mean / speech) @ spectra.speech_weights)[:, None]
    data = spectra.counted(weight, reach, frames)
    return (data, noise_counts.astype(np.float32), tuning.VOICE_MEAN * speech), weight


class Untrained(MaskingPreset):
    model, makes_up = shaped, True
    candidates = staticmethod(wiener.spatially_filtered)

    def data(self, spectra: Spectra, frames: int) -> tuple[tuple[Any, ...], np.ndarray]:
        return whitened(spectra, frames, self.options.settings.method == "gibbs")
