"""Random rooms, arrays and sources, on which no setting of the array jobs should be tuned."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from scipy import fft, signal

from audiobayes.dsp.geometry import SPEED_OF_SOUND, diffuse_field, to_units
from audiobayes.experiments.scenes.arrays import Scene
from audiobayes.experiments.scenes.cases import Case
from audiobayes.experiments.scenes.rooms import heard
from audiobayes.samples import RATE, at_snr, load

SECONDS = 8
Clips = Sequence[np.ndarray]


def read_clips(files: Sequence[Path]) -> list[np.ndarray]:
    """Mono at 16 kHz. A long file is cut into clips of 20 s."""
    clips = []
    for file in files:
        audio, rate = soundfile.read(file, always_2d=True)
        whole = signal.resample_poly(audio[:, 0], RATE, rate)
        clips += np.array_split(whole, max(1, len(whole) // (20 * RATE)))
    return clips


def _stretches(rng: np.random.Generator, clips: Clips, count: int) -> np.ndarray:
    chosen = (clips[n] for n in rng.choice(len(clips), count, replace=len(clips) < count))
    sounds = np.array([np.resize(np.roll(x, rng.integers(len(x))), SECONDS * RATE) for x in chosen])
    return sounds / (30 * sounds.std(1, keepdims=True) + 1e-9)


def _array(rng: np.random.Generator, microphones: int) -> np.ndarray:
    """A line, a ring or a cloud. Most are 5 to 25 cm across, and one in five up to 2 m."""
    width = rng.uniform(0.5, 2) if rng.random() < 0.2 else 0.05 * 5 ** rng.random()
    turns, kind = 2 * np.pi * np.arange(microphones) / microphones, rng.integers(3)
    if kind == 0 or microphones == 2:
        return np.linspace(-width / 2, width / 2, microphones)[:, None] * [1, 0, 0]
    if kind == 1:
        return width / 2 * np.c_[np.cos(turns), np.sin(turns), 0 * turns]
    return width / 2 * rng.uniform(-1, 1, (microphones, 3)) * [0.8, 0.8, 0.4]


def _room(
    rng: np.random.Generator, mics: np.ndarray, sounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each sound's images, and its direction. The RT60 is from 0.2 to 0.55 s."""
    size, count = rng.uniform((5.5, 5.5, 2.6), (9, 7, 3.5)), len(sounds)
    span = 300 if mics[:, 1].any() else 150  # a line hears one half of the circle
    azimuths = (
        15 + span * rng.permutation(np.arange(count) + rng.uniform(0.15, 0.85, count)) / count
    )
    directions = np.c_[azimuths, rng.uniform(0, 15, count) * mics[:, 1].any()]
    centre = np.array([*size[:2] / 2 + rng.uniform(-0.4, 0.4, 2), 1.2])
    places = centre + rng.uniform(1.2, 2.1, (count, 1)) * to_units(directions)
    return heard(tuple(size), rng.uniform(0.2, 0.55), places, centre + mics, sounds, 25), directions


def _diffuse(rng: np.random.Generator, mics: np.ndarray, clips: Clips) -> np.ndarray:
    """Stretches of one noise, mixed to the coherence of sound from everywhere."""
    spectra = fft.rfft(_stretches(rng, [clips[int(rng.integers(len(clips)))]], len(mics)))
    spacings = np.linalg.norm(mics[:, None] - mics, axis=2) / SPEED_OF_SOUND
    mixing = diffuse_field(fft.rfftfreq(SECONDS * RATE, 1 / RATE), spacings, 0.5)
    return fft.irfft(np.einsum("fij,jf->if", mixing, spectra))


def several_sources(seed: int, voices: Clips, music: Clips, noises: Clips) -> Scene:
    """Two or three sources at 2 to 4 microphones. One scene in four has noise, 8 to 15 dB down."""
    rng = np.random.default_rng([1, seed])
    microphones, count = [(2, 2), (4, 2), (2, 3), (4, 3), (3, 2)][seed % 5]
    mics, sounds = _array(rng, microphones), _stretches(rng, voices, count)
    if rng.random() < 0.3:
        sounds[-1:] = _stretches(rng, music, 1)
    sounds *= 10 ** (rng.uniform(-3, 3, (count, 1)) / 20)
    noise = rng.choice(["", "diffuse", "point"], p=[0.75, 0.125, 0.125])
    if noise == "point":
        sounds = np.r_[sounds, _stretches(rng, noises, 1)]
    images, directions = _room(rng, mics, sounds)
    mix = images[:count].sum(0)
    if noise:
        sound = images[-1] if noise == "point" else _diffuse(rng, mics, noises)
        mix += at_snr(sound, mix, rng.uniform(8, 15))
    mix += at_snr(rng.normal(size=mix.shape), mix, 45)
    name = f"{seed}: {count} at {microphones}, {np.ptp(mics[:, 0]):.2f} m {noise}"
    return Scene(name.strip(), RATE, mix, images[:count, 0], mics, directions[:count])


def one_voice(seed: int, voices: Clips, music: Clips, noises: Clips) -> Case:
    """A voice at 2 to 6 microphones, at -8 to 10 dB in music, a point noise or a diffuse one."""
    rng, kind = np.random.default_rng([2, seed]), ("point", "diffuse", "music", "both")[seed % 4]
    mics = _array(rng, (2, 4, 6)[seed % 3])
    other = _stretches(rng, music if kind == "music" else noises, 1)
    (voice, noise), _ = _room(rng, mics, np.r_[_stretches(rng, voices, 1), other])
    if kind in ("diffuse", "both"):
        noise = (kind == "both") * noise + at_snr(_diffuse(rng, mics, noises), noise, 0)
    noise += at_snr(rng.normal(size=noise.shape), noise, 35)
    mix = voice + at_snr(noise, voice, rng.uniform(-8, 10))
    return Case(f"{seed}: {kind} at {len(mics)}", RATE, mix, voice)


_BUNDLED = {"voices": ["speech"], "music": ["guitar", "drums"], "noises": ["vinyl"]}


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rooms", type=int, nargs=2, help="random scenes, from a range of seeds")
    for kind in _BUNDLED:
        parser.add_argument(f"--{kind}", type=Path, nargs="+", help="files for those scenes")


def from_flags(options: argparse.Namespace, make: Callable[..., Any]) -> list[Any]:
    """What `make` gives for each seed of `--rooms`. A kind with no files takes bundled samples."""
    clips = [
        read_clips(files) if (files := getattr(options, kind)) else [*map(load, names)]
        for kind, names in _BUNDLED.items()
    ]
    return [make(seed, *clips) for seed in range(*options.rooms)]
