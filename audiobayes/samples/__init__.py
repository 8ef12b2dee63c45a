"""Four short real recordings, for the demo, the tests and the benchmarks. See CREDITS.md."""

from importlib.resources import files

import numpy as np
import soundfile

RATE = 16000


def load(name: str) -> np.ndarray:
    """`speech`, `guitar`, `drums` or `vinyl`, in mono at `RATE`."""
    with (files(__name__) / f"{name}.flac").open("rb") as file:
        return soundfile.read(file)[0]


def at_snr(noise: np.ndarray, signal: np.ndarray, snr_db: float) -> np.ndarray:
    """`noise`, looped or cut to the length of `signal` and scaled to lie `snr_db` below it."""
    noise = np.resize(noise, signal.shape)
    return noise * np.sqrt(np.sum(signal**2) / np.sum(noise**2) / 10 ** (snr_db / 10))


def mains_hum(samples: int, rate: int, hertz: float = 50.0, wander: float = 0.0) -> np.ndarray:
    """Twelve harmonics that fall off as 1/h, of a frequency that swings by `wander` Hz in 7 s."""
    seconds = np.arange(samples) / rate
    turns = np.cumsum(hertz + wander * np.sin(2 * np.pi * seconds / 7)) / rate
    return np.sum([np.sin(2 * np.pi * h * turns + h * h) / h for h in range(1, 13)], axis=0)


def snr_db(truth: np.ndarray, estimate: np.ndarray) -> float:
    """The signal-to-noise ratio of an estimate. An exact one scores 300 dB."""
    signal = np.sum(truth**2)
    return float(10 * np.log10(signal / (np.sum((truth - estimate) ** 2) + 1e-30 * signal)))
