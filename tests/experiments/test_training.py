"""The speech network's training, on the bundled samples."""

import numpy as np
import pytest

from audiobayes import samples
from audiobayes.experiments.training import music, speech
from audiobayes.experiments.training.mixtures import Simulator
from audiobayes.models.speech_network import PRIOR_SHAPES


@pytest.mark.slow
def test_a_short_run_lowers_the_loss_and_a_stopped_one_goes_on_to_the_same_weights(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(speech, "BATCH", 4)
    monkeypatch.setattr(speech, "CHECKPOINT_STEPS", 10)
    rng, voices = np.random.default_rng(0), [samples.load("speech")]
    songs = [samples.load("guitar"), music.soloist(rng, voices)]
    simulator = Simulator(rng, voices, [[samples.load("vinyl")]], songs, stock=1)
    first, saved = speech.first_weights(rng, PRIOR_SHAPES), {}

    def blocks(number):
        if number:
            saved[number] = (tmp_path / "a.pkl").read_bytes()
        return speech.block(simulator, np.random.default_rng(number % 2), (None,))

    weights, losses = speech.train(speech.prior_loss, first, blocks, 30, tmp_path / "a.pkl")
    assert np.mean(losses[20:]) < np.mean(losses[:10]) - 0.02  # on the same batches
    (tmp_path / "a.pkl").write_bytes(saved[2])
    again, _ = speech.train(speech.prior_loss, first, blocks, 30, tmp_path / "a.pkl")
    np.testing.assert_array_equal(again["entry"], weights["entry"])
