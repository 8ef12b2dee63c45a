"""Peak memory and time of each command against duration. It runs on Linux."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from audiobayes import samples
from audiobayes.experiments.array_scenes import simulate
from audiobayes.experiments.cases import array_scene, made_denoising_cases, made_music
from audiobayes.experiments.measuring import print_table

JOBS = "denoise", "hpss", "enhance", "separate", "pitch"


def _loop(job: str, microphones: int) -> np.ndarray:
    """(channels, samples) to repeat."""
    if job == "separate":
        turns = 2 * np.pi * np.arange(microphones) / microphones
        ring = 0.05 * np.stack([np.cos(turns), np.sin(turns), 0 * turns], axis=1)
        return simulate(ring, [(40, 0), (130, 0)], 11).mix
    if job == "enhance":
        return array_scene([-3.0] * microphones).mix
    return (made_denoising_cases() if job == "denoise" else made_music())[0].mix[None]


def measure(job: str, loop: np.ndarray, minutes: float) -> tuple[float, float]:
    """The command's peak megabytes, and the seconds that its summary reports."""
    with tempfile.TemporaryDirectory() as folder:
        with soundfile.SoundFile(Path(folder, "in.wav"), "w", samples.RATE, len(loop)) as file:
            for left in range(round(60 * minutes * samples.RATE), 0, -loop.shape[1]):
                file.write(loop.T[:left] / np.abs(loop).max() / 2)
        command = [sys.executable, "-m", "audiobayes", job, "in.wav", "-o", "out", "--quiet"]
        process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
        usage = os.wait4(process.pid, 0)[2]
        summary = json.loads(Path(folder, "out", "summary.json").read_text())
        return usage.ru_maxrss / 1024, summary["timings"]["total_seconds"]


def _rows(jobs: list[str], minutes: list[float], microphones: int) -> Iterator[list[str]]:
    for job in jobs:
        loop = _loop(job, microphones)
        measure(job, loop, min(minutes))  # fills the compilation cache
        yield [job, *(f"{each:.0f}" for length in minutes for each in measure(job, loop, length))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--minutes", nargs="+", type=float, default=[3, 30])
    parser.add_argument("--microphones", type=int, default=2, help="for enhance and separate")
    options = parser.parse_args()
    header = [f"{length:g} min: {unit}" for length in options.minutes for unit in ("MB", "s")]
    print_table(
        "At 16 kHz", ["", *header], _rows(options.jobs, options.minutes, options.microphones)
    )


if __name__ == "__main__":
    main()
