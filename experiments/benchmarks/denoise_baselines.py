"""What `denoise` is compared with. A tuned peer has one setting for all recordings."""

from collections.abc import Callable

import noisereduce
import numpy as np
from scipy import ndimage, signal, special

from audiobayes.experiments.benchmarks.peers import gated
from audiobayes.experiments.scenes.cases import Case


def _transform(rate: int) -> signal.ShortTimeFFT:
    length = 2 ** round(np.log2(0.064 * rate))
    return signal.ShortTimeFFT(np.sqrt(signal.get_window("hann", length)), length // 4, rate)


def wiener(case: Case) -> np.ndarray:
    """Ephraim and Malah's decision-directed rule, on a noise floor from each bin's quiet frames."""
    transform = _transform(case.rate)
    spectrum = transform.stft(case.mix)
    power = np.abs(spectrum) ** 2 + 1e-20
    floor = np.quantile(power, 0.1, axis=1) / -np.log(0.9)
    ratios = power.T / (1.4 * ndimage.median_filter(floor, 513, mode="mirror"))
    kept, gains = np.ones(len(floor)), []
    for ratio in ratios:
        prior = np.maximum(0.8 * kept + 0.2 * np.maximum(ratio - 1, 0), 10**-2.5)
        gains.append(prior / (1 + prior))
        kept = gains[-1] ** 2 * ratio
    return transform.istft(np.transpose(gains) * spectrum, k1=len(case.mix))


def log_mmse(case: Case) -> np.ndarray:
    """Ephraim and Malah (1985), with Gerkmann and Hendriks's (2012) noise tracker."""
    length = round(0.032 * case.rate)
    transform = signal.ShortTimeFFT(
        np.sqrt(signal.get_window("hann", length)), length // 2, case.rate
    )
    spectrum = transform.stft(case.mix)
    powers, present = np.abs(spectrum.T) ** 2 + 1e-20, 10**1.5
    noise, usual, kept, gains = powers[1:6].mean(0), 0.0, 1.0, []
    for power in powers:
        speech = 1 / (1 + (1 + present) * np.exp(-power / noise * present / (1 + present)))
        usual = 0.9 * usual + 0.1 * speech
        speech = np.where(usual > 0.99, np.minimum(speech, 0.99), speech)
        noise = 0.8 * noise + 0.2 * (speech * noise + (1 - speech) * power)
        prior = np.maximum(0.98 * kept + 0.02 * np.maximum(power / noise - 1, 0), 10**-2.5)
        share = prior / (1 + prior)
        gains.append(np.minimum(share * np.exp(special.exp1(share * power / noise) / 2), 1))
        kept = gains[-1] ** 2 * power / noise
    return transform.istft(np.transpose(gains) * spectrum, k1=len(case.mix))


def oracle(case: Case) -> np.ndarray:
    """The Wiener mask made from the true signal and noise: a ceiling, not a method."""
    transform = _transform(case.rate)
    clean, noise = (np.abs(transform.stft(x)) ** 2 for x in (case.truth, case.mix - case.truth))
    masked = transform.stft(case.mix) * clean / (clean + noise + 1e-30)
    return transform.istft(masked, k1=len(case.mix))


BASELINES: dict[str, Callable[[Case], np.ndarray]] = {
    "noisereduce": lambda case: noisereduce.reduce_noise(case.mix, case.rate),
    "noisereduce, tuned": lambda case: gated(case.mix, case.rate),
    "log-MMSE": log_mmse,
    "Wiener, tuned": wiener,
    "oracle mask": oracle,
}
