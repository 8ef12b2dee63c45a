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


def made_music() -> list[Case]:
    """The truth is the harmonic stem."""
    drums, cases = samples.load("drums"), []
    for name, beat in ("guitar", drums), ("speech", np.roll(drums, len(drums) // 3)):
        notes = samples.load(name)
        cases.append(
            Case(f"{name}_drums", samples.RATE, notes + samples.at_snr(beat, notes, 0), notes)
        )
    return cases


def array_scene(snrs_db: list[float], seconds: float = 8.0) -> Case:
    """A voice at microphones that each have their own hiss and drifting motor, at these SNRs."""
    rng, rate = np.random.default_rng(0), samples.RATE
    voice = np.resize(samples.load("speech"), round(seconds * rate))
    time = np.arange(len(voice)) / rate
    images, noises = [], []
    for snr in snrs_db:
        echo = np.zeros(200)
        echo[rng.integers(10)], echo[rng.integers(20, 200, 6)] = 1, rng.uniform(-0.3, 0.3, 6)
        turns = rng.uniform(70, 130) * time
        motor = np.sum([np.sin(2 * np.pi * h * turns + h * h) / h**0.5 for h in range(1, 25)], 0)
        hiss = signal.lfilter([1], [1, -0.8], rng.normal(size=len(voice)))
        noise = hiss + motor * (1 + 0.5 * np.sin(rng.uniform(1, 3) * time))
        images.append(signal.lfilter(echo, [1], voice))
        noises.append(samples.at_snr(noise, images[-1], snr))
    name = f"{len(snrs_db)}_microphones_{max(snrs_db):g}db"
    return Case(name, rate, np.add(images, noises), np.array(images))
