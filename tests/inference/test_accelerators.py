"""Every job's kernels lower for CUDA and TPU. That is all that can be shown without one."""

import re

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from audiobayes.experiments.checks import small_models as small
from audiobayes.inference import recipes, variates, variational
from audiobayes.inference.compiling import devices
from audiobayes.inference.conditionals.chain_normal import ChainNormal
from audiobayes.inference.kernel import BlockKernel, advance, begin
from audiobayes.inference.plan import make_plan, site_shapes
from audiobayes.inference.updates import Sampler
from audiobayes.jobs.separate.first_pass import first_pass
from audiobayes.models.restoration import Bounds, Suspects, censored, clicked

KERNELS = small.STOCK | {
    "restore": (
        censored,
        lambda: (Bounds(-np.ones((2, 8)), np.ones((2, 8)), np.ones(6, bool), 2),),
    ),
    "restore, clicks": (
        clicked,
        lambda: (Suspects(np.ones(8), np.ones(6, bool), np.arange(5)[None], 1, 2, 3, 8000),),
    ),
}


@pytest.fixture(autouse=True)
def batched(monkeypatch):
    monkeypatch.setenv(devices.FORCING, "2")
    with devices.placed(None):
        yield


def assert_lowers(function, *args):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*args).mlir_module()
    assert not re.search(r"[<x](f64|complex<f64>)>", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow
def test_the_fit_and_the_sampler_lower_in_32_bits_at_full_precision(name):
    recipe, args = recipes.of(KERNELS[name][0]), KERNELS[name][1]()
    plan = make_plan(recipe.model, recipe.sampler, args, check=False)

    def both(args, values):
        fit = variational.solve(recipe.scheme, args, recipe.start_factors(values, args[0]), 2)
        chains = {site: jax.numpy.stack([value] * 2) for site, value in values.items()}
        state, traces = advance(
            plan, 2, (), args, begin(plan, variates.fast_key(0), args, chains, 1)
        )
        return fit.centres, state.mean, traces

    assert_lowers(both, args, site_shapes(plan.model, args)[0])


def test_a_kernel_under_a_users_own_mcmc_has_full_precision_too():
    def model(y):
        x = numpyro.sample("x", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Normal(y @ x), obs=y[0])

    args = (np.eye(2, dtype=np.float32),)
    kernel = BlockKernel(make_plan(model, Sampler(()), args, check=False))
    state = jax.eval_shape(lambda: kernel.init(jax.random.key(0), 1, None, args, {}))
    assert_lowers(lambda state: kernel.sample(state, args, {}).values, state)


def test_the_start_of_separate_lowers_too():
    assert_lowers(first_pass, 0, *small.array_spectra(2))


@pytest.mark.parametrize("stiffness", [1e-3, 1e7])
def test_a_chain_that_is_solved_all_at_once_is_the_one_solved_in_turn(stiffness, monkeypatch):
    loc, curvature, weights = np.random.default_rng(0).gamma(1, size=(3, 2, 300)).astype("f")

    def solved():
        chain = ChainNormal(loc, curvature, stiffness * weights[:, 1:])
        return jax.jit(lambda: (chain.factorised()[0], chain.solve(loc)))()

    at_once = solved()
    monkeypatch.setenv(devices.FORCING, "1")
    with devices.placed(None):
        np.testing.assert_allclose(at_once, solved(), rtol=1e-3)
