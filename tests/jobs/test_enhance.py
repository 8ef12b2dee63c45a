"""`enhance`: what it achieves, what it says of the microphones, and what every job guarantees."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import compilations
from scipy import signal

from audiobayes import AudioBayesError, denoise, enhance
from audiobayes.cli import run_command
from audiobayes.experiments.scenes.arrays import ARRAYS, simulate
from audiobayes.experiments.scenes.cases import array_scene
from audiobayes.samples import RATE, at_snr, load, snr_db

#: The second microphone is covered.
SCENE = array_scene([-3, -18, -2], seconds=4)


@pytest.fixture(scope="module")
def result():
    return enhance(SCENE.mix, RATE)


def findings(result):
    return result.summary["findings"]


def reference(result):
    (only,) = findings(result)["reference"]
    return only["microphone"] - 1


def test_the_voice_comes_back_clearer_at_its_own_level(result):
    truth = SCENE.truth[reference(result)]
    assert reference(result) != 1
    assert snr_db(truth, result.voice) > -2 + 4
    band = signal.butter(4, [350, 700], "band", fs=RATE, output="sos")
    heard, kept = signal.sosfilt(band, [truth, result.voice])
    assert 20 * np.log10(heard @ kept / (heard @ heard)) == pytest.approx(0, abs=3)
    lags = signal.correlation_lags(len(truth), len(truth))
    assert lags[signal.correlate(result.voice, truth).argmax()] == 0
    assert np.diff(result.summary["diagnostics"]["objective"]).min() > 0
    assert json.loads(json.dumps(result.summary, allow_nan=False)) == result.summary


def test_a_covered_microphone_shows_in_the_gains(result):
    assert result.gains.shape == (3, len(result.times))
    assert result.times[-1] == pytest.approx(4, abs=0.1)
    first, covered, last = result.gains.mean(1)
    assert covered < min(first, last) / 2
    assert findings(result)["covered"] == [2]


def test_the_gains_follow_a_microphone_that_gets_covered():
    scene = array_scene([0, 0, 0], seconds=4)
    mix = scene.mix.copy()
    mix[0, 2 * RATE :] -= 0.9 * scene.truth[0, 2 * RATE :]
    found = enhance(mix, RATE)
    assert found.gains[0, found.times > 3].mean() < found.gains[0, found.times < 1].mean() / 2
    assert findings(enhance(scene.mix, RATE))["covered"] == []


@pytest.mark.parametrize("scale", [1e-100, -1e-3, 1e100, np.array([[0.01], [30], [1]])])
def test_levels_only_scale_the_voice(result, scale):
    own = np.broadcast_to(scale, (3, 1))[reference(result)]
    assert snr_db(result.voice, enhance(scale * SCENE.mix, RATE).voice / own) > 60


def test_the_seed_fixes_the_audio_and_new_data_compiles_nothing(result):
    with compilations() as seen:
        np.testing.assert_array_equal(enhance(SCENE.mix, RATE).voice, result.voice)
        assert 10 < snr_db(result.voice, enhance(SCENE.mix, RATE, seed=1).voice) < 80
        assert len(enhance(SCENE.mix[:, :-9001], RATE).voice) == 4 * RATE - 9001
    assert not seen


def test_dead_and_duplicated_channels_are_named_and_change_nothing(result):
    extra = [np.zeros(4 * RATE), -0.5 * SCENE.mix[0], np.full(4 * RATE, 0.1)]
    found = enhance(np.vstack([SCENE.mix, *extra]), RATE)
    assert snr_db(result.voice, found.voice) > 60
    assert findings(found)["dead"] == [4, 6]
    assert findings(found)["duplicated"] == [{"microphone": 5, "of": 1}]
    assert findings(found)["covered"] == [2]
    np.testing.assert_array_equal(found.gains[4], found.gains[0])
    assert not found.gains[3].any()


def test_a_dead_reference_gets_a_stand_in(result):
    found = enhance(np.vstack([SCENE.mix, np.zeros(4 * RATE)]), RATE, reference=4)
    assert snr_db(result.voice, found.voice) > 60
    assert "4 is dead" in found.summary["warnings"][0]


def test_the_reference_and_the_reduction_are_obeyed():
    full, none, half = (
        enhance(SCENE.mix, RATE, reference=2, max_reduction=limit) for limit in (None, 0, 6.0206)
    )
    assert reference(full) == 1
    np.testing.assert_array_equal(none.voice, SCENE.mix[1])
    np.testing.assert_allclose(half.voice, (full.voice + none.voice) / 2, atol=1e-5)


def test_music_from_one_direction_goes():
    voice = simulate(ARRAYS["line"], [(50, 0)]).mix
    music = load("guitar")[: 4 * RATE + 4] + load("drums")[: 4 * RATE + 4]
    mix = voice + at_snr(np.array([music[at : at + 4 * RATE] for at in (4, 2, 0)]), voice, -3)
    found = enhance(mix, RATE)
    assert snr_db(voice[reference(found)], found.voice) > -3 + 9


def test_recorders_that_started_apart_are_aligned(result):
    lags = np.array([0, 0, 0.4 * RATE], int)
    late = np.array([np.roll(x, lag) for x, lag in zip(SCENE.mix, lags, strict=True)])
    found = enhance(late, RATE, reference=3)
    np.testing.assert_allclose(findings(found)["lags"][::2], [-0.4, 0], atol=0.015)
    assert findings(result)["lags"] == [0, 0, 0]
    assert 1 not in findings(found)["covered"]
    assert snr_db(np.roll(SCENE.truth[2], lags[2]), found.voice) > -2 + 4
    np.testing.assert_array_equal(enhance(late, RATE, max_reduction=0).voice, late[0])


def test_a_loud_passage_does_not_switch_it_off():
    scene, quiet = array_scene([-3, -18, -2], seconds=4), slice(RATE)
    mixes = scene.mix, scene.mix * np.where(np.arange(4 * RATE) > 3.2 * RATE, 12, 1)
    usual, beside = (enhance(mix, RATE, reference=3).voice[quiet] for mix in mixes)
    assert snr_db(scene.truth[2, quiet], beside) > snr_db(scene.truth[2, quiet], usual) - 2


def test_one_microphone_is_cleaned_nearly_as_well_as_by_denoise():
    mix, truth = SCENE.mix[2], SCENE.truth[2]
    found, peer = enhance(mix, RATE), denoise(mix, RATE, source="speech")
    assert snr_db(truth, found.voice) > snr_db(truth, peer.clean) - 0.6
    assert {"v", "w", "h", "s"} <= enhance(SCENE.mix, RATE).sites.keys()


def test_a_good_recording_is_not_harmed():
    clean = enhance(SCENE.truth, RATE)
    rumble = signal.butter(4, 100, "high", fs=RATE, output="sos")  # the speech prior removes it
    assert snr_db(*signal.sosfilt(rumble, [SCENE.truth[reference(clean)], clean.voice])) > 25
    mix = SCENE.truth + (SCENE.mix - SCENE.truth) / 10
    good = enhance(mix, RATE)
    truth = SCENE.truth[reference(good)]
    assert reference(good) != 1
    truth, voice, before = signal.sosfilt(rumble, [truth, good.voice, mix[reference(good)]])
    assert snr_db(truth, voice) > snr_db(truth, before) + 3


def test_leading_silence_stays_silent_and_does_no_harm():
    mix = SCENE.mix.copy()
    mix[:, :RATE] = 0
    found = enhance(mix, RATE)
    assert not found.voice[:RATE].any()
    assert snr_db(SCENE.truth[reference(found), RATE:], found.voice[RATE:]) > -2 + 4


def test_coarse_samples_that_happen_to_be_zero_are_cleaned_too():
    mix = np.round(SCENE.mix[0] * 16) / 16
    assert np.mean(mix == 0) > 0.1
    assert enhance(mix, RATE).voice[mix == 0].all()


def test_a_high_rate_does_as_well(result):
    truth, mix = (signal.resample_poly(x, 3, 1, axis=1) for x in (SCENE.truth, SCENE.mix))
    found = enhance(mix, 48000, reference=reference(result) + 1)
    at_16k = snr_db(SCENE.truth[reference(result)], result.voice)
    assert snr_db(truth[reference(result)], found.voice) == pytest.approx(at_16k, abs=1)


def test_a_long_recording_holds_its_microphone_until_it_dies():
    scene = array_scene([-2, -8], seconds=24)
    assert reference(enhance(scene.mix, RATE)) == 0
    scene.mix[0, 11 * RATE :] = 0
    found = enhance(scene.mix, RATE)
    assert [each["microphone"] for each in findings(found)["reference"]] == [1, 2]
    assert np.ptp(np.diff(found.times)) < 1e-9
    assert found.times[-1] == pytest.approx(24, abs=0.1)
    assert snr_db(scene.truth[0, : 10 * RATE], found.voice[: 10 * RATE]) > -2 + 3
    assert snr_db(scene.truth[1, 14 * RATE :], found.voice[14 * RATE :]) > -8 + 5


@pytest.mark.parametrize("audio", [np.zeros((2, RATE)), np.full(RATE, 0.3), [[0.5], [0.1]]])
def test_silence_and_scraps_come_back_unchanged(audio):
    found = enhance(audio, RATE)
    np.testing.assert_array_equal(found.voice, np.atleast_2d(audio)[0])
    assert "silent or too short" in found.summary["warnings"][0]


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"preset": "paper"}, {"VB"}),
        ({"preset": "untrained"}, {"VB"}),
        ({"preset": "untrained", "method": "gibbs", "iterations": 8}, {"Gibbs"}),
        ({"method": "gibbs", "iterations": 8}, {"MH", "Gibbs"}),
    ],
)
@pytest.mark.slow
def test_the_other_methods_find_the_voice(options, method):
    found = enhance(SCENE.mix[:, : 2 * RATE], RATE, **options)
    truth, mix = (x[reference(found), : 2 * RATE] for x in (SCENE.truth, SCENE.mix))
    assert snr_db(truth, found.voice) > snr_db(truth, mix) + 3
    assert {line["method"] for line in found.summary["plan"]} == method


@pytest.mark.parametrize(
    ("audio", "options", "words"),
    [
        (np.ones((17, 99)), {}, "takes 16"),
        (np.ones((2, 99)), {"reference": 3}, "from 1 to 2"),
        (np.ones((2, 99)), {"reference": 0}, "from 1"),
        (np.ones((2, 99)), {"max_reduction": -1}, "0 or more"),
        ([[0, np.nan]], {}, "NaN"),
    ],
)
def test_bad_input_is_refused(audio, options, words):
    with pytest.raises(AudioBayesError, match=words):
        enhance(audio, RATE, **options)


def test_the_command_takes_mono_files_as_channels(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    mix = np.round(SCENE.mix * 2**11) / 2**15
    mix[1, -RATE:] = 0
    for name, channel in zip("abc", (mix[0], mix[1, :-RATE], mix[2]), strict=True):
        soundfile.write(f"{name}.wav", channel, RATE)
    assert run_command(["enhance", "a.wav", "b.wav", "c.wav", "--as-channels", "-o", "out"]) == 0
    assert "far from the voice: microphone 2." in capsys.readouterr().out
    expected = enhance(mix, RATE)
    np.testing.assert_allclose(soundfile.read("out/voice.wav")[0], expected.voice, atol=2**-15)
    assert soundfile.info("out/voice.wav").subtype == "PCM_16"
    assert Path("out/gains.csv").read_text().startswith("time,mic1,mic2,mic3\n")
    table = np.loadtxt("out/gains.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table.T, [expected.times, *expected.gains], atol=1e-3)

    soundfile.write("slow.wav", mix[0], 8000)
    assert run_command(["enhance", "a.wav", "slow.wav", "--as-channels", "-o", "none"]) == 2
    assert "Resample" in capsys.readouterr().err
    assert not Path("none").exists()
