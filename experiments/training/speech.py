"""Train the network that gives each cell's shares of voice, music and noise.

python -m audiobayes.experiments.training.speech CORPUS OUT [--live]

CORPUS has the folders speech, vocal (laughs, screams and the like), song (with no accompaniment),
music, synthetic (what `music.py` writes), noise/ambiences and noise/events.

It writes OUT/speech.npz or OUT/live_speech.npz, to replace the file in `models/weights`, and prints
the loss on the files that were set aside. The same seed, steps and files give the same weights. A
run that was stopped goes on from its checkpoint in OUT. It needs the `train` extra.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from audiobayes.experiments.training.descent import BLOCK, PEAK_RATE, first_weights, save, train
from audiobayes.experiments.training.mixtures import Simulator
from audiobayes.experiments.training.music import soloist
from audiobayes.experiments.training.sounds import RATE, drummer, read_folder
from audiobayes.models import speech_network as network
from audiobayes.models.networks import Weights
from audiobayes.models.speech_features import (
    BANDS,
    LOW_BANDS,
    WIDTHS,
    Past,
    features,
    live_features,
)

#: A step sees so many pieces of so many frames. The pieces of a block of steps are shuffled.
BATCH, FRAMES = 24, 96
#: Errors are taken on magnitudes to this power, which is near to loudness (Braun and Tashev, 2021).
_COMPRESSION = 0.3
#: The weights of the phase, of the error's log energy under and above 8 kHz, and of the spread.
_PHASE, _ENERGY, _TREBLE, _SPREAD = 0.3, 0.022, 0.006, 0.003
#: An error's energy counts down to this share of the sound's: for the voice, and with the music.
_NEGLIGIBLE = 2e-3, 7e-4
#: The weight of the voice alone. The rest goes to the voice with the music.
_VOICE = 0.4
_LOW = np.float32(WIDTHS * (np.arange(BANDS) < LOW_BANDS) / WIDTHS[:LOW_BANDS].sum())
_HIGH = np.float32(WIDTHS * (np.arange(BANDS) >= LOW_BANDS) / WIDTHS[:LOW_BANDS].sum())


class Batch(NamedTuple):
    """(..., frames, recordings, bands) each."""

    seen: Any
    #: As `Simulator.mixture` gives it.
    truth: Any


def gain_loss(log_gain: Array, truth: Any, negligible: float) -> tuple[Array, Array]:
    """How far the output is from s, given |x|², |s|² and Re(s x*); and each cell's error."""
    power, clean, cross = truth
    logs, clean_logs, gain = jnp.log(power + 1e-9), jnp.log(clean + 1e-9), jnp.exp(log_gain)
    kept, wanted = (jnp.exp(_COMPRESSION * x) for x in (log_gain + logs / 2, clean_logs / 2))
    # |a - b|² = (|a| - |b|)² + 2|a||b|(1 - cos), whose second term is the phase's.
    cosine = cross * jnp.exp(-(logs + clean_logs) / 2)
    loudness = (kept - wanted) ** 2 + 2 * _PHASE * kept * wanted * (1 - cosine)
    error = jnp.maximum(clean - 2 * gain * cross + gain * gain * power, 0)
    energy = jnp.log((error @ _LOW).mean(0) + negligible)
    treble = jnp.log((error @ _HIGH).mean(0) / ((power @ _HIGH).mean(0) + 1e-5) + 5 * negligible)
    total = (loudness * np.float32(WIDTHS**0.35)).mean() + (
        _ENERGY * energy + _TREBLE * treble
    ).mean()
    return total, error


def opinion_loss(said: network.Opinion, truth: Array) -> Array:
    power, log_voice = truth[0], jax.nn.log_sigmoid(said.voice)
    log_rest, log_music = log_voice - said.voice, jax.nn.log_sigmoid(said.music)
    log_kept = jnp.logaddexp(log_voice, log_rest + log_music)
    voice, _ = gain_loss(log_voice, truth[:3], _NEGLIGIBLE[0])
    kept, error = gain_loss(log_kept, (power, *truth[3:]), _NEGLIGIBLE[1])
    # The error given x has the variance g (1 - g) P exp(c). Only c learns from its likelihood.
    spread = log_kept + log_rest + log_music - said.music + jnp.log(power + 1e-9)
    error, spread = jax.lax.stop_gradient((error, spread))
    surprise = said.scale + 5 * jnp.log1p(
        (error + 1e-4 * power) * jnp.exp(-spread - said.scale) / 4
    )
    return _VOICE * voice + (1 - _VOICE) * kept + _SPREAD * (surprise * (power > 1e-9)).mean()


