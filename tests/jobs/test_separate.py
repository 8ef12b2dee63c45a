"""`separate` on simulated arrays."""

import csv
from functools import cache

import numpy as np
import pytest
import soundfile
from helpers import methods_of
from scipy import signal

from audiobayes import AudioBayesError, samples, separate
from audiobayes.cli import run_command
from audiobayes.dsp.geometry import Geometry, steering, to_units
from audiobayes.experiments.scenes.arrays import ARRAYS, direction_error, simulate
from audiobayes.jobs.separate import tuning
from audiobayes.jobs.separate.options import SeparateOptions
from audiobayes.jobs.separate.survey import survey
from audiobayes.samples import RATE, at_snr, snr_db


@cache
def scene(array="pair", places=((50, 0), (125, 0)), seconds=4.0):
    return simulate(ARRAYS[array], list(places), seconds)


def warned(result):
    return " ".join(result.summary["warnings"])


@pytest.mark.parametrize(
    ("array", "place", "ambiguity"),
    [("line", (62, 0), "line"), ("flat", (250, 35), "flat"), ("solid", (310, -40), None)],
)
def test_one_source_is_counted_and_located(array, place, ambiguity):
    heard = scene(array, (place,))
    result = separate(heard.mix, RATE, mics=heard.mics)
    np.testing.assert_allclose(result.directions, [place], atol=4)
    np.testing.assert_allclose(result.sources, heard.mix[:1], atol=1e-12)
    (row,), said = result.summary["findings"]["sources"], result.summary["findings"]["ambiguity"]
    assert row["azimuth_5"] < place[0] < row["azimuth_95"] < row["azimuth_5"] + 10
    assert list(row)[-4:] == ["azimuth_5", "azimuth_95", "elevation_5", "elevation_95"]
    assert said is None if ambiguity is None else ambiguity in said and "mirror" in said


def test_two_talkers_come_back_in_order_of_direction_through_the_command(tmp_path, capsys):
    heard = scene()
    soundfile.write(tmp_path / "in.wav", heard.mix.T, RATE)
    (tmp_path / "mics.csv").write_text("x (cm);y (cm)\n-5,0;0\n5,0;0\n")
    command = [
        "separate",
        str(tmp_path / "in.wav"),
        "-o",
        str(tmp_path),
        "--mics",
        str(tmp_path / "mics.csv"),
    ]
    assert run_command(command) == 0
    sources = np.array([soundfile.read(tmp_path / f"source{n}.wav")[0] for n in (1, 2)])
    assert snr_db(heard.sources, sources) > 9
    np.testing.assert_array_equal(sources.sum(0), soundfile.read(tmp_path / "in.wav")[0][:, 0])
    rows = list(csv.DictReader((tmp_path / "directions.csv").read_text().splitlines()))
    assert list(rows[0])[:4] == ["source", "azimuth", "elevation", "share"]
    assert [float(row["azimuth"]) for row in rows] == pytest.approx([50, 125], abs=3)
    assert [float(row["share"]) for row in rows] == pytest.approx([0.5, 0.5], abs=0.1)
    assert "mirror" in capsys.readouterr().out
    assert run_command([*command, "--sources", "1"]) == 0
    assert not (tmp_path / "source2.wav").exists()


@pytest.mark.slow
def test_three_talkers_on_two_microphones():
    heard = scene(places=((35, 0), (90, 0), (140, 0)))
    result = separate(heard.mix, RATE, mics=heard.mics)
    assert snr_db(heard.sources, result.sources) > 5
    assert direction_error(heard, result.directions) < 4


def test_without_positions_it_reports_delays_and_any_reference_adds_up():
    heard = scene()
    result = separate(heard.mix, RATE, reference="all")
    assert result.directions is None
    delays = [row["delay2_ms"] for row in result.summary["findings"]["sources"]]
    assert delays == pytest.approx(-100 / 343 * np.cos(np.radians([50, 125])), abs=0.02)
    assert snr_db(heard.sources, result.sources[:, 0]) > 9
    np.testing.assert_allclose(result.sources.sum(0), heard.mix, atol=1e-12)
    np.testing.assert_allclose(
        separate(heard.mix, RATE, reference=2).sources, result.sources[:, 1], atol=1e-9
    )


def test_recorders_that_started_apart_are_aligned_and_keep_their_clocks():
    heard, lag = scene(), 4800
    late = np.array([heard.mix[0], np.r_[np.zeros(lag), heard.mix[1, :-lag]]])
    result = separate(late, RATE, mics=heard.mics, sources=2, reference="all")
    assert result.summary["findings"]["lags"] == pytest.approx([0, 0.3], abs=1e-3)
    assert result.directions is None
    assert all(words in warned(result) for words in ("directions are unknown", "0.3 s a recorder"))
    assert snr_db(heard.sources[:, :-lag], result.sources[:, 0, :-lag]) > 9
    np.testing.assert_allclose(result.sources.sum(0), late, atol=1e-12)
    second = separate(late, RATE, sources=2, reference=2).sources
    assert snr_db(second[:, lag:], result.sources[:, 1, lag:]) > 9


def test_a_wide_pair_needs_no_positions():
    heard = simulate(15 * ARRAYS["pair"], [(40, 0), (130, 0)])
    result = separate(heard.mix, RATE)
    delays = [row["delay2_ms"] for row in result.summary["findings"]["sources"]]
    assert delays == pytest.approx(-1500 / 343 * np.cos(np.radians([40, 130])), abs=0.03)
    assert snr_db(heard.sources, result.sources) > 9


