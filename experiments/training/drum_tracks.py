"""Write drums that play alone, which the speech network would otherwise take for clatter.

python -m audiobayes.experiments.training.drum_tracks OUT --font FluidR3_GM.sf2 --samples FOLDER

FOLDER holds Sonic Pi's samples. Leave out its drum_* and loop_tabla, which the benchmarks play.
"""

import argparse
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

from audiobayes.experiments.training import bands, sounds
from audiobayes.experiments.training.players import Song


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--font", type=Path, required=True)
    parser.add_argument("--samples", type=Path, required=True)
    parser.add_argument("--tracks", type=int, default=170)
    args = parser.parse_args()
    studio = bands.Studio([args.font], bands.read_samples(args.samples), [])
    args.out.mkdir(parents=True, exist_ok=True)
    for number in range(args.tracks):
        rng = np.random.default_rng(number)
        audio = studio.drums(rng, Song(bands.SECONDS, 60 / rng.uniform(70, 170), 0))
        audio = signal.resample_poly(audio, sounds.RATE, bands.RATE)
        if rng.random() < 0.4:  # through a limiter
            audio = np.tanh(sounds.unit(audio) * rng.uniform(0.2, 1))
        if rng.random() < 0.5:
            audio = sounds.in_a_room(rng, audio, rng.uniform(0, 15), 1)
        audio /= np.abs(audio).max() + 1e-9
        soundfile.write(args.out / f"drums{number:03}.flac", audio, sounds.RATE)


if __name__ == "__main__":
    main()
