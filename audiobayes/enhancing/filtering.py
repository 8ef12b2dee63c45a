"""From the fitted magnitudes of voice and noise to a voice at each microphone. Post-processing."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from audiobayes.enhancing.setups import Spectra

#: Between these SNRs of the best microphone, in dB, trust moves from the model to the pauses.
_GOOD_SNR = (6, 12)


@dataclass(frozen=True)
class Candidates:
    """The voice as each microphone hears it, and what is needed to pick one and to finish it."""

    #: (microphones, bins, frames)
    voices: np.ndarray
    masks: np.ndarray
    #: (microphones,): the log of how good each one is, up to a constant.
    merits: np.ndarray
    #: (microphones, 2): the voice's estimated energy, and that energy times its amplitude gain.
    energies: np.ndarray
    #: (microphones, bins): the most power that may be removed from a good recording.
    floors: np.ndarray
    #: From 0, in a good recording, to 1: how freely sound may be removed.
    boldness: float = 1.0

    def limited(self, microphone: int, removed: np.ndarray) -> np.ndarray:
        """(bins, 1): the share of `removed` to take out."""
        power = (np.abs(removed) ** 2).mean(1) + 1e-20
        careful = np.minimum(1, self.floors[microphone] / power)
        return (self.boldness + (1 - self.boldness) * careful)[:, None]


def _energy(cells: np.ndarray) -> np.ndarray:
    return (np.abs(cells) ** 2).sum((1, 2)) + 1e-20


def as_published(spectra: Spectra, voice: np.ndarray, noise: np.ndarray) -> Candidates:
    """A plain mask. The paper stops at magnitudes, and so gives no rule for this."""
    masks = voice / (voice + noise + 1e-20)
    merits = np.log(_energy(voice * spectra.live) / _energy(noise * spectra.live))
    unchanged = np.ones((len(voice), 2))
    return Candidates(
        masks * spectra.coefficients, masks, merits, unchanged, np.zeros(voice.shape[:2])
    )


def _pauses(spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
    """Each microphone's noise power in its quietest frames, and the SNR that this implies."""
    power = np.abs(spectra.coefficients) ** 2
    mean = spectra.mean(power) + 1e-12
    loudness = ndimage.uniform_filter1d(spectra.speech_weights @ (power / mean[:, :, None]), 3)
    quiet = spectra.live_frames & (loudness <= spectra.quantile(loudness, 0.15)[:, None])
    floors = (power * quiet[:, None]).sum(2) / quiet.sum(1, dtype=np.float32)[:, None] + 1e-12
    return floors, np.maximum(mean.sum(1) / floors.sum(1) - 1, 1e-3)


def _spatial_modes(
    mix: np.ndarray, on: np.ndarray, off: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Q and e in each bin, with Q R_off Qᴴ = I and Q R_on Qᴴ = diag(e). Bins lead in `mix`."""

    def covariance(weights: np.ndarray) -> np.ndarray:
        weights = weights / (weights.sum(1, keepdims=True) + 1e-20)
        return ((mix * weights[:, None]) @ mix.conj().mT).astype(complex)

    eye = np.eye(mix.shape[1])
    whiten = np.linalg.inv(np.linalg.cholesky(covariance(off) * (1 + 1e-3 * eye) + 1e-10 * eye))
    ratios, directions = np.linalg.eigh(whiten @ covariance(on) @ whiten.conj().mT)
    return directions.conj().mT @ whiten, ratios


def _odds(share: np.ndarray) -> np.ndarray:
    return (share + 1e-9) / (1.001 - share)


def _agreement(voices: np.ndarray) -> np.ndarray:
    """How like the median of all candidates each one is. A burst at one microphone is no voice."""
    shapes = np.abs(voices) / np.sqrt(_energy(voices))[:, None, None]
    median = np.median(shapes, axis=0)
    return (shapes * median).sum((1, 2)) ** 2 / _energy(median[None])


def spatially_filtered(spectra: Spectra, voice: np.ndarray, noise: np.ndarray) -> Candidates:
    """A multichannel Wiener filter from mask-weighted covariances, and then the mask."""
    floors, pause_snr = _pauses(spectra)
    best_db = 10 * np.log10(pause_snr.max())
    boldness = float(np.interp(best_db, _GOOD_SNR, (1, 0)))
    # Given little noise, the model's low-rank part takes in some of the voice. Give that back.
    excess = (1 - boldness) * np.maximum(noise - np.sqrt(floors)[:, :, None], 0)
    voice, noise = (voice + excess) * spectra.live, (noise - excess) * spectra.live
    presence = voice.sum(0) / ((voice + noise).sum(0) + 1e-20)
    live = spectra.live_frames.any(0)
    mix = np.ascontiguousarray(spectra.coefficients.transpose(1, 0, 2))
    modes, ratios = _spatial_modes(mix, presence, live * (1 - presence) ** (2 - boldness))
    snr = np.maximum(ratios - 1, 1e-6) * (presence.sum(1) / live.sum())[:, None]
    gains, images = snr / (snr + 1.5), np.linalg.inv(modes)
    filtered = (((images * gains[:, None]) @ modes).astype(np.complex64) @ mix).transpose(1, 0, 2)
    masks = voice / (voice + noise + 1e-20)
    masks = 0.2 * masks + 0.8 * ndimage.uniform_filter(masks, (1, 3, 3))
    voices = masks * filtered

    # Each of the three cues is sometimes fooled by loud noise, but seldom all at once.
    heard = np.abs(images) ** 2 * spectra.live_bins[:, None, None]
    energy = np.einsum("fmk,fk->m", heard, snr) + 1e-20
    passed = np.sqrt(_energy(voices) / _energy(filtered))
    cues = energy / heard.sum((0, 2)) * _odds(passed) * _odds(_agreement(voices)) ** boldness
    mask_gains = (masks * voice**2).sum(2) / ((voice**2).sum(2) + 1e-20)
    kept = np.einsum("fmk,fk,mf->m", heard, snr * gains, mask_gains)
    # The better the recording, the more of its pauses is the voice's own echo and breath.
    floors = floors * float(np.interp(best_db, (12, 22), (1.3, 0.15)))
    return Candidates(voices, masks, np.log(cues), np.stack([energy, kept], 1), floors, boldness)
