"""What each job loses by fitting a recording in chunks, against one fit of all of it."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

import audiobayes
from audiobayes import samples
from audiobayes.chunks import Chunking
from audiobayes.experiments.array_scenes import ARRAYS, simulate
from audiobayes.experiments.cases import array_scene
from audiobayes.experiments.measuring import print_table
from audiobayes.samples import RATE, snr_db
from audiobayes.transcribing.scales import to_keys

SECONDS = 32


@contextmanager
def in_one_chunk() -> Iterator[None]:
    with (
        patch.object(Chunking, "spans", lambda self, samples: [(0, samples)]),
        patch.object(Chunking, "padded", lambda self, frames: frames + -frames % self.sizes[0]),
    ):
        yield


def _varied(name: str, speeds: tuple[float, ...]) -> np.ndarray:
    """A sample played again and again, each time at another speed."""
    sound = samples.load(name)
    places = np.arange(len(sound))
    plays = [np.interp(np.arange(0, len(sound), speed), places, sound) for speed in speeds]
    return np.resize(np.concatenate(plays), SECONDS * RATE)


def _denoise() -> float:
    clean = _varied("speech", (1, 1.1, 0.9, 1.2))
    hiss = samples.at_snr(np.random.default_rng(0).normal(size=len(clean)), clean, 5)
    return snr_db(clean, audiobayes.denoise(clean + hiss, RATE).clean)


def _hpss() -> float:
    notes = _varied("guitar", (1, 1.12, 0.89, 1.26, 0.79))
    return snr_db(
        notes,
        audiobayes.hpss(notes + samples.at_snr(samples.load("drums"), notes, 0), RATE).harmonic,
    )


def _enhance() -> float:
    scene = array_scene([-3, -5], SECONDS)
    return snr_db(scene.truth[0], audiobayes.enhance(scene.mix, RATE, reference=1).voice)


def _separate() -> float:
    scene = simulate(ARRAYS["pair"], [(50, 0), (125, 0)], SECONDS)
    return snr_db(
        scene.sources, audiobayes.separate(scene.mix, RATE, mics=scene.mics, sources=2).sources
    )


def _pitch() -> float:
    """100 times the frame F, on three voices that each change key every half second, in noise."""
    rng, length = np.random.default_rng(0), SECONDS * RATE
    keys = rng.integers(0, 11, (3, 2 * SECONDS)) + np.array([[45], [57], [69]])
    turns = np.cumsum(440 * 2 ** ((np.repeat(keys, RATE // 2, axis=1) - 69) / 12), axis=1) / RATE
    sound = np.sum([np.sin(2 * np.pi * h * turns).sum(0) / h**1.5 for h in range(1, 7)], axis=0)
    result = audiobayes.pitch(sound + 2 * rng.normal(size=length), RATE)
    frames = zip(keys.T[(2 * result.times).astype(int)], result.frequencies, strict=True)
    right = sum(len({*true} & {*np.rint(to_keys(found))}) for true, found in frames)
    return 200 * right / (3 * len(result.times) + sum(map(len, result.frequencies)))


SCORES: dict[str, Callable[[], float]] = {
    "denoise": _denoise,
    "hpss": _hpss,
    "enhance": _enhance,
    "separate": _separate,
    "pitch": _pitch,
}


def _row(job: str) -> list[str]:
    chunked = SCORES[job]()
    with in_one_chunk():
        return [job, f"{chunked:.2f}", f"{SCORES[job]():.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=SCORES, default=list(SCORES))
    title = f"On {SECONDS} s: SNR in dB, or 100 times the frame F"
    print_table(title, ["", "in chunks", "whole"], map(_row, parser.parse_args().jobs))


if __name__ == "__main__":
    main()
