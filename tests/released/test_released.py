"""Programs written against a release keep working, and what it stored still opens."""

import inspect
import json
import re
import shutil
from functools import partial
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile
from helpers import methods_of, run_example

import audiobayes
from audiobayes import model_files
from audiobayes.cli import run_command
from audiobayes.experiments.checks import small_models
from audiobayes.experiments.scenes.arrays import ARRAYS, simulate
from audiobayes.inference import diagnostics
from audiobayes.inference.recipe import start_for
from audiobayes.inference.scope import Scope
from audiobayes.jobs.hpss import tuning
from audiobayes.models.ringing_drums import Priors, ringing_drums
from audiobayes.models.spatial_sources import spatial_sources
from audiobayes.samples import RATE, snr_db

HERE = Path(__file__).parent
SURFACE = json.loads((HERE / "surface.json").read_text())


def test_every_name_keeps_its_parameters_and_needs_no_new_one():
    for path, released in SURFACE["names"].items():
        module, _, name = path.rpartition(".")
        thing, words = getattr(import_module(module), name), released.split()
        if not words:
            continue
        signature, needed = inspect.signature(thing), [w for w in words if w[-1] != "="]
        private = {name: 0 for name in signature.parameters if name[0] == "_"}
        by_place = [word.strip("=") for word in words if word[0] != "*"]
        assert list(signature.parameters)[: len(by_place)] == by_place, path
        for given in words, needed:
            signature.bind(**{word.strip("*="): 0 for word in given}, **private)


@pytest.mark.parametrize("command", SURFACE["flags"])
def test_every_flag_stays(command, capsys):
    with pytest.raises(SystemExit):
        run_command([*command.split(), "--help"])
    offered = re.findall(r"--[a-z-]+", capsys.readouterr().out)
    assert set(SURFACE["flags"][command].split()) <= set(offered)


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(HERE.glob("examples/*")), ids=lambda page: page.stem)
def test_its_examples_print_what_they_did(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_example(page.read_text(encoding="utf-8"), capsys)


def test_its_summary_and_posterior_open_and_ours_hold_all_that_they_did(noisy, tmp_path, capsys):
    def keys(found):
        return {(a, b) for a, each in found.items() for b in (each if type(each) is dict else [a])}

    soundfile.write(tmp_path / "in.wav", noisy, RATE)
    command = ["denoise", str(tmp_path / "in.wav"), "-o", str(tmp_path / "out")]
    assert run_command([*command, "--report", "--preset", "untrained"]) == 0
    folders = HERE / "outputs", tmp_path / "out"
    then, now = (json.loads((folder / "summary.json").read_text()) for folder in folders)
    assert keys(then) <= keys(now)
    assert set(then["files"]) <= set(now["files"])
    old, new = (diagnostics._arviz().from_netcdf(f / "posterior.nc").posterior for f in folders)
    assert old.attrs["format_version"] == new.attrs["format_version"] == now["format_version"] == 1
    assert len(old.data_vars) == 3
    assert all(new[name].shape == old[name].shape for name in old.data_vars)
    assert new["noise_db"].item() == pytest.approx(old["noise_db"].item(), abs=0.5)
    shutil.copy(HERE / "outputs/summary.json", tmp_path / "out")
    assert run_command([*command, "--skip-existing"]) == 0
    assert "Skipped 1 of 1" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "args"),
    [
        ("denoise", lambda: small_models.gamma_field().args),
        ("denoise_paper", lambda: small_models.gamma_field().args[:1]),
        ("hpss", lambda: small_models.drums().args),
        ("hpss_paper", lambda: small_models.group_sparse().args),
        ("enhance", lambda: small_models.robust().args),
        ("enhance_paper", lambda: small_models.robust().args[:1]),
        ("separate", lambda: small_models.array_spectra(3)),
        ("separate_paper", lambda: small_models.spatial().args),
        ("pitch", small_models.peaks),
        ("pitch_paper", lambda: small_models.harmonic().args),
    ],
)
@pytest.mark.slow
def test_its_model_files_run_on_todays_data(name, args):
    model, args = model_files.load(HERE / f"models/{name}.txt")[0], args()
    start = start_for(model, args, {})
    assert np.isfinite(jax.jit(lambda *given: Scope.of(model, *given).log_density())(args, start))


FEWER_BASES = partial(spatial_sources, bases=24, lags=4)
OLD_DRUMS = partial(
    ringing_drums,
    priors=Priors(
        shapes=[1.5, 30.0, 1.5, 1.9, 0.8],
        attack=[0.007, 0.03, 0.02, 0.03, 0.5],
        ring=[0.03, 0.05, 0.7, 0.2, 0.025],
        notes=[12.0, 1.3, 0.35, 0.08, 0.4],
        stages=[0.5, 1.4, 3.6, 1.2, 0.45],
    ),
)


@pytest.mark.slow
@pytest.mark.parametrize("job", ["denoise", "hpss", "enhance", "separate", "pitch"])
def test_its_default_models_keep_their_fast_updates_and_their_results(job, monkeypatch):
    mix = simulate(ARRAYS["pair"], [(50, 0), (125, 0)]).mix
    mix += 0.005 * np.random.default_rng(0).normal(size=mix.shape)
    options = {"separate": {"sources": 2}, "denoise": {"preset": "untrained"}}.get(job, {})
    run = partial(getattr(audiobayes, job), mix, RATE, **options)
    released = run(model=HERE / f"models/{job}.txt")
    # The defaults have changed, and the released models are now these.
    same = {"separate": {"model": FEWER_BASES}, "hpss": {"model": OLD_DRUMS}}
    monkeypatch.setattr(tuning, "FITTED", tuning.RELEASED)
    stock = run(**same.get(job, {"preset": "untrained"}))
    assert methods_of(released) == methods_of(stock)
    if job == "pitch":
        assert [note[:3] for note in released.notes] == [note[:3] for note in stock.notes]
    else:
        name = {"denoise": "clean", "hpss": "harmonic", "enhance": "voice"}.get(job, "sources")
        assert snr_db(stock[name], released[name]) > 40