def loss(weights: Weights, batch: Batch) -> Array:
    return opinion_loss(network.opinion(weights, batch.seen), batch.truth)


def live_loss(weights: Weights, batch: Batch) -> Array:
    memory = network.Memory.empty(batch.seen.shape[2])
    return opinion_loss(network.causal_opinion(weights, memory, batch.seen)[0], batch.truth)


@jax.jit
def _causal_features(power: Array) -> Array:
    return live_features(Past.empty(1), power[:, None] + 1e-12)[0][:, :, 0]


def block(
    mixture: Callable[[np.random.Generator, int], np.ndarray],
    rng: np.random.Generator,
    live: bool = False,
) -> Iterator[Batch]:
    """The batches of `BLOCK` steps, cut from recordings of 3 to 6 s. Live pieces are longer."""
    size, frames = (2 * BATCH // 3, 3 * FRAMES // 2) if live else (BATCH, FRAMES)
    pieces: list[tuple[np.ndarray, np.ndarray]] = []
    while len(pieces) < BLOCK * size:
        count = int(rng.integers(2, 4 if live else 5))
        truth = mixture(rng, count * frames)
        seen = np.asarray((_causal_features if live else features)(truth[0]))
        pieces += zip(np.split(seen, count, 1), np.split(truth, count, 1), strict=True)
    for chosen in rng.permutation(BLOCK * size).reshape(BLOCK, size):
        yield Batch(*(np.stack([pieces[n][part] for n in chosen], 2) for part in (0, 1)))


def simulator_of(
    corpus: Path, rng: np.random.Generator, stock: int, aside: bool = False
) -> Simulator:
    """Of the files that are set `aside`, or of the others."""
    speech, vocal, song, music, synthetic = (
        read_folder(corpus / kind, aside)
        for kind in ("speech", "vocal", "song", "music", "synthetic")
    )
    noises = {kind: read_folder(corpus / "noise" / kind, aside) for kind in ("ambiences", "events")}
    song += [soloist(rng, speech) for _ in range(stock // 2)]
    synthetic += [drummer(rng, 8 * RATE) for _ in range(stock // 3)]
    return Simulator(rng, speech, [vocal, song], noises, music + synthetic, stock)


def starting_weights(rng: np.random.Generator, path: Path | None) -> Weights:
    """Those in that file, or else random ones."""
    if path is None:
        return first_weights(rng, network.SHAPES)
    return {name: each.astype(np.float32) for name, each in np.load(path).items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--live", action="store_true", help="train it to do without the future")
    parser.add_argument("--steps", type=int, default=20000)
    parser.add_argument("--stock", type=int, default=100, help="synthetic noises of each kind")
    parser.add_argument("--rate", type=float, default=PEAK_RATE, help="the peak learning rate")
    parser.add_argument("--start", type=Path, help="go on from these weights")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    simulator = simulator_of(args.corpus, rng, args.stock)
    args.out.mkdir(parents=True, exist_ok=True)
    name, objective = ("live_speech", live_loss) if args.live else ("speech", loss)

    def blocks(simulator: Simulator, number: int) -> Iterator[Batch]:
        return block(simulator.mixture, np.random.default_rng([args.seed, number]), args.live)

    first, checkpoint = starting_weights(rng, args.start), args.out / f"{name}.pkl"
    weights, _ = train(
        objective, first, partial(blocks, simulator), args.steps, checkpoint, args.rate
    )
    save(args.out / f"{name}.npz", weights)

    unheard = simulator_of(args.corpus, np.random.default_rng(0), args.stock // 10 + 1, aside=True)
    measure = jax.jit(objective)
    for when, own in ("before", first), ("after", weights):
        losses = [measure(own, batch) for n in range(3) for batch in blocks(unheard, n)]
        print(f"The loss on the files set aside, {when}: {np.mean(losses):.4f}")


if __name__ == "__main__":
    main()