@pytest.mark.slow
def test_a_noise_from_one_place_gets_no_stem_and_is_the_residual():
    heard = scene("solid")
    hiss = np.random.default_rng(0).normal(size=heard.mix.shape[1])
    delays = Geometry(heard.mics).delays(to_units(np.array([[250.0, 0]])))
    waves = steering(np.fft.rfftfreq(len(hiss), 1 / RATE), delays)[..., 0].T
    noise = at_snr(np.fft.irfft(waves * np.fft.rfft(hiss)), heard.mix, 5)
    result = separate(heard.mix + noise, RATE, mics=heard.mics, sources=2, residual=True)
    assert direction_error(heard, result.directions) < 5
    assert "more sources" in warned(result)
    assert snr_db(heard.sources, result.sources) > 8
    assert snr_db(noise[0], result.residual) > 6
    np.testing.assert_allclose(result.sources.sum(0) + result.residual, (heard.mix + noise)[0])
    blind = separate(heard.mix + noise, RATE, sources=2)  # a noise with no echo is ill-conditioned
    assert "more sources" in warned(blind)


def test_dead_and_duplicated_channels_are_left_out():
    heard = scene()
    audio = np.r_[0 * heard.mix[:1], heard.mix, -2 * heard.mix[:1]]
    mics = np.r_[[[0, 0.1, 0]], heard.mics, [[0, 0.2, 0]]]
    result = separate(audio, RATE, mics=mics, sources=2)
    assert snr_db(heard.sources, result.sources) > 9
    assert all(words in warned(result) for words in ("1 is dead", "4 duplicates 2", "microphone 2"))
    assert snr_db(-2 * heard.sources, separate(audio, RATE, mics=mics, reference=4).sources) > 9


def test_too_many_sources_and_swapped_channels_are_warned_of():
    heard = scene(places=((50, 0),))
    result = separate(heard.mix, RATE, mics=heard.mics, sources=2)
    assert "fewer sources" in warned(result)
    assert max(snr_db(heard.sources[0], each) for each in result.sources) > 6
    heard = scene("line", ((40, 0),))
    assert not warned(separate(heard.mix, RATE, mics=heard.mics))
    assert "fit the recording badly" in warned(
        separate(heard.mix[[1, 0, 2]], RATE, mics=heard.mics, sources=1)
    )


def test_sources_keep_their_order_through_chunks_in_which_one_is_silent(monkeypatch):
    monkeypatch.setattr(tuning, "CHUNK_FRAMES", (64,))
    first, second = (scene(places=(place,), seconds=13.0) for place in ((50, 0), (125, 0)))
    time = np.arange(first.mix.shape[1]) / RATE
    images = np.array([first.mix * (time > 4.5), second.mix[:, ::-1][::-1] * (time < 9)])
    result = separate(images.sum(0), RATE, mics=first.mics)
    for part in np.array_split(np.arange(len(time)), 4):
        assert snr_db(images[:, 0, part], result.sources[:, part]) > 6


@pytest.mark.parametrize(
    ("options", "plan", "least"),
    [
        pytest.param(
            {"method": "gibbs", "iterations": 4},
            {"b": "HMC", "h": "HMC", "Q": "Gibbs"},
            9,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"preset": "paper", "iterations": 50}, {"W": "MAP"}, 3.3, marks=pytest.mark.slow
        ),
    ],
)
def test_the_other_methods(options, plan, least):
    heard = scene(seconds=2.0)
    result = separate(heard.mix, RATE, mics=heard.mics, sources=2, **options)
    assert snr_db(heard.sources, result.sources) > least
    assert direction_error(heard, result.directions) < 15
    assert plan.items() <= methods_of(result).items()


@pytest.mark.parametrize(
    ("channels", "options", "words"),
    [
        (1, {}, "1 channel"),
        (3, {"mics": ARRAYS["pair"]}, "2 rows"),
        (2, {"mics": [[0, 0], [0, 0]]}, "same position"),
        (2, {"mics": [[0, 0], [10, 0]]}, "wrong unit"),
        (2, {"mics": [[0, 0], [1e-4, 0]]}, "wrong unit"),
        (2, {"reference": 3}, "no microphone 3"),
        (2, {"sources": 9}, "sources cannot"),
        (2, {"preset": "paper"}, "positions"),
    ],
)
def test_bad_input_is_named(channels, options, words):
    with pytest.raises(AudioBayesError, match=words):
        separate(np.ones((channels, 100)), RATE, **options)


def test_a_stereo_song_is_told_that_there_is_no_vocal_stem():
    voice, guitar = (samples.load(name)[: 4 * RATE] for name in ("speech", "guitar"))
    song = np.array([voice + 0.8 * guitar, voice + 0.3 * guitar])
    assert "does not split vocals" in " ".join(separate(song, RATE).summary["warnings"])


def test_a_weak_talker_is_found_between_distant_microphones_in_a_live_room():
    voice, rng = samples.load("speech"), np.random.default_rng(0)
    responses = 0.04 * rng.normal(size=(2, 2, 8000)) * np.logspace(0, -3, 8000)
    responses[0, [0, 1], [12, 0]] = 1.0
    responses[1, [0, 1], [0, 8]] = 0.6
    talkers = np.array([voice, voice[::-1]])[:, None]
    mix = signal.fftconvolve(talkers, responses, axes=-1).sum(0)
    found = survey(np.float32(mix), RATE, SeparateOptions(sources=2), aligned=False)
    np.testing.assert_allclose(found.delays[:, 1] * RATE, [-12, 8], atol=0.5)
