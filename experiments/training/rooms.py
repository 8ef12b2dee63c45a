"""Train the speech network to tell a voice's first 50 ms from the room's tail and the noise.

python -m audiobayes.experiments.training.rooms CORPUS OUT

It starts from the bundled speech network, and writes OUT/rooms.npz, to replace
`models/weights/rooms.npz`. CORPUS is that of `speech.py`.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax import Array
from numpy.random import Generator
from scipy import signal

from audiobayes.experiments.training.descent import save, train
from audiobayes.experiments.training.mixtures import Simulator
from audiobayes.experiments.training.sounds import EARLY, RATE, excerpt, response, unit
from audiobayes.experiments.training.speech import (
    FRAMES,
    Batch,
    block,
    gain_loss,
    simulator_of,
)
from audiobayes.jobs.dereverb.front_end import room_grid
from audiobayes.models.networks import Weights, bundled
from audiobayes.models.speech_features import BANDS
from audiobayes.models.speech_network import opinion

_GRID = room_grid(RATE)
#: The samples of the longest recording.
_LONGEST = 4 * FRAMES * _GRID.transform.hop
#: The shares of the recordings that have no room, and that have music which must stay.
_DRY, _MUSIC = 0.14, 0.07


class Rooms:
    """Puts a `Simulator`'s voices into rooms. It holds `stock` voices, noises and responses."""

    def __init__(self, rng: Generator, simulator: Simulator, stock: int) -> None:
        self.voices, self.noises = zip(
            *(simulator.dry_voice_and_noise(rng, _LONGEST) for _ in range(stock)), strict=True
        )
        self.music = simulator.music
        self.responses = [response(rng) for _ in range(stock)]

    def mixture(self, rng: Generator, frames: int) -> np.ndarray:
        length = (frames - 1) * _GRID.transform.hop
        early = whole = excerpt(rng, self.voices, length)
        if rng.random() > _DRY:
            room = self.responses[rng.integers(len(self.responses))]
            early = signal.oaconvolve(whole, room[:EARLY])[:length]
            whole = signal.fftconvolve(whole, room)[:length]
        scale = 1 / (whole.std() + 1e-6)
        early, whole = scale * early, scale * whole
        if rng.random() < _MUSIC:
            music = excerpt(rng, self.music, length) * 10 ** rng.uniform(-0.5, 2)
            scale = 1 / (whole + music).std()
            early, whole = scale * (early + music), scale * (whole + music)
        snr = rng.uniform(2, 35) if rng.random() < 0.8 else rng.uniform(35, 60)
        noise = unit(excerpt(rng, self.noises, length)) * 10 ** (-snr / 20)
        x, s = _GRID.transform.forward(np.stack([whole + noise, early]))
        truth = _GRID.means(np.stack([(a * b.conj()).real for a, b in ((x, x), (s, s), (s, x))]))
        return np.pad(truth, ((0, 0), (0, 0), (0, BANDS - truth.shape[2])))


def loss(weights: Weights, batch: Batch) -> Array:
    return gain_loss(jax.nn.log_sigmoid(opinion(weights, batch.seen).voice), batch.truth, 2e-3)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=6000)
    args = parser.parse_args()
    rng = np.random.default_rng(0)
    rooms = Rooms(rng, simulator_of(args.corpus, rng, stock=40), stock=2500)
    args.out.mkdir(parents=True, exist_ok=True)

    def blocks(number: int) -> Iterator[Batch]:
        return block(rooms.mixture, np.random.default_rng(number))

    weights, _ = train(
        loss, bundled("speech"), blocks, args.steps, args.out / "rooms.pkl", rate=2e-3
    )
    save(args.out / "rooms.npz", weights)


if __name__ == "__main__":
    main()
