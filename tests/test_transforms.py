import numpy as np
import pytest

from audiobayes.chunks import Chunking
from audiobayes.recording import from_array
from audiobayes.transforms import MDCT, STFT, HannSTFT

TRANSFORMS = [STFT(512), STFT(45), MDCT(512), MDCT(6), HannSTFT(512, 1024), HannSTFT(160, 1024)]


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("length", [1, 2, 7, 511, 512, 513, 4097, 10007])
def test_reconstruction_is_perfect(transform, length):
    audio = np.random.default_rng(length).normal(size=(2, length))
    coefficients = transform.forward(audio)
    assert coefficients.shape == (2, transform.frames(length), len(transform.frequencies(8000)))
    np.testing.assert_allclose(transform.inverse(coefficients, length), audio, atol=1e-5)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_unit_white_noise_has_unit_power(transform):
    coefficients = transform.forward(np.random.default_rng(0).normal(size=200_000))
    assert np.mean(np.abs(coefficients) ** 2) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("transform", [STFT(512), MDCT(512)])
def test_a_tone_lands_in_its_bin(transform):
    tone = np.sin(2 * np.pi * 1230 * np.arange(16000) / 16000)
    power = (np.abs(transform.forward(tone)[2:-2]) ** 2).sum(0)
    assert np.average(transform.frequencies(16000), weights=power) == pytest.approx(1230, abs=1)


@pytest.mark.parametrize("length", [1, 39, 630, 631, 1180, 1181, 40_003])
def test_chunks_tile_the_samples_and_the_frames(length):
    audio = np.random.default_rng(0).normal(size=(2, length))
    chunking, transform, frames = Chunking(10, (16, 64), overlap_frames=8), STFT(10), []

    def copy(chunk):
        count = transform.frames(chunk.audio.shape[1])
        assert count <= chunking.padded(count) <= 64
        frames.extend(chunk.first_own_frame + np.arange(len(range(count)[chunk.own_frames])))
        return {"same": chunk.audio}

    pieces = [stems["same"] for stems in chunking.stream(from_array(audio, 8000), copy)]
    np.testing.assert_array_equal(np.concatenate(pieces, axis=1), audio)
    assert frames == list(range(transform.frames(length)))


def test_chunks_that_differ_are_joined_without_a_step():
    def number(chunk):
        return {"index": np.full_like(chunk.audio, chunk.index)}

    stream = Chunking(10, (64,), overlap_frames=8).stream(from_array(np.ones(2000), 8000), number)
    joined = np.concatenate([stems["index"][0] for stems in stream])
    assert (joined[0], joined[-1]) == (0, 3)
    assert np.abs(np.diff(joined)).max() < 0.02


def test_a_fit_that_breaks_down_yields_nothing():
    def broken(chunk):
        return {"stem": chunk.audio * np.nan}

    stream = Chunking(10, (64,), overlap_frames=8).stream(from_array(np.ones(99), 8000), broken)
    with pytest.raises(FloatingPointError):
        next(stream)
