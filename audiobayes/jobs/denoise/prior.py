"""From what the network hears in a chunk to the default model's anchors."""

from functools import partial

import numpy as np
from scipy import ndimage
from scipy.special import logit

from audiobayes.jobs import listening, stretches
from audiobayes.jobs.denoise import tuning
from audiobayes.jobs.denoise.front_end import Noisy
from audiobayes.models.speech import Anchors
from audiobayes.models.speech_features import LOW_BANDS
from audiobayes.models.speech_network import Opinion


def _opinion(power: np.ndarray, frames: int) -> Opinion:
    """The network of the array jobs has heard only talk, and places it more exactly."""
    said, other = listening.opinions_on(power, frames, "speech", "array_speech")
    gap = (other.voice - said.voice)[:, :LOW_BANDS].clip(-tuning.MOST_GAP, tuning.MOST_GAP)
    said.voice[:, :LOW_BANDS] += tuning.SECOND_SAY * gap
    if power.shape[1] <= LOW_BANDS:
        return said
    # Both were trained on a treble that was made from the bands under it.
    under, treble = slice(LOW_BANDS - tuning.UNDER_TREBLE, LOW_BANDS), slice(LOW_BANDS, None)
    said.voice[:, treble] += tuning.SECOND_SAY * gap[:, under].mean(1, keepdims=True)
    for odds in said.voice, said.music:
        most = odds[:, under].mean(1, keepdims=True) + tuning.TREBLE_LEAD
        odds[:, treble] = np.minimum(odds[:, treble], most)
    # Those bands are wide, so hiss shows as a power that hardly varies. Music stands above that.
    low, usual = np.quantile(power[:, treble], [0.1, 0.5], axis=0)
    over = 1 - usual / ndimage.uniform_filter(power[:, treble], 3).clip(usual + 1e-30)
    most = np.where(low > tuning.STEADY_TREBLE * usual, logit(over.clip(0.02, 0.999)), np.inf)
    said.music[:, treble] = np.minimum(said.music[:, treble], most)
    return said


def _known_noise(said: Opinion, power: np.ndarray) -> np.ndarray:
    """(frames,), from 0 to 1: how surely each holds only what the pauses of talk hold.

    In its two seconds the network can take a motor for music, though it knows it between words.
    """
    voice, music = stretches.presence(said.shares() * power)
    pauses = voice + music < tuning.IN_PAUSE
    if pauses.sum() < tuning.MOMENT_FRAMES or voice.mean() < music.mean():
        return np.zeros(len(power), np.float32)
    smooth = ndimage.convolve1d(power, np.full(tuning.MOMENT_FRAMES, 1 / tuning.MOMENT_FRAMES), 0)
    new = (smooth - tuning.NOISE_SWELL * np.quantile(smooth[pauses], 0.75, 0)).clip(0).sum(1)
    # Beside a word it may be the voice's room, or music under it.
    alone = ndimage.maximum_filter1d(voice, 2 * tuning.BESIDE_WORD_FRAMES) < tuning.IN_PAUSE
    return alone * np.interp(new / (smooth.sum(1) + 1e-30), tuning.NEW_SOUND, (1, 0))


def expected(noisy: Noisy, frames: int) -> np.ndarray:
    """(3, that many frames, columns): the variances of the voice, the music and the noise."""
    channels = []
    for power, observed in zip(noisy.by_channel(noisy.power), noisy.observed_channels, strict=True):
        heard = power[observed] if observed.any() else power
        said = _opinion(heard, frames)
        known = _known_noise(said, heard)[:, None]
        said.music[:] -= tuning.KNOWN_NOISE_ODDS * known
        said.clear[:] *= 1 - known
        voice, music = stretches.presence(said.shares() * heard)
        voice = ndimage.uniform_filter1d(voice, 2 * tuning.NEAR_FRAMES)
        moment = partial(ndimage.uniform_filter1d, size=tuning.MOMENT_FRAMES)
        music = moment(ndimage.maximum_filter1d(moment(music), 2 * tuning.NEAR_FRAMES))
        variances = (
            (said.shares(voice[:, None], music[:, None]) + 1e-6) * np.exp(said.scale) * heard
        )
        # Frames that are not observed take the anchors of the last one that is.
        rows = np.maximum(np.cumsum(np.pad(observed, (0, frames - len(power)))) - 1, 0)
        channels.append(variances[:, rows])
    return np.concatenate(channels, axis=2, dtype=np.float32)


def anchors(
    noisy: Noisy, variances: np.ndarray, with_music: bool, sample: np.ndarray | None
) -> Anchors:
    """`sample` is (columns,): the power of a noise that the user has pointed to."""
    voice, music, noise = variances
    if not with_music:
        music, noise = 0 * music, noise + music
    kept = whole = voice + music
    if sample is not None:  # no more can be kept than stands above it
        over = 1 - tuning.SURELY_NOISE * sample / ndimage.uniform_filter(noisy.power, 3)
        over = np.pad(over.clip(0), ((0, len(kept) - len(over)), (0, 0)), "edge")
        kept = np.minimum(whole, np.float32(over + tuning.MAYBE_SPEECH) * (whole + noise))
    return Anchors(kept, noise + (whole - kept), music=music / whole)


def background(noisy: Noisy, noise: np.ndarray) -> np.ndarray:
    """(columns,): a first estimate of the noise that is always there, from all the `noise`."""
    heard = noise[: len(noisy.power)][noisy.observed_frames]
    smooth = ndimage.convolve1d(
        heard, np.full(tuning.BACKGROUND_FRAMES, 1 / tuning.BACKGROUND_FRAMES), axis=0
    )
    least = smooth.min(0).reshape(len(noisy.observed_channels), -1)
    # A held note hides the noise in its band, but not in those around it.
    around = ndimage.median_filter(least, (1, tuning.BACKGROUND_BANDS))
    return tuning.BACKGROUND_SHARE * np.maximum(least, around).ravel()
