"""`live`, and `--live` on the command."""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest
import soundfile
from helpers import compilations
from scipy import signal

from audiobayes import AudioBayesError, live
from audiobayes.cli import live as piping
from audiobayes.cli import run_command
from audiobayes.experiments.scenes.cases import array_scene
from audiobayes.io import pcm
from audiobayes.samples import RATE, at_snr, load, mains_hum, snr_db

SCENE = array_scene([0, -15, -2], seconds=6)
VOICE, LATE = SCENE.truth[0], slice(3 * RATE, None)
HISSING = VOICE + at_snr(np.random.default_rng(0).normal(size=len(VOICE)), VOICE, 0)
#: Each job's input and its options.
JOBS = {
    "denoise": ("denoise", HISSING, {}),
    "untrained": ("denoise", HISSING, {"preset": "untrained"}),
    "enhance": ("enhance", SCENE.mix, {"reference": 1}),
}
every_job = pytest.mark.parametrize("name", JOBS)


def stream_of(name):
    job, mix, options = JOBS[name]
    return live(job, RATE, len(np.atleast_2d(mix)), **options)


def through(stream, *blocks):
    return np.concatenate([*map(stream.push, blocks), stream.flush()], -1)


@every_job
def test_it_cleans_and_neither_the_blocks_nor_the_level_matter_and_nothing_recompiles(name):
    stream, mix = stream_of(name), JOBS[name][1]
    with compilations() as seen:
        whole = through(stream, mix)
        edges = np.sort(np.random.default_rng(0).integers(len(VOICE), size=300))
        np.testing.assert_array_equal(through(stream, *np.split(mix, [0, 1, *edges], -1)), whole)
        assert snr_db(whole, through(stream, 1e-9 * mix) * 1e9) > 35
    assert not seen
    assert snr_db(VOICE[LATE], whole[LATE]) > (5 if name == "denoise" else 3)  # from 0


@every_job
def test_no_output_depends_on_a_sample_beyond_the_latency(name):
    stream, mix = stream_of(name), JOBS[name][1][..., : 2 * RATE]
    click, usual = 40 * 512 - 1, through(stream, mix)  # the last sample of a hop
    changed = through(stream, mix + (np.arange(2 * RATE) == click))
    lead = (click - np.flatnonzero(changed != usual)[0]) / RATE
    assert 0.9 * stream.latency < lead < stream.latency <= (0.1 if name == "enhance" else 0.04)
    assert len(stream.push(mix)) > mix.shape[-1] - stream.latency * RATE


@every_job
@pytest.mark.parametrize("trouble", ["silence", "louder", "quieter", "NaN", "another noise"])
def test_it_recovers(name, trouble):
    stream, mix = stream_of(name), JOBS[name][1]
    rumble = signal.lfilter([0.02], [1, -0.95], np.random.default_rng(0).normal(size=mix.shape))
    before = {"silence": 0 * mix, "louder": mix / 100, "quieter": mix * 100, "NaN": np.nan * mix}
    # The beam is slow to unlearn a loud new noise, which it first takes for the voice.
    after = [mix] * (2 if (name, trouble) == ("enhance", "another noise") else 1)
    found = through(stream, mix[..., :RATE], before.get(trouble, rumble)[..., : 3 * RATE], *after)
    assert np.isfinite(found).all()
    assert trouble not in ("silence", "NaN") or not found[RATE + 3000 : 4 * RATE - 3000].any()
    usual = snr_db(VOICE[LATE], through(stream, mix)[LATE])
    assert snr_db(VOICE[LATE], found[-len(VOICE) :][LATE]) > usual - 1.5


def test_enhance_shows_a_covered_microphone_and_leaves_one_that_dies():
    stream, mix = stream_of("enhance"), SCENE.mix.copy()
    mix[0, 3 * RATE :] = 0
    first = stream.push(mix[:, : 3 * RATE])
    assert stream.microphone == 1
    assert stream.gains[1] < 0.6 * stream.gains[[0, 2]].min()
    found = np.r_[first, stream.push(mix[:, 3 * RATE :])]
    assert (stream.microphone, stream.gains[0], stream.gains[2]) == (3, 0, 1)
    assert snr_db(SCENE.truth[2, 4 * RATE : len(found)], found[4 * RATE :]) > 1  # from -2


def test_music_is_safe_with_no_flag():
    music = load("guitar") + at_snr(load("drums"), load("guitar"), 3)
    assert snr_db(music[RATE:], through(stream_of("denoise"), music)[RATE:]) > 20


def test_hum_is_cancelled_and_none_is_added_after_it_stops():
    hum = at_snr(mains_hum(len(VOICE), RATE), VOICE, 0) * (np.arange(len(VOICE)) < 5 * RATE)
    heard = VOICE * (np.arange(len(VOICE)) < 4.8 * RATE) + HISSING / 1000
    found, usual = (through(stream_of("denoise"), each) for each in (heard + hum, heard))
    assert snr_db(usual[LATE], found[LATE]) > 15
    assert found[round(5.1 * RATE) :].std() < hum.std() / 100


