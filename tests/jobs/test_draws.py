"""`draws`, `keep` and `postprocess`, which every job has."""

import json

import mido
import numpy as np
import pytest
import soundfile
from helpers import tone, without_hum

import audiobayes
from audiobayes import AudioBayesError, denoise, hpss, pitch, samples
from audiobayes.cli import run_command
from audiobayes.dsp.silence import Sound
from audiobayes.dsp.spectra import Grid, Spectra
from audiobayes.dsp.transforms import MDCT, STFT
from audiobayes.experiments.checks.coverage import coverage
from audiobayes.experiments.scenes.arrays import ARRAYS, simulate
from audiobayes.experiments.scenes.cases import Case
from audiobayes.inference import diagnostics
from audiobayes.jobs import draws
from audiobayes.jobs.wiener import resynthesised
from audiobayes.samples import RATE, snr_db

MIX = simulate(ARRAYS["pair"], [(50, 0), (125, 0)]).mix
MIX += 0.005 * np.random.default_rng(0).normal(size=MIX.shape)
STEMS = {"denoise": "clean", "hpss": "harmonic", "enhance": "voice", "separate": "sources"}
STEMS["dereverb"] = "dry"


def slow(job, **options):
    return pytest.param(job, options, marks=pytest.mark.slow)


@pytest.mark.parametrize("transform", [STFT.sine(256), STFT.hann(128, 512), MDCT(256)])
def test_independent_cells_keep_their_variance_on_resynthesis(transform):
    spectra = Spectra.of(
        Sound(np.zeros((1, RATE)), 1, np.ones(RATE, bool)), Grid.unpooled(transform, RATE)
    )
    cells = draws.gaussian(
        np.random.default_rng(0), np.full(spectra.cells.shape, 4.0), spectra.cells
    )
    assert resynthesised(spectra, cells).var() == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(
    ("job", "options"),
    [
        *((job, {}) for job in STEMS),
        slow("enhance", method="gibbs", iterations=12),
        slow("separate", preset="paper", iterations=10, mics=ARRAYS["pair"]),
    ],
)
def test_draws_scatter_around_the_output_and_leave_it_as_it_is(job, options):
    options, name = options | ({"sources": 2} if job == "separate" else {}), STEMS[job]
    plain, result = (getattr(audiobayes, job)(MIX, RATE, draws=n, **options) for n in (0, 12))
    mean, drawn = result[name], result.draws[name]
    assert not plain.draws
    np.testing.assert_array_equal(mean, plain[name])
    assert drawn.shape == (12, *mean.shape)
    assert 0.01 < (drawn[0] - mean).std() / MIX.std() < 0.7
    assert snr_db(mean, drawn.mean(0)) > snr_db(mean, drawn[0]) + 5
    mode = result.summary["settings"]["method"] == "map"
    assert ("given the mode" in result.summary["draws"]) == mode
    if job != "enhance":
        total = drawn.sum(1) if job == "separate" else sum(result.draws.values())
        np.testing.assert_allclose(total[5], MIX[0] if job == "separate" else MIX, atol=1e-6)


def test_draws_have_the_posteriors_spread_through_the_joins_of_chunks():
    voice = np.resize(samples.load("speech"), 45 * RATE)
    noisy = voice + samples.at_snr(np.random.default_rng(0).normal(size=len(voice)), voice, 3)
    result = denoise(noisy, RATE, draws=8, postprocess=False)
    assert result.posterior.posterior.sizes["chunk"] > 1
    seen = ((result.draws["clean"] - result.clean) ** 2).mean(0).reshape(90, -1).mean(1)
    frames = np.minimum(2 * result.times, 89).astype(int)
    stated = np.bincount(frames, result.variance.mean(1)) / np.bincount(frames)
    assert 0.85 < (seen / stated).min() < (seen / stated).max() < 1.5


@pytest.mark.parametrize("snr", [3, 35])
def test_the_intervals_from_the_draws_hold_the_truth_in_loud_and_faint_noise(snr):
    guitar = without_hum(samples.load("guitar")[: 4 * RATE])
    mix = guitar + samples.at_snr(np.random.default_rng(0).normal(size=len(guitar)), guitar, snr)
    everywhere, loud = coverage("denoise", Case("", RATE, mix, guitar))
    assert 0.75 < everywhere < 0.99
    assert loud > 0.7


