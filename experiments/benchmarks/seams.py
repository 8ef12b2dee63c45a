"""What each job loses by fitting a recording in chunks, against one fit of all of it."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import audiobayes
from audiobayes import samples
from audiobayes.experiments.measuring import print_table
from audiobayes.experiments.scenes.arrays import ARRAYS, simulate
from audiobayes.experiments.scenes.cases import array_scene
from audiobayes.jobs.pitch.scales import to_keys
from audiobayes.samples import RATE, snr_db

SECONDS = 32


def in_chunks(job: str, audio: np.ndarray, **options: Any) -> Any:
    return getattr(audiobayes, job)(audio, RATE, **options)


def whole(job: str, audio: np.ndarray, **options: Any) -> Any:
    clip = audiobayes.prepare(job, audio, RATE, **options)
    return clip.render(audiobayes.fit(clip.model, *clip.data, start=clip.start))


def _varied(name: str, speeds: tuple[float, ...]) -> np.ndarray:
    """A sample played again and again, each time at another speed."""
    sound = samples.load(name)
    places = np.arange(len(sound))
    plays = [np.interp(np.arange(0, len(sound), speed), places, sound) for speed in speeds]
    return np.resize(np.concatenate(plays), SECONDS * RATE)


def _denoise(run: Callable[..., Any]) -> float:
    clean = _varied("speech", (1, 1.1, 0.9, 1.2))
    hiss = samples.at_snr(np.random.default_rng(0).normal(size=len(clean)), clean, 5)
    return snr_db(clean, run("denoise", clean + hiss).clean)


def _hpss(run: Callable[..., Any]) -> float:
    notes = _varied("guitar", (1, 1.12, 0.89, 1.26, 0.79))
    return snr_db(
        notes, run("hpss", notes + samples.at_snr(samples.load("drums"), notes, 0)).harmonic
    )


def _enhance(run: Callable[..., Any]) -> float:
    scene = array_scene([-3, -5], SECONDS)
    return snr_db(scene.truth[0], run("enhance", scene.mix, reference=1).voice)


def _separate(run: Callable[..., Any]) -> float:
    scene = simulate(ARRAYS["pair"], [(50, 0), (125, 0)], SECONDS)
    return snr_db(scene.sources, run("separate", scene.mix, mics=scene.mics, sources=2).sources)


def _pitch(run: Callable[..., Any]) -> float:
    """100 times the frame F, on three voices that each change key every half second, in noise."""
    rng, length = np.random.default_rng(0), SECONDS * RATE
    keys = rng.integers(0, 11, (3, 2 * SECONDS)) + np.array([[45], [57], [69]])
    turns = np.cumsum(440 * 2 ** ((np.repeat(keys, RATE // 2, axis=1) - 69) / 12), axis=1) / RATE
    sound = np.sum([np.sin(2 * np.pi * h * turns).sum(0) / h**1.5 for h in range(1, 7)], axis=0)
    result = run("pitch", sound + 2 * rng.normal(size=length))
    frames = zip(keys.T[(2 * result.times).astype(int)], result.frequencies, strict=True)
    right = sum(len({*true} & {*np.rint(to_keys(found))}) for true, found in frames)
    return 200 * right / (3 * len(result.times) + sum(map(len, result.frequencies)))


SCORES: dict[str, Callable[..., float]] = {
    "denoise": _denoise,
    "hpss": _hpss,
    "enhance": _enhance,
    "separate": _separate,
    "pitch": _pitch,
}


def _row(job: str) -> list[str]:
    return [job, *(f"{SCORES[job](run):.2f}" for run in (in_chunks, whole))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=SCORES, default=list(SCORES))
    title = f"On {SECONDS} s: SNR in dB, or 100 times the frame F"
    print_table(title, ["", "in chunks", "whole"], map(_row, parser.parse_args().jobs))


if __name__ == "__main__":
    main()
