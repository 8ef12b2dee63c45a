"""The quality of `separate`: its sources, its directions and its count. Needs the `bench` extra."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from audiobayes import separate
from audiobayes.experiments.measuring import print_table
from audiobayes.experiments.scenes import strangers
from audiobayes.experiments.scenes.arrays import Scene, direction_error, made_scenes, read_scenes
from audiobayes.experiments.scoring import sdr

RUNS: dict[str, dict[str, Any]] = {
    "default": {},
    "seed 1": {"seed": 1},
    "seed 2": {"seed": 2},
    "no mics": {"mics": None},
    "residual": {"residual": True},
    "paper": {"preset": "paper"},
}


def ours(scene: Scene, **options: Any) -> Any:
    given: dict[str, Any] = {"mics": scene.mics, "sources": len(scene.sources), "quiet": True}
    return separate(scene.mix, scene.rate, **given | options)


def _rows(scenes: list[Scene], runs: list[str]) -> Iterator[list[str]]:
    for name in runs:
        pairs = [(scene, ours(scene, **RUNS[name])) for scene in scenes]
        scores = [sdr(scene.sources, result.sources) for scene, result in pairs]
        errors = [
            direction_error(s, r.directions)
            for s, r in pairs
            if r.directions is not None and s.directions is not None
        ]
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
    strangers.add_flags(parser)
    options = parser.parse_args()
    if options.rooms:
        scenes = strangers.from_flags(options, strangers.several_sources)
    else:
        scenes = read_scenes(options.data) if options.data else made_scenes()
    header = ["", *(scene.name for scene in scenes), "mean", "degrees", "counts right"]
    print_table("SDR, dB", header, _rows(scenes, options.runs))


if __name__ == "__main__":
    main()
