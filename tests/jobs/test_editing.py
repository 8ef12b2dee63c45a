"""`--model`: printed models, the plans of edits, and errors."""

import json
import re
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import soundfile
from helpers import Z_LIMIT, methods_of, tone
from numpyro.handlers import condition, uncondition
from numpyro.infer import SVI, Predictive, Trace_ELBO

from audiobayes import AudioBayesError, denoise, model_files, pitch
from audiobayes.cli import run_command
from audiobayes.experiments.checks import edit_agreement, small_models
from audiobayes.experiments.checks.edits import with_factor
from audiobayes.inference import recipes, variational
from audiobayes.inference.plan import site_shapes
from audiobayes.inference.recipe import completed
from audiobayes.inference.scope import Scope
from audiobayes.models import (
    harmonic_peaks,
    harmonic_sbl,
    ringing_drums,
    spatial_nmf,
    spatial_sources,
    spatial_voice,
)
from audiobayes.models.band_sources import band_sources
from audiobayes.models.gamma_mrf import anchored_varying
from audiobayes.models.group_sparse_nmf import laplace
from audiobayes.models.robust_nmf import shaped
from audiobayes.models.room import voice_in_room
from audiobayes.models.speech import speech_in_noise
from audiobayes.samples import RATE, snr_db

API_PAGE = (Path(__file__).parents[2] / "docs/api.md").read_text(encoding="utf-8")


@pytest.fixture
def printed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def print_model(*words, edit=("", "")):
        assert run_command(["model", *words]) == 0
        source = capsys.readouterr().out
        assert edit[0] in source
        for module, names in re.findall(r"from (audiobayes\S+) import (.*)", source):
            (row,) = (line for line in API_PAGE.splitlines() if f"`{module}`" in line)
            assert all(f"`{name}`" in row for name in names.split(", "))
        Path("mine.py").write_text(source.replace(*edit))
        return "mine.py"

    return print_model


@pytest.mark.parametrize(
    ("words", "stock", "args"),
    [
        ("dereverb", voice_in_room, small_models.room_spectra),
        ("hpss", band_sources, lambda: small_models.beams().args),
        ("denoise", speech_in_noise, small_models.STOCK["denoise, speech"][1]),
        ("pitch", harmonic_peaks.expected_peaks, small_models.expected_peaks),
        ("hpss --preset untrained", ringing_drums.ringing_drums, lambda: small_models.drums().args),
        ("hpss --preset paper --prior laplace", laplace, lambda: small_models.group_sparse().args),
        ("enhance", spatial_voice.spatial_voice, small_models.voice_spectra),
        ("enhance --preset untrained", shaped, lambda: small_models.robust().args),
        ("separate", spatial_sources.spatial_sources, lambda: small_models.array_spectra(3)),
        ("separate --preset paper", spatial_nmf.published, lambda: small_models.spatial().args),
        ("pitch --preset paper", harmonic_sbl.clustered, lambda: small_models.harmonic().args),
    ],
)
def test_a_printed_model_is_the_stock_one(printed, words, stock, args):
    edits, args = model_files.Edits(printed(*words.split()), [stock]), args()
    mine = edits.for_fit(stock, preliminary=False).function
    values = site_shapes(stock, args)[0]

    def program(model):
        text = str(jax.make_jaxpr(lambda at: Scope.of(model, args, at).log_density())(values))
        return re.sub("0x[0-9a-f]+", "", text)

    assert program(mine) == program(stock)


def test_unedited_it_gives_the_stock_result_and_prints_its_plan(printed, noisy, capsys):
    soundfile.write("in.wav", noisy, RATE)
    assert run_command(["denoise", "in.wav", "-o", "mine", "--model", printed("denoise")]) == 0
    assert re.search("^  r: VB, as ", capsys.readouterr().out, re.MULTILINE)
    assert run_command(["denoise", "in.wav", "-o", "stock"]) == 0
    mine, stock = (soundfile.read(f"{each}/clean.wav")[0] for each in ("mine", "stock"))
    np.testing.assert_allclose(mine, stock, rtol=0, atol=2**-15)  # one step of rounding
    assert json.loads(Path("mine/summary.json").read_text())["settings"]["model"] == "mine.py"