@pytest.mark.parametrize("options", [{}, pytest.param({"method": "map"}, marks=pytest.mark.slow)])
def test_the_drawn_notes_of_a_plain_chord_hold_what_the_output_does(options):
    chord = tone(220, 2) + tone(277.2, 2) + 0.01 * np.random.default_rng(0).normal(size=2 * RATE)
    result = pitch(chord, RATE, draws=3, **options)
    versions = result.notes, *result.draws["notes"]
    held = [{note.pitch for note in notes if note.offset - note.onset > 1} for notes in versions]
    assert held[0]
    assert held == [held[0] if options else {57, 61}] * 4


def test_silence_has_silent_draws_and_bad_counts_are_refused():
    assert not denoise(np.zeros(RATE), RATE, draws=2).draws["clean"].any()
    assert pitch(np.zeros(RATE), RATE, draws=2).draws["notes"] == [[], []]
    for wrong in {"draws": -1}, {"draws": 1.5}, {"keep": 3}, {"keep": "vv"}:
        with pytest.raises(AudioBayesError, match=next(iter(wrong))):
            denoise(MIX, RATE, **wrong)
    # With several models, it cannot know beforehand which sites there will be.
    assert "'vv'" in " ".join(hpss(MIX, RATE, keep="vv").summary["warnings"])


@pytest.mark.slow
def test_the_command_writes_draws_that_add_up_and_clears_only_its_own(noisy, tmp_path):
    soundfile.write(tmp_path / "in.wav", noisy, RATE)
    out, command = tmp_path / "out", [str(tmp_path / "in.wav"), "-o", str(tmp_path / "out")]
    assert run_command(["denoise", *command, "--draws", "3", "--keep", "r"]) == 0
    clean, noise = (soundfile.read(out / f"draws/{n}_003.wav")[0] for n in ("clean", "noise"))
    np.testing.assert_array_equal(clean + noise, soundfile.read(tmp_path / "in.wav")[0])
    assert "draws/clean_003.wav" in json.loads((out / "summary.json").read_text())["files"]
    stored = diagnostics._arviz().from_netcdf(out / "posterior.nc")
    assert stored.posterior["r"].dims == ("chain", "draw", "time", "frequency")
    assert float(stored.log_likelihood["time"][-1]) == pytest.approx(4, abs=0.05)
    (out / "draws/clean_009.wav").write_text("mine")
    assert run_command(["denoise", *command, "--draws", "1"]) == 0
    left = sorted(path.name for path in (out / "draws").iterdir())
    assert left == ["clean_001.wav", "clean_009.wav", "noise_001.wav"]
    assert run_command(["pitch", *command, "--draws", "2"]) == 0
    assert mido.MidiFile(out / "draws/notes_002.mid").length > 0


@pytest.mark.slow
def test_kept_sites_are_joined_along_time(noisy, few_draws):
    stored = denoise(
        np.tile(noisy, 5), RATE, source="music", keep="log_level,log_spectrum"
    ).posterior
    times = stored.posterior["time"].values
    np.testing.assert_allclose(times, np.arange(len(times)) * times[1], atol=1e-6)
    assert times[-1] == pytest.approx(20, abs=0.05)
    assert stored.posterior.sizes["chunk"] > 1
    assert stored.posterior["log_spectrum"].dims[2:] == ("chunk", "frequency")
    assert stored.posterior["frequency"][-1] == pytest.approx(8000, rel=0.01)
    assert stored.observed_data["power"].sizes["time"] == len(times)


@pytest.mark.parametrize("job", ["denoise", "hpss", "enhance"])
def test_post_processing_can_be_switched_off(job):
    audio = samples.load("drums")[: MIX.shape[1]] if job == "denoise" else MIX
    options = {"preset": "untrained"}  # the defaults have none
    run = getattr(audiobayes, job)
    on, off = (run(audio, RATE, postprocess=each, **options) for each in (True, False))
    assert off.summary["settings"]["postprocess"] is False
    stem = "noise" if job == "denoise" else STEMS[job]
    assert snr_db(off[stem], on[stem]) < 45
