"""The programs that fit the networks and the numbers, on the bundled samples."""

import jax
import numpy as np
import pytest

from audiobayes import samples
from audiobayes.experiments.training import (
    bands,
    descent,
    drums,
    keys,
    music,
    pitch_odds,
    recitals,
    rooms,
    speech,
)
from audiobayes.experiments.training.mixtures import Simulator
from audiobayes.experiments.training.players import Song
from audiobayes.models.band_sources import NETWORK
from audiobayes.models.key_network import SHAPES
from audiobayes.models.networks import bundled
from audiobayes.models.speech_network import SHAPES as SPEECH_SHAPES


@pytest.mark.slow
def test_a_short_run_lowers_the_loss_and_a_stopped_one_goes_on_to_the_same_weights(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(speech, "BATCH", 4)
    monkeypatch.setattr(descent, "CHECKPOINT_STEPS", 10)
    rng = np.random.default_rng(0)
    simulator = simulator_of(rng)
    first, saved = descent.first_weights(rng, SPEECH_SHAPES), {}

    def blocks(number):
        if number:
            saved[number] = (tmp_path / "a.pkl").read_bytes()
        return speech.block(simulator.mixture, np.random.default_rng(number % 2))

    weights, losses = descent.train(speech.loss, first, blocks, 30, tmp_path / "a.pkl")
    assert np.mean(losses[20:]) < np.mean(losses[:10]) - 0.02  # on the same batches
    (tmp_path / "a.pkl").write_bytes(saved[2])
    again, _ = descent.train(speech.loss, first, blocks, 30, tmp_path / "a.pkl")
    np.testing.assert_array_equal(again["entry"], weights["entry"])


def drum_batch(rng):
    tempo = {kind: [np.resize(samples.load("guitar"), 240_000)] for kind in bands.TRACKS}
    tempo["drums"] = [np.resize(samples.load("drums"), 240_000)]
    return descent.pieces(rng, [drums.example(*bands.mixed(rng, tempo, drums.LENGTH))], 2, 64)


def key_batch(rng):
    part = recitals.Hall([], []).synthesiser(rng, Song(recitals.SECONDS, 0.5, 0))
    return keys.batch(rng, [keys.example(rng, {kind: [part] for kind in recitals.PARTS})])


def simulator_of(rng):
    voice, vinyl, guitar = ([samples.load(name)] for name in ("speech", "vinyl", "guitar"))
    noises = {"ambiences": vinyl, "events": vinyl}
    return Simulator(rng, voice, [[music.soloist(rng, voice)]], noises, guitar, 1)


def speech_batch(rng):
    return next(speech.block(simulator_of(rng).mixture, rng, live=True))


def room_batch(rng):
    return next(speech.block(rooms.Rooms(rng, simulator_of(rng), 4).mixture, rng))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "loss", "shapes", "batch"),
    [
        ("drums", drums.loss, NETWORK.shapes, drum_batch),
        ("keys", keys.loss, SHAPES, key_batch),
        ("live_speech", speech.live_loss, SPEECH_SHAPES, speech_batch),
        ("rooms", rooms.loss, SPEECH_SHAPES, room_batch),
    ],
)
def test_the_bundled_weights_fit_what_their_program_makes(name, loss, shapes, batch):
    rng, loss = np.random.default_rng(0), jax.jit(loss)
    assert {key: each.shape for key, each in bundled(name).items()} == shapes
    made = batch(rng)
    assert loss(bundled(name), made) < loss(descent.first_weights(rng, shapes), made) - 0.02


def test_the_calibration_finds_a_planted_line():
    rng = np.random.default_rng(0)
    odds = rng.normal(0, 3, (5, 20_000))
    right = rng.logistic(size=20_000) < 0.6 * odds[2] - 1
    found = pitch_odds.fitted([pitch_odds.Heard(odds, right, 100)])
    assert found == pytest.approx((2, 0.6, -1), abs=0.05)
