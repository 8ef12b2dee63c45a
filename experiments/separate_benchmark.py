"""Measure `separate` beside FastMNMF2. Needs the `bench` extra."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import fast_bss_eval
import numpy as np
import pyroomacoustics

from audiobayes import separate
from audiobayes.experiments.array_scenes import (
    ARRAYS,
    Scene,
    direction_error,
    read_scenes,
    simulate,
)
from audiobayes.experiments.measuring import print_table, side_by_side
from audiobayes.transforms import HannSTFT

RUNS: dict[str, dict[str, Any]] = {
    "default": {},
    "seed 1": {"seed": 1},
    "seed 2": {"seed": 2},
    "no mics": {"mics": None},
    "paper": {"preset": "paper"},
}


def ours(scene: Scene, **options: Any) -> Any:
    given: dict[str, Any] = {"mics": scene.mics, "sources": len(scene.sources), "quiet": True}
    return separate(scene.mix, scene.rate, **given | options)


def fast_mnmf(scene: Scene) -> np.ndarray:
    """At the best of the settings tried on the eight cases: frames of 4096, and 60 sweeps."""
    transform = HannSTFT(1024, 4096)
    scale = scene.mix.std()
    x = transform.forward(scene.mix / scale).transpose(1, 2, 0).astype(complex)
    parts = pyroomacoustics.bss.fastmnmf2(x, n_src=len(scene.sources), n_iter=60)
    return scale * transform.inverse(parts.transpose(2, 0, 1), scene.mix.shape[1])


def sdr(scene: Scene, estimates: np.ndarray) -> float:
    return float(fast_bss_eval.sdr(scene.sources, estimates.astype(float), clamp_db=60).mean())


def _rows(scenes: list[Scene], runs: list[str]) -> Iterator[list[str]]:
    for name in runs:
        pairs = [(scene, ours(scene, **RUNS[name])) for scene in scenes]
        scores = [sdr(scene, result.sources) for scene, result in pairs]
        errors = [direction_error(s, r.directions) for s, r in pairs if r.directions is not None]
        right = sum(r.summary["findings"]["counted"] == len(s.sources) for s, r in pairs)
        degrees = f"{np.mean(errors):.1f}" if errors else ""
        yield [
            name,
            *(f"{each:.1f}" for each in scores),
            f"{np.mean(scores):.2f}",
            degrees,
            str(right),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help=read_scenes.__doc__)
    parser.add_argument("--runs", nargs="*", choices=RUNS, default=list(RUNS))
    parser.add_argument("--timed", nargs="*", type=int, default=[-1], help="which cases to time")
    options = parser.parse_args()
    if options.data:
        scenes = read_scenes(options.data)
    else:
        places = [(40.0, 0.0), (100.0, 0.0), (150.0, 0.0)]
        scenes = [simulate(ARRAYS["pair"], places, 8), simulate(ARRAYS["solid"], places[:2], 8)]
    header = ["", *(scene.name for scene in scenes), "mean", "degrees", "counts right"]
    print_table("SDR, dB", header, _rows(scenes, options.runs))
    for scene in (scenes[index] for index in options.timed):
        times = side_by_side(
            {"default": partial(ours, scene), "FastMNMF2": partial(fast_mnmf, scene)}, 1
        )
        rows = ([name, *(f"{each:.2f}" for each in both)] for name, both in times.items())
        print_table(f"Warm seconds for {scene.name}", ["", "wall", "CPU"], rows)


if __name__ == "__main__":
    main()
