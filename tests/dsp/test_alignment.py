"""Lags between recorders, and moving the channels by them."""

import numpy as np
import pytest

from audiobayes import samples
from audiobayes.dsp.alignment import lags_of
from audiobayes.io.recording import advanced, from_array
from audiobayes.samples import RATE

RNG = np.random.default_rng(0)
EVENT = np.concatenate([samples.load(name) for name in ("speech", "drums", "guitar")])


def recorded(starts, seconds):
    """Each recorder has its own hiss, as loud as the event."""
    heard = np.array([EVENT[at : at + seconds * RATE] for at in starts])
    return heard + heard.std() * RNG.normal(size=heard.shape)


@pytest.mark.parametrize("lags", [(0, 80, -80, 300), (0, -10 * RATE, -RATE)])
def test_planted_lags_are_found(lags):
    audio = recorded(300 - np.array(lags), 14)
    np.testing.assert_allclose(lags_of(from_array(audio, RATE), 0.0015), lags, atol=4)


def test_lags_within_the_tolerance_and_unrelated_or_dead_channels_are_left_alone():
    audio = np.r_[recorded([0, 80], 6), [samples.load("vinyl")[: 6 * RATE], np.zeros(6 * RATE)]]
    assert not lags_of(from_array(audio, RATE), 0.012).any()


def test_a_loud_loop_does_not_pull_aligned_channels_apart():
    loop = RNG.normal(size=6 * RATE) * EVENT.std()
    audio = EVENT[: 6 * RATE] + np.array([loop, np.roll(loop, RATE)])
    assert not lags_of(from_array(audio, RATE), 0.0015).any()


@pytest.mark.parametrize("lags", [(0, 3, -2), (0, 0, 17), (-9, 0, -30)])
def test_channels_move_alike_in_blocks_of_any_size(lags):
    audio = RNG.normal(size=(3, 25))
    wanted = [np.pad(row, 30)[30 + lag : 55 + lag] for row, lag in zip(audio, lags, strict=True)]
    for count in 1, 4, 25:
        blocks = advanced(np.array_split(audio, count, axis=1), np.array(lags), 25)
        np.testing.assert_array_equal(np.concatenate([*blocks], axis=1), wanted)
