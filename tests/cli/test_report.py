"""`--report` and `--until-converged`."""

import json
import re
import shutil
import subprocess
from html import unescape
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import tone

from audiobayes import AudioBayesError, pitch
from audiobayes.cli import run_command
from audiobayes.experiments.scenes.arrays import ARRAYS, simulate
from audiobayes.inference import diagnostics
from audiobayes.inference.fitting import chains
from audiobayes.report.panels import Timeline
from audiobayes.samples import RATE

NAME = "<img src=x onerror=alert(1)> & é.wav"
PROBE = """<script>
const players = [...document.querySelector(".switch").querySelectorAll("audio")];
const before = players[1].offsetHeight > 0;
onload = () => { players[1].currentTime = 1.5; document.querySelector("button").click() };
setTimeout(() => document.body.dataset.found = JSON.stringify({
  heading: document.querySelector("h1").textContent,
  widths: [...document.images].map(image => image.naturalWidth),
  seconds: players.map(player => player.duration),
  switched: [before, players[0].currentTime, ...players.map(p => p.offsetHeight > 0)],
  overflow: document.documentElement.scrollWidth - innerWidth,
}), 2000)</script>"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def report(job, audio, *options):
    soundfile.write(NAME, audio.T, RATE)
    assert run_command([job, NAME, "-o", "out", "--report", *options]) == 0
    return Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("job", "picture", "players"),
    [
        ("denoise", "Noise spectrum", 3),
        ("dereverb", "T60", 3),
        ("hpss", "Shared bases", 3),
        ("enhance", "Microphone gains", 2),
        ("separate", "Direction map", 3),
        ("pitch", "Piano roll", 2),
    ],
)
def test_each_job_has_a_whole_report_and_a_posterior(job, picture, players):
    Path("mics.csv").write_text("x,y\n-0.05,0\n0.05,0")
    mix = simulate(ARRAYS["pair"], [(50, 0), (125, 0)]).mix
    page = report(job, mix, *(["--mics", "mics.csv"] if job == "separate" else []))
    for words in picture, "What to try next", "uncertain", "Posterior predictive check", "The plan":
        assert words in page
    first, *_, drawn = page.split('class="switch"')[1:]
    assert (first.count("<audio"), drawn.count("<audio")) == (players, 3)
    assert len({*re.findall('mpeg;base64,(.*?)"', drawn)}) > (job != "pitch")
    assert re.search("What to try next</b></p><ul><li><code>--", page)
    assert not Path("out/draws").exists()
    assert not re.search(r'src="(?!data:)|href=|<img src=x', page)
    posterior = diagnostics._arviz().from_netcdf("out/posterior.nc").posterior
    assert posterior.attrs["format_version"] == 1
    assert all(np.isfinite(values).all() for values in posterior.data_vars.values())


def test_silence_has_a_report_too():
    page = report("denoise", np.zeros(RATE))
    assert "nothing to fit" in page
    assert 'class="poor"' in page


def test_the_colour_follows_the_sound_and_a_doubtful_passage_is_played(voice, hiss):
    clear, buried = (report("denoise", voice + n * hiss, "--speech") for n in (0.2, 3))
    assert 'class="good"' in clear
    assert 'class="doubtful"' in buried
    assert "of it is doubtful" in buried
    assert re.search("barely above the noise.</figcaption><button>input</button><button>", buried)


@pytest.mark.slow
def test_it_plays_each_mode(noisy):
    page = report("hpss", noisy, "--preset", "paper", "--iterations", "20")
    assert "gave 4 different answers" in page
    assert len(set(re.findall(r'title="mode \d \(25%\)" src="(.*?)"', page))) == 4


def test_a_browser_shows_the_pictures_plays_the_sound_and_keeps_the_name_as_text(noisy):
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if not browser:
        pytest.skip("no Chromium on the path")
    Path("probed.html").write_text(report("denoise", noisy) + PROBE, encoding="utf-8")
    flags = "headless no-sandbox disable-gpu no-first-run"
    flags += " disable-background-networking disable-component-update"
    command = [browser, *(f"--{flag}" for flag in flags.split()), "--user-data-dir=profile"]
    command += [
        "--window-size=500,800",
        "--virtual-time-budget=20000",
        "--dump-dom",
        Path("probed.html").resolve().as_uri(),
    ]
    shown = subprocess.run(
        command, capture_output=True, encoding="utf-8", timeout=120, check=True
    ).stdout
    found = json.loads(unescape(re.search(r'data-found="(.*?)"', shown)[1]))
    assert found["heading"].endswith(NAME)
    assert found["widths"] == [960] * 7
    assert found["seconds"] == pytest.approx([4] * 3, abs=0.2)
    assert found["switched"] == [True, pytest.approx(1.5, abs=0.01), True, False, False]
    assert found["overflow"] <= 0


def test_a_picture_has_one_size_for_any_duration():
    minute, day = (Timeline(seconds, 3, 0.02) for seconds in (60, 86_400))
    day.add(np.array([0.0, 1, 86_400]), np.array([[1.0] * 3, [3] * 3, [5] * 3]))
    assert minute.means.shape == day.means.shape
    assert (day.means[0, 0], day.means[0, -1]) == (2, 5)


def test_chains_that_agree_on_their_traces_but_not_on_the_output_are_reported():
    traces = {"level": np.random.default_rng(0).normal(size=(2, 500)), "fixed": np.ones((2, 500))}
    assert diagnostics.diagnose_chains(traces)["converged"]
    swapped = diagnostics.cell_r_hat(np.array([[0.0, 1], [1, 0]]), np.full((2, 2), 0.1), 500)
    found = diagnostics.diagnose_chains(traces, output_r_hat=swapped)
    assert found["converged"] is False
    assert "disagree on the output" in found["verdict"]
    assert found["quantities"]["fixed"] == {"constant": True}


@pytest.mark.slow
def test_a_run_is_extended_until_it_converges_or_hits_its_cap(monkeypatch):
    hazy = tone(220, 0.5) + 0.4 * np.random.default_rng(0).normal(size=RATE // 2)
    result = pitch(hazy, RATE, until_converged=True, iterations=10)
    quantities = result.summary["diagnostics"]["quantities"].values()
    assert all(each["r_hat"] < 1.05 and each["ess"] > 100 for each in quantities)
    assert 10 < result.posterior.posterior["voices"].shape[1] <= 320
    assert not result.summary["warnings"]
    monkeypatch.setattr(chains, "MOST_EXTENSION", 2)
    assert (
        "cap of 20 sweeps"
        in pitch(hazy, RATE, until_converged=True, iterations=10).summary["warnings"][0]
    )
    with pytest.raises(AudioBayesError, match="two or more"):
        pitch(hazy, RATE, until_converged=True, chains=1)
