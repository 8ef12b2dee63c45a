"""Folders, workers, clusters and devices."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile
from distributed import LocalCluster
from helpers import compilations

from audiobayes import AudioBayesError, denoise
from audiobayes.cli import run_command
from audiobayes.samples import RATE


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, noisy):
    monkeypatch.chdir(tmp_path)
    for number, name in enumerate(["a/take.wav", "a/take.flac", "b/take.wav", "b/é 音.wav"]):
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(Path("in", name), noisy[number:], RATE)


def results(folder="out"):
    return {
        str(p.parent.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("clean.wav")
    }


def test_a_tree_compiles_once_goes_past_a_bad_file_and_resumes(capsys):
    assert run_command(["denoise", "in/b/take.wav", "-o", "first"]) == 0
    Path("in/a/bad.wav").write_text("no sound")
    with compilations() as seen:
        assert run_command(["denoise", "in", "-o", "out"]) == 2
    assert not seen
    assert f"1 of 5 inputs failed: {Path('in/a/bad.wav')}" in capsys.readouterr().err
    assert set(results()) == {"a/take.wav", "a/take.flac", "b/take", "b/é 音"}
    Path("in/a/bad.wav").unlink()
    Path("out/b/take/noise.wav").unlink()
    assert run_command(["denoise", "in", "-o", "out", "--skip-existing"]) == 0
    assert capsys.readouterr().out.count("Wrote") == 1
    assert Path("out/b/take/noise.wav").exists()


def test_inputs_with_one_name_do_not_collide():
    assert run_command(["denoise", "in/a/take.wav", "in/b/take.wav", "-o", "out"]) == 0
    assert len(set(results().values())) == 2


def test_workers_give_the_same_files():
    assert run_command(["denoise", "in", "-o", "out", "--workers", "2"]) == 0
    assert run_command(["denoise", "in", "-o", "alone"]) == 0
    assert results() == results("alone")


def test_a_cluster_loses_nothing_when_a_worker_is_killed(noisy):
    for path in Path("in").rglob("*.*"):
        soundfile.write(path, np.tile(noisy, 3), RATE)
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster:
        victim, killed = cluster.workers[0].pid, []

        def kill_mid_run():
            deadline = time.monotonic() + 120
            while not killed and time.monotonic() < deadline:
                if len(list(Path("out").rglob(".partial-*"))) == 2:  # so both are at work
                    os.kill(victim, signal.SIGKILL)
                    killed.append(victim)
                time.sleep(0.005)

        threading.Thread(target=kill_mid_run, daemon=True).start()
        assert (
            run_command(["denoise", "in", "-o", "out", "--scheduler", cluster.scheduler_address])
            == 0
        )
    assert killed
    assert [len(data) for data in results().values()] == [44 + 6 * len(noisy)] * 4
    assert not list(Path("out").rglob(".partial-*"))


def test_a_kill_leaves_nothing_under_a_final_name(noisy):
    soundfile.write("long.wav", np.tile(noisy, 200), RATE)
    with subprocess.Popen(
        [sys.executable, "-m", "audiobayes", "denoise", "long.wav", "-o", "out"]
    ) as process:
        while process.poll() is None and not list(Path("out").glob(".partial-*")):
            time.sleep(0.01)
        process.kill()
    assert [path.name[:9] for path in Path("out").iterdir()] == [".partial-"]


def test_chains_are_sharded_over_devices_and_a_read_only_home_does_no_harm():
    """The home is a file, so not even root can make a cache in it."""
    Path("home").touch()
    script = """
import jax, numpy as np, sys
from audiobayes.cli import run_command
from audiobayes.experiments.checks.small_models import robust
from audiobayes.inference import diagnostics
from audiobayes.inference import kernel
from audiobayes.inference import plan
small, key = robust(), jax.random.key(0)
steps = plan.make_plan(small.model, small.traced_sampler, small.args, check=False)
sites = plan.site_shapes(small.model, small.args)[0]
starts = {name: np.ones((4, *site.shape), "f") for name, site in sites.items()}
state = kernel.begin(steps, key, small.args, starts, 0)
one = kernel.advance(steps, 5, (), small.args, state)[1]
four = kernel.advance(steps, 5, tuple(jax.devices()), small.args, state)[1]
assert len(four["features"].sharding.device_set) == 4
np.testing.assert_allclose(one["features"], four["features"], rtol=1e-4)
assert diagnostics.diagnose_chains(four)["quantities"]
sys.exit(run_command(["hpss", "short.wav", "-o", "out", "--device", "cpu"]))
"""
    soundfile.write("short.wav", np.ones(10), RATE)
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(Path("home").resolve()))
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | home | {"XLA_FLAGS": flags}, check=True
    )
    assert json.loads(Path("out/summary.json").read_text())["settings"]["device"] == "cpu"


@pytest.mark.skipif(jax.default_backend() == "tpu", reason="there is one")
def test_a_missing_device_is_named(noisy):
    with pytest.raises(AudioBayesError, match=r"no tpu here\. Install audiobayes\[tpu\]"):
        denoise(noisy, RATE, device="tpu")