@pytest.mark.slow
def test_a_factor_that_no_gibbs_update_sees_still_reaches_a_variational_fit(noisy, voice):
    quieter = with_factor(anchored_varying, "log_spectrum", lambda x: -56 * x)
    stock, edited = (
        denoise(noisy[:RATE], RATE, source="music", postprocess=False, model=m)
        for m in (None, quieter)
    )
    assert methods_of(edited) == {"v": "VB", "log_level": "VB", "log_spectrum": "SVI"}
    before, after = (each.posterior.posterior["noise_db"].item() for each in (stock, edited))
    assert after < before - 1
    assert edited.noise.std() < stock.noise.std()
    stock_db, edited_db = (snr_db(voice[:RATE], each.clean) for each in (stock, edited))
    assert snr_db(voice[:RATE], noisy[:RATE]) + 5 < edited_db < stock_db


@pytest.mark.slow
def test_an_edit_of_a_discrete_site_reaches_the_pitches():
    def silenced(data):
        condition(harmonic_peaks.harmonic_peaks, {"state": np.zeros(data.usable.shape, int)})(data)

    def low(data):
        def penalty(state):
            return -300.0 * ((state > 0) & (data.pitches > 250))

        with_factor(harmonic_peaks.harmonic_peaks, "state", penalty)(data)

    duet = tone(220, 0.6) + tone(311, 0.6)
    assert not pitch(duet, RATE, preset="untrained", model=silenced).notes
    result = pitch(duet, RATE, preset="untrained", model=low, method="map")
    assert methods_of(result) == {"state": "MH"}
    assert "sampler" in result.summary["warnings"][0]
    assert [note.pitch for note in result.notes] == [57]


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (
            ("GammaField(data.power.shape", "GammaFeild(data.power.shape"),
            "before its first site.*GammaFeild",
        ),
        (('"log_level", chains', '"log_level", dist.Gamma(-1.0, 1.0)'), "log_level"),
        (("obs=data.power", "obs=data.power[:3]"), "site 'power'"),
        (("obs=data.power", "obs=-data.power"), "site 'power' is not finite"),
        (('"power"', '"energy"'), "no site 'power'"),
        (("def model(", "def other("), "no function named model"),
        (("import numpyro\n", "import numpyro:\n"), "SyntaxError"),
    ],
)
def test_a_model_that_cannot_run_is_explained_in_one_line(printed, noisy, edit, words):
    with pytest.raises(AudioBayesError, match=words) as raised:
        denoise(
            noisy[:RATE],
            RATE,
            source="music",
            model=printed("denoise", "--source", "music", edit=edit),
        )
    assert "\n" not in str(raised.value)


def test_a_start_is_made_to_fit_the_edited_sites():
    def model():
        numpyro.sample("grown", dist.Gamma(1.0, 1.0).expand([4]))
        numpyro.sample("bounded", dist.Uniform(0, 1).expand([2]))
        numpyro.sample("new", dist.Normal(50, 1))

    start = jax.jit(
        lambda: completed(model, (), dict.fromkeys(("grown", "bounded"), np.array([0.2, 9])))
    )()
    assert len(set(start["grown"].tolist())) == 4
    np.testing.assert_allclose(start["bounded"], [0.2, 0.5])
    assert start["new"] == pytest.approx(50, abs=2)


@pytest.mark.slow
def test_an_edited_sampler_agrees_with_nuts_where_the_stock_one_does_not():
    plan, ours, unedited = edit_agreement.compare("robust NMF", "prior family")
    assert [line[:2] for line in plan.lines if line.method != "Gibbs"] == [("s", "MH")]
    assert ours < Z_LIMIT < unedited


@pytest.mark.slow
def test_a_model_simulates_and_its_guide_learns_under_plain_numpyro():
    args, key = small_models.robust().args, jax.random.key(0)
    simulated = jax.jit(lambda: Predictive(uncondition(shaped), num_samples=500)(key, *args))()
    assert simulated["counts"].mean() == pytest.approx(3, rel=0.15)
    start = {
        site: np.ones(kind.shape, np.float32) for site, kind in site_shapes(shaped, args)[0].items()
    }
    guide = variational.as_guide(recipes.of(shaped).start_factors(start, args[0]), shaped)
    losses = (
        SVI(shaped, guide, numpyro.optim.Adam(0.05), Trace_ELBO())
        .run(key, 200, *args, progress_bar=False)
        .losses
    )
    assert losses[-50:].mean() < losses[:5].mean() / 2
