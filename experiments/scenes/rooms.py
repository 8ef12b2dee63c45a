"""The rooms of the two array papers, and random ones, by pyroomacoustics' image sources."""

import numpy as np
import pyroomacoustics
from scipy import signal

from audiobayes import samples
from audiobayes.dsp.geometry import to_units
from audiobayes.experiments.scenes.arrays import ARRAYS, Scene
from audiobayes.experiments.scenes.cases import Case, strummed
from audiobayes.models.bases import triangles

#: Reflections beyond this order add little but time.
_MOST_REFLECTIONS = 40
#: The hose takes a new pose this often, in which each stretch has turned by about so much.
_POSE_SECONDS, _POSE_DEGREES = 1.0, 8.0


def heard(
    size: tuple[float, ...],
    rt60: float,
    places: np.ndarray,
    mics: np.ndarray,
    sounds: np.ndarray,
    reflections: int = _MOST_REFLECTIONS,
) -> np.ndarray:
    """(sources, microphones, samples), for a place and a sound of each source."""
    absorption, order = pyroomacoustics.inverse_sabine(rt60, size)
    walls, order = pyroomacoustics.Material(absorption), min(order, reflections)
    room = pyroomacoustics.ShoeBox(size, samples.RATE, materials=walls, max_order=order)
    room.add_microphone_array(mics.T)
    for place in places:
        room.add_source(place)
    room.compute_rir()
    return np.array(
        [
            [signal.fftconvolve(sound, paths[number])[: len(sound)] for paths in room.rir]
            for number, sound in enumerate(sounds)
        ]
    )


def tetrahedron(seconds: float) -> Scene:
    """Dias et al.: two instruments 90 degrees apart, 1.5 m from an 8 cm array. RT60 is 0.45 s."""
    size, directions = (5, 4, 3), np.array([[30.0, 0], [120, 0]])
    guitar, centre = strummed(seconds), np.array(size) / 2
    sounds = np.array([guitar, samples.at_snr(samples.load("drums"), guitar, 0)])
    places = centre + 1.5 * to_units(directions)
    images = heard(size, 0.45, places, centre + ARRAYS["solid"], sounds)
    name = "guitar and drums"
    return Scene(name, samples.RATE, images.sum(0), images[:, 0], ARRAYS["solid"], directions)


def random_room(seed: int, voices: np.ndarray, seconds: float = 4.0) -> Scene:
    """Two or three stretches of `voices` around one of four arrays, with an RT60 up to 0.5 s."""
    rng, length = np.random.default_rng(seed), round(seconds * samples.RATE)
    kind, size = list(ARRAYS)[seed % len(ARRAYS)], rng.uniform((5, 5, 2.6), (8, 7, 3.5))
    count, level = 2 + (kind == "solid"), kind in ("pair", "line")
    # A line hears one half of the circle, and its ends hardly at all.
    azimuths = rng.uniform(25, 85) + np.arange(count) * rng.uniform(35, 70)
    azimuths += 0 if level else rng.uniform(0, 360)
    directions = np.c_[azimuths % 360, (not level) * rng.uniform(0, 25, count)]
    centre = np.array([*size[:2] / 2 + rng.uniform(-0.5, 0.5, 2), 1.2])
    places = centre + rng.uniform(1, 1.8, (count, 1)) * to_units(directions)
    sounds = np.array([voices[at : at + length] for at in rng.choice(len(voices) - length, count)])
    mics = ARRAYS[kind] * rng.uniform(0.8, 1.6)
    sounds = sounds / sounds.std(1, keepdims=True) / 30
    images = heard(tuple(size), rng.uniform(0.2, 0.5), places, centre + mics, sounds)
    mix = images.sum(0) + 3e-4 * rng.normal(size=images.shape[1:])
    return Scene(f"room {seed}, {kind}", samples.RATE, mix, images[:, 0], mics, directions)


def _swelling(rng: np.random.Generator, length: int, spread: float) -> np.ndarray:
    """A factor whose log takes a new random value three times a second."""
    knots = rng.normal(0, spread, 3 * length // samples.RATE + 2)
    return np.exp(np.interp(np.arange(length) * 3 / samples.RATE, np.arange(len(knots)), knots))


def _motor(rng: np.random.Generator, length: int) -> np.ndarray:
    turns = np.cumsum(rng.uniform(80, 140) * _swelling(rng, length, 0.01)) / samples.RATE
    lines = (rng.random() / h**0.5 * np.sin(2 * np.pi * h * turns + h * h) for h in range(1, 40))
    return sum(lines) * _swelling(rng, length, 0.3)


def hose(seconds: float, microphones: int = 8) -> Case:
    """Bando et al.: microphones 40 cm apart on a bent hose, with a vibrator between each two.

    The hose writhes, so every path keeps changing. Each microphone also hears its own friction,
    and a talker who pauses. RT60 is 0.75 s.
    """
    rng, length = np.random.default_rng(0), round(seconds * samples.RATE)
    headings = np.cumsum(rng.normal(0, 15, 2 * microphones - 1))
    speech = np.resize(samples.load("speech")[4000:], length)
    calls = speech * np.clip(
        8 * np.sin(2 * np.pi * np.arange(length) / samples.RATE / 2.7) + 2, 0, 1
    )
    sounds = np.array([calls, *(_motor(rng, length) for _ in range(microphones - 1))])
    # The sound fades from each pose of the hose to the next.
    poses, images = round(seconds / _POSE_SECONDS) + 1, np.zeros(())
    for fade in triangles(np.arange(length), np.linspace(0, length - 1, poses)):
        steps = 0.2 * to_units(np.c_[headings, 0 * headings])
        path = np.array([1.2, 2.4, 0.1]) + np.cumsum(steps, axis=0)
        places = np.array([[6, 3.3, 1.2], *path[1::2]])
        images = images + np.sqrt(fade) * heard((7, 6, 3), 0.75, places, path[::2], sounds, 20)
        headings += rng.normal(0, _POSE_DEGREES, len(headings))
    motors = images[1:].sum(0)
    friction = signal.lfilter([1], [1, -0.7], rng.normal(size=motors.shape))
    friction *= [_swelling(rng, length, 0.5) for _ in motors]
    return Case(
        "hose", samples.RATE, images.sum(0) + samples.at_snr(friction, motors, 3), images[0]
    )


def behind_a_door(case: Case, covered: int) -> Case:
    """The first microphones hear the voice 15 dB lower, and duller."""
    voice = case.truth.copy()
    voice[:covered] = 0.18 * signal.lfilter(*signal.butter(1, 1000, fs=case.rate), voice[:covered])
    name = f"{covered} covered" if covered else "open"
    return Case(name, case.rate, case.mix - case.truth + voice, voice)
