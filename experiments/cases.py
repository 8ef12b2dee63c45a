"""Recordings with known truth: read from a folder, or made from the bundled samples."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

from audiobayes import samples


@dataclass(frozen=True)
class Case:
    name: str
    rate: int
    #: Both are (samples,) or (channels, samples).
    mix: np.ndarray
    truth: np.ndarray


def read_cases(folder: Path, truth: str) -> list[Case]:
    """Each subfolder is a case, with `mix.flac` and TRUTH.flac."""
    cases = []
    for path in sorted(folder.glob("*/mix.flac")):
        mix, rate = soundfile.read(path)
        known = soundfile.read(path.with_name(f"{truth}.flac"))[0]
        cases.append(Case(path.parent.name, rate, mix.T, known.T))
    if not cases:
        raise SystemExit(f"{folder} has no subfolder with a mix.flac.")
    return cases


def made_denoising_cases() -> list[Case]:
    voice, drums, guitar = map(samples.load, ("speech", "drums", "guitar"))
    music = guitar + samples.at_snr(drums, guitar, 3)
    white = np.random.default_rng(0).normal(size=len(voice))
    dull = signal.lfilter([1], [1, -0.8], white)
    swell = dull * np.exp(np.sin(np.arange(len(dull)) / samples.RATE))
    recipes = {
        "speech_white_0db": (voice, white, 0),
        "speech_swell_5db": (voice, swell, 5),
        "speech_vinyl_5db": (voice, samples.load("vinyl"), 5),
        "music_dull_10db": (music, dull, 10),
        "drums_white_35db": (drums, white, 35),
    }
    return [
        Case(name, samples.RATE, clean + samples.at_snr(noise, clean, snr), clean)
        for name, (clean, noise, snr) in recipes.items()
    ]
