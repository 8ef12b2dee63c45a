"""How often the range of an azimuth holds the truth. Needs the `papers` extra."""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import soundfile
from scipy.optimize import linear_sum_assignment

from audiobayes import samples, separate
from audiobayes.dsp.geometry import Geometry, to_angles, to_units
from audiobayes.experiments.measuring import print_table
from audiobayes.experiments.scenes.arrays import Scene, read_scenes
from audiobayes.experiments.scenes.rooms import random_room


def ranges(scene: Scene) -> np.ndarray:
    """For each source: the error, and the range's two ends less the truth, in degrees.

    The truth is taken on the side that the array reports, since it cannot tell the others apart.
    """
    result = separate(
        scene.mix, scene.rate, mics=scene.mics, sources=len(scene.sources), quiet=True
    )
    geometry = Geometry(scene.mics)
    truths = geometry.lifted(to_units(scene.directions) @ geometry.axes[: geometry.dimensions].T)
    order = linear_sum_assignment(-to_units(np.asarray(result.directions)) @ truths.T)[1]
    rows = result.summary["findings"]["sources"]
    found = np.array([[row[f"azimuth{end}"] for end in ("", "_5", "_95")] for row in rows])
    errors = (found[:, 0] - to_angles(truths[order])[:, 0] + 180) % 360 - 180
    return found - found[:, :1] + errors[:, None]


def _row(name: str, found: np.ndarray) -> list[str]:
    errors, low, high = found.T
    inside, widths = ((low <= 0) & (high >= 0)).sum(), high - low
    figures = np.median(np.abs(errors)), widths.mean(), np.median(widths)
    return [name, f"{inside} of {len(found)}", *(f"{each:.1f}" for each in figures)]


def _rows(scenes: Iterable[Scene]) -> Iterator[list[str]]:
    found = []
    for scene in scenes:
        found.append(ranges(scene))
        yield _row(scene.name, found[-1])
    yield _row("all", np.concatenate(found))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, nargs="+", help=read_scenes.__doc__)
    parser.add_argument("--rooms", type=int, nargs=2, default=(0, 24), help="a range of seeds")
    parser.add_argument("--voices", type=Path, help="speech at 16 kHz, for the random rooms")
    options = parser.parse_args()
    if options.data:
        read = (scene for each in options.data for scene in read_scenes(each))
        scenes: Iterable[Scene] = (scene for scene in read if scene.directions is not None)
    else:
        voices = soundfile.read(options.voices)[0] if options.voices else samples.load("speech")
        scenes = (random_room(seed, voices) for seed in range(*options.rooms))
    header = ["", "inside", "median error", "mean width", "median width"]
    print_table("True azimuths and their 90% ranges, in degrees", header, _rows(scenes))


if __name__ == "__main__":
    main()
