"""Programs written against a release keep working, and what it stored still opens."""

import inspect
import json
import re
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import methods_of

import audiobayes
from audiobayes import jobs
from audiobayes.cli import run_command
from audiobayes.experiments.scenes.arrays import ARRAYS, simulate
from audiobayes.inference import diagnostics
from audiobayes.samples import RATE, snr_db

HERE = Path(__file__).parent
SURFACE = json.loads((HERE / "surface.json").read_text())
CHANGELOG = (HERE.parents[1] / "CHANGELOG.md").read_text(encoding="utf-8")


def unannounced(names):
    return [name for name in names if not re.search(rf"`[^`\n]*(?<!\w){name}\b", CHANGELOG)]


def holds(path, words):
    module, _, name = path.rpartition(".")
    with suppress(ImportError, AttributeError, TypeError):
        thing = getattr(import_module(module), name)
        if not words:
            return True
        signature, needed = inspect.signature(thing), [w for w in words if w[-1] != "="]
        for given in words, needed:
            signature.bind(**{word.strip("*="): 0 for word in given})
        by_place = [word.strip("=") for word in words if word[0] != "*"]
        return list(signature.parameters)[: len(by_place)] == by_place
    return False


def test_every_name_keeps_its_parameters_and_needs_no_new_one():
    broken = [path for path, words in SURFACE["names"].items() if not holds(path, words.split())]
    assert not unannounced(path.rpartition(".")[2] for path in broken)


@pytest.mark.parametrize("job", SURFACE["flags"])
def test_every_flag_stays(job, capsys):
    with pytest.raises(SystemExit):
        run_command([job, "--help-all"])
    gone = {*SURFACE["flags"][job].split()} - {*re.findall(r"--[a-z-]+", capsys.readouterr().out)}
    assert gone == ({"--format"} if job == "pitch" else set())


def test_its_summary_and_posterior_open_and_ours_hold_all_that_they_did(noisy, tmp_path):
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


@pytest.mark.slow
@pytest.mark.parametrize("job", SURFACE["flags"])
def test_its_printed_models_keep_their_fast_updates_and_their_results(job):
    mix = simulate(ARRAYS["pair"], [(50, 0), (125, 0)]).mix
    mix += 0.005 * np.random.default_rng(0).normal(size=mix.shape)
    mix = mix[0, :30_000].clip(-0.1, 0.1) if job == "restore" else mix
    options = {"sources": 2} if job == "separate" else {}
    stock, released = (
        getattr(audiobayes, job)(mix, RATE, model=model, **options)
        for model in (None, HERE / f"models/{job}.txt")
    )
    assert {*methods_of(released).values()} == {*methods_of(stock).values()}
    if job == "pitch":
        assert [note[:3] for note in released.notes] == [note[:3] for note in stock.notes]
    else:
        name = Path(jobs.COMMANDS[job].files[0]).stem.replace("source1", "sources")
        # Today's model of `restore` pools its treble, and has other clicks.
        # That of `denoise` has other constants in its gain.
        assert snr_db(stock[name], released[name]) > {"restore": 20, "denoise": 35}.get(job, 40)
