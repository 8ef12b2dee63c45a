"""Recordings with known truth: read from a folder, or made from the bundled samples."""

from dataclasses import dataclass, replace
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


@dataclass(frozen=True)
class Piece:
    name: str
    rate: int
    mix: np.ndarray
    #: The true pitches in Hz at each time.
    times: np.ndarray
    pitches: list[np.ndarray]


def case_folders(folder: Path, mark: str) -> list[Path]:
    """All folders, at any depth, with a `mix.flac` and a file named `mark`."""
    paths = sorted(folder.glob(f"**/{mark}"))
    if not (found := [path.parent for path in paths if path.with_name("mix.flac").is_file()]):
        raise SystemExit(f"{folder} has no folder with mix.flac and {mark}. Check --data.")
    return found


def read_cases(folder: Path, truth: str) -> list[Case]:
    """A case is a folder with `mix.flac` and TRUTH.flac."""
    cases = []
    for case in case_folders(folder, f"{truth}.flac"):
        mix, rate = soundfile.read(case / "mix.flac")
        cases.append(Case(case.name, rate, mix.T, soundfile.read(case / f"{truth}.flac")[0].T))
    return cases


def read_pieces(folder: Path) -> list[Piece]:
    """A piece is a folder with a mono `mix.flac`, and `pitch.txt` in the MIREX format."""
    pieces = []
    for case in case_folders(folder, "pitch.txt"):
        mix, rate = soundfile.read(case / "mix.flac")
        lines = filter(str.strip, (case / "pitch.txt").read_text().splitlines())
        rows = [np.array(line.split(), float) for line in lines]
        times, pitches = np.array([row[0] for row in rows]), [row[1:] for row in rows]
        pieces.append(Piece(case.name, rate, mix, times, pitches))
    return pieces


def read_arrays(folder: Path) -> list[Case]:
    """Those with a `voice.flac`, always as (microphones, samples)."""
    cases = read_cases(folder, "voice")
    return [replace(c, mix=np.atleast_2d(c.mix), truth=np.atleast_2d(c.truth)) for c in cases]


def best_microphone(case: Case) -> int:
    """By the true SNR, which a product cannot know."""
    return int(np.argmax((case.truth**2).sum(1) / (((case.mix - case.truth) ** 2).sum(1) + 1e-30)))


def strummed(seconds: float) -> np.ndarray:
    """The bundled chord, struck every two thirds of a second in changing keys."""
    chord, beat = samples.load("guitar"), 2 * samples.RATE // 3
    steps = np.resize([0, 0, 5, 3, 7, 5, -2, 0, 8, 7, 3], -(-round(seconds * samples.RATE) // beat))
    fade = np.minimum(np.arange(beat)[::-1] / 400, 1)
    strokes = [
        np.interp(np.arange(beat) * 2 ** (s / 12), np.arange(len(chord)), chord) for s in steps
    ]
    return np.ravel(fade * np.array(strokes))[: round(seconds * samples.RATE)]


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


def made_chords(seconds: int = 8) -> Piece:
    """A triad of decaying harmonic tones in each second, under a little hiss."""
    rng, time = np.random.default_rng(0), np.arange(samples.RATE) / samples.RATE
    chords = 110 * 2 ** ((rng.integers(0, 18, (seconds, 1)) + np.array([0, 4, 7])) / 12)
    number = np.arange(1, 9)[:, None]
    waves = np.sin(2 * np.pi * chords[..., None, None] * number * time) / number
    mix = np.ravel(waves.sum((1, 2)) * np.exp(-2 * time)) / 10
    frames = np.arange(100 * seconds)
    mix += 0.003 * rng.normal(size=len(mix))
    return Piece("triads", samples.RATE, mix, frames / 100, list(chords[frames // 100]))


def made_arrays() -> list[Case]:
    return [array_scene(snrs) for snrs in ([-5.0] * 8, [0.0, 0.0, -15.0, -15.0], [0.0])]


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
