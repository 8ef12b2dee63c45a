"""Sources around an array, with their truth: read from a folder, or simulated."""

import json
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from scipy import fft

from audiobayes import samples
from audiobayes.dsp.geometry import SPEED_OF_SOUND, checked_positions, to_units
from audiobayes.experiments.scenes.cases import case_folders

ARRAYS = {
    "pair": np.array([[-0.05, 0, 0], [0.05, 0, 0]]),
    "line": np.array([[-0.06, 0, 0], [0, 0, 0], [0.06, 0, 0]]),
    "flat": np.array([[0.05, 0, 0], [-0.025, 0.043, 0], [-0.025, -0.043, 0]]),
    "solid": 0.0283 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]),
}


@dataclass(frozen=True)
class Scene:
    name: str
    rate: int
    #: (microphones, samples), and (sources, samples) at the first microphone.
    mix: np.ndarray
    sources: np.ndarray
    #: The positions; and (sources, 2), the azimuths and elevations in degrees. None if unknown.
    mics: Any
    directions: Any


def read_scenes(folder: Path) -> list[Scene]:
    """Folders with mix.flac, sourceN.flac, case.json with any `directions`, and any mics.csv."""
    scenes = []
    for case in case_folders(folder, "source1.flac"):
        mix, rate = soundfile.read(case / "mix.flac")
        files = sorted(case.glob("source*.flac"))
        sources = np.array([soundfile.read(file, always_2d=True)[0][:, 0] for file in files])
        known = json.loads((case / "case.json").read_text()).get("directions")
        directions = None if known is None else np.array(known)
        mics = checked_positions(case / "mics.csv") if (case / "mics.csv").exists() else None
        scenes.append(Scene(case.name, rate, mix.T, sources, mics, directions))
    return scenes


def simulate(
    mics: np.ndarray, directions: list[tuple[float, float]], seconds: float = 4.0
) -> Scene:
    """Talkers as plane waves, each with twenty echoes from anywhere, and a little sensor noise."""
    rng, length = np.random.default_rng(0), round(seconds * samples.RATE)
    speech, hertz = samples.load("speech"), fft.rfftfreq(2 * length, 1 / samples.RATE)
    images = []
    for number, unit in enumerate(to_units(np.array(directions))):
        # One voice stands for several, each at its own speed and from its own start.
        places = (np.arange(length) * (1, 1.25, 0.82, 1.12)[number] + 37_000 * number) % len(speech)
        talker = np.interp(places, np.arange(len(speech)), speech)
        echoes, late = rng.normal(size=(20, 3)), np.r_[0, rng.uniform(0.004, 0.08, 20)]
        units = np.r_[unit[None], echoes / np.linalg.norm(echoes, axis=1, keepdims=True)]
        delays = late[:, None] - units @ mics.T / SPEED_OF_SOUND
        gains = np.where(late > 0, 0.2 * np.exp(-late / 0.04), 1)
        paths = sum(
            g * np.exp(-2j * np.pi * np.outer(d, hertz)) for g, d in zip(gains, delays, strict=True)
        )
        images.append(
            fft.irfft(paths * fft.rfft(talker / talker.std() / 30, 2 * length))[:, :length]
        )
    mix = np.sum(images, axis=0) + 3e-4 * rng.normal(size=(len(mics), length))
    name = f"{len(directions)} talkers, {len(mics)} microphones"
    return Scene(name, samples.RATE, mix, np.array(images)[:, 0], mics, np.array(directions))


def made_scenes() -> list[Scene]:
    places = [(40.0, 0.0), (100.0, 0.0), (150.0, 0.0)]
    return [simulate(ARRAYS["pair"], places, 8), simulate(ARRAYS["solid"], places[:2], 8)]


def direction_error(scene: Scene, found: np.ndarray) -> float:
    """The mean angle under the best pairing, leaving out what the array cannot see."""
    _, extents, axes = np.linalg.svd(scene.mics - scene.mics.mean(0))

    def folded(directions: np.ndarray) -> np.ndarray:
        seen = to_units(directions) @ axes[: (extents > 1e-3 * extents[0]).sum()].T
        return np.c_[seen, np.sqrt(np.maximum(1 - (seen**2).sum(1), 0))]

    angles = np.degrees(np.arccos(np.clip(folded(scene.directions) @ folded(found).T, -1, 1)))
    rows = np.arange(len(angles))
    return min(float(angles[rows, list(order)].mean()) for order in permutations(rows))
