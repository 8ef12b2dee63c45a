"""Checks that several test files share."""

import re
import shutil
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from scipy import signal

from audiobayes.inference import hmc
from audiobayes.inference.kernel import BlockKernel
from audiobayes.inference.plan import make_plan
from audiobayes.inference.scope import Scope
from audiobayes.samples import RATE

#: A z-score beyond this is a failure. Among 100 honest scores, one passes it once in 1500 seeds.
Z_LIMIT = 4.5


def largest_z(first, second):
    """Compare the column means of two sets of independent draws, in standard errors."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    error = np.sqrt(first.var(0) / len(first) + second.var(0) / len(second))
    return np.abs((first.mean(0) - second.mean(0)) / error).max()


@contextmanager
def compilations():
    """Collect an entry for each program that JAX lowers."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def geweke(small, sampler=None, chains=2000, rounds=8):
    """Alternating fresh data with a sweep must leave the prior as it is. Gives the largest z."""
    sampler = replace(
        sampler or small.sampler, traced=small.traced_sampler.traced, averaged=lambda at: {}
    )
    kernel = BlockKernel(make_plan(small.model, sampler, small.args, check=False))
    fixed = {"sweep": 20}  # at which every block is due, and no mass follows the state
    if move := kernel.plan.sampler.hamiltonian:

        @jax.jit
        def tuned(key):
            scope = Scope.of(small.model, small.args, small.simulate(key)[0])
            return hmc.Tuning(*hmc._root(key, move, scope), 0.4)

        fixed["hamiltonian"] = tuned(jax.random.key(1))

    def turn(values, key):
        data_key, sweep_key = jax.random.split(key)
        args = small.simulate(data_key, values)[1]
        state = kernel.init(sweep_key, 0, values, args, {})._replace(**fixed)
        after = kernel.sample(state, args, {})
        return after.values, (state.traced["features"], after.traced["features"])

    def chain(key):
        keys = jax.random.split(key, rounds + 1)
        before, after = jax.lax.scan(turn, small.simulate(keys[0])[0], keys[1:])[1]
        return before[0], after[-1]

    first, last = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains))
    centre = np.mean(first, axis=0)
    return largest_z(*(np.c_[each, (each - centre) ** 2] for each in (first, last)))


def tone(hertz, seconds=1.0, harmonics=(1, 2, 3, 4), fall=1.0, rate=16000):
    """`hertz` may change from sample to sample."""
    turns = np.cumsum(np.broadcast_to(hertz, round(seconds * rate))) / rate
    audible = [h for h in harmonics if h * np.max(hertz) < rate / 2]
    return 0.2 * sum(np.sin(2 * np.pi * h * turns) / h**fall for h in audible)


def methods_of(result):
    return {line["site"]: line["method"] for line in result.summary["plan"]}


def run_example(code, capsys):
    """In the current folder. Each `print` must give what the comment after it says."""
    shutil.copy(Path(__file__).parents[1] / "audiobayes/samples/speech.flac", "recording.flac")
    exec(code, {})
    promised = re.findall(r"print\(.*\)  # (.*)", code)
    assert promised
    printed = capsys.readouterr().out.splitlines()
    assert printed == promised, (printed, promised)


def without_hum(music):
    """The bundled guitar holds real hum at 60 Hz, which `denoise` removes."""
    return signal.sosfiltfilt(signal.butter(12, 75, "high", fs=RATE, output="sos"), music)