def test_a_loud_track_does_not_decide_for_a_quiet_one():
    quiet = np.roll(VOICE, 2 * RATE + 999) / 10
    found = through(live("denoise", RATE, 2), np.array([HISSING, quiet + HISSING[::-1] / 1000]))
    assert snr_db(quiet[LATE], found[1, LATE]) > 12


def test_stereo_at_a_high_rate_keeps_its_channels_and_its_type():
    mix, truth = (signal.resample_poly(x, 3, 1) for x in (HISSING, VOICE))
    found = through(live("denoise", 48000, 2), np.float32([mix, -mix]))
    assert found.dtype == np.float32
    np.testing.assert_array_equal(found[0], -found[1])
    assert snr_db(truth[9 * RATE :], found[0, 9 * RATE :]) > 5


@pytest.mark.parametrize(
    ("job", "options", "words"),
    [
        ("hpss", {}, "cannot run live"),
        ("denoise", {"method": "gibbs"}, "cannot keep up"),
        ("denoise", {"noise_clip": np.ones(9)}, "follows the noise"),
        ("enhance", {"preset": "paper"}, "Choose from default"),
        ("enhance", {"reference": 2}, "no microphone 2"),
    ],
)
def test_what_cannot_work_live_is_refused_with_the_reason(job, options, words):
    with pytest.raises(AudioBayesError, match=words):
        live(job, RATE, **options)


def test_a_block_of_the_wrong_shape_is_refused():
    with pytest.raises(AudioBayesError, match=r"shape \(1, samples\)"):
        stream_of("denoise").push(np.zeros((100, 1)))


@pytest.mark.parametrize("name", ["denoise", "enhance"])
def test_the_command_writes_what_the_stream_gives(name, tmp_path):
    mix, flags = JOBS[name][1][..., :RATE], ["--reference", "1"] * (name == "enhance")
    soundfile.write(tmp_path / "in.wav", mix.T, RATE, "DOUBLE")
    assert run_command([name, str(tmp_path / "in.wav"), "--live", "-o", str(tmp_path), *flags]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert {*summary["files"]} in ({"clean.wav", "noise.wav"}, {"voice.wav", "gains.csv"})
    written = soundfile.read(tmp_path / ("voice.wav" if flags else "clean.wav"))[0]
    np.testing.assert_array_equal(written, through(stream_of(name), mix))
    assert run_command([name, str(tmp_path / "in.wav"), "--live", "--report"]) == 2


@pytest.mark.parametrize("bare", [False, True])
def test_a_real_pipe_gets_output_before_its_input_ends(bare):
    flags = ["--rate", str(RATE)] * bare
    command = [sys.executable, "-m", "audiobayes", "denoise", "-", "--live", "--to", "-", *flags]
    sound = np.round(SCENE.mix[0, :RATE] / np.abs(SCENE.mix).max() * 20000).astype("<i2")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(pcm.endless_header(pcm.Layout(RATE, 1)) * (not bare))
        for at in range(0, 2 * RATE, 3333):  # which splits samples
            process.stdin.write(sound.tobytes()[at : at + 3333])
            process.stdin.flush()
            time.sleep(0.01)
        layout, early = pcm.read_header(process.stdout), process.stdout.read(2 * (RATE - 512))
        process.stdin.close()
        found = pcm.decoded(early + process.stdout.read(), layout)[0]
    assert (process.returncode, layout.rate, len(found)) == (0, RATE, RATE)
    np.testing.assert_allclose(found * 2**15, through(stream_of("denoise"), sound), atol=1)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_24", "FLOAT"])
def test_a_piped_wav_is_read_to_the_end_of_its_sound(subtype, tmp_path):
    soundfile.write(path := tmp_path / "a.wav", SCENE.mix[:, :101].T, RATE, subtype, format="WAVEX")
    expected = soundfile.read(path)[0].T
    path.write_bytes(path.read_bytes() + b"LIST\0\0\0\0" * 9)
    with path.open("rb") as file:
        found = np.concatenate([*pcm.blocks(file, pcm.read_header(file), 7)], 1)
    np.testing.assert_array_equal(found, expected)
    with open(os.devnull, "rb") as empty, pytest.raises(AudioBayesError, match="--rate"):
        pcm.read_header(empty)


def test_it_says_once_that_it_falls_behind(monkeypatch, capsys):
    stream, clock = stream_of("denoise"), iter(np.arange(100) / 20)  # 50 ms for each 16
    monkeypatch.setattr(piping.time, "perf_counter", lambda: next(clock))
    list(piping._filtered(stream, np.ones((20, 1, 256))))
    assert capsys.readouterr().err.count("Falling behind") == 1
