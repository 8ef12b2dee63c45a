"""The Hamiltonian move, and runs that go on until they converge."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import Z_LIMIT, geweke, largest_z, tone

from audiobayes import fit, pitch
from audiobayes.experiments.checks import calibration, small_models
from audiobayes.inference import hmc, recipes
from audiobayes.inference.fitting import chains
from audiobayes.inference.fitting.progress import watched
from audiobayes.inference.kernel import run_chains
from audiobayes.inference.plan import make_plan
from audiobayes.inference.recipes.patches import patch_means
from audiobayes.inference.scope import Scope, total
from audiobayes.inference.updates import Hamiltonian, Sampler
from audiobayes.models.gamma_field import GammaField
from audiobayes.models.robust_nmf import shaped
from audiobayes.samples import RATE

KEY = jax.random.key(0)


def test_any_model_can_take_the_move_and_its_scales_are_measured():
    def model():
        numpyro.sample("narrow", dist.Normal(3.0, 1e-3))
        numpyro.sample("rate", dist.Gamma(2.0, 1.0))

    sampler = Sampler((), traced=lambda at: at.values, hamiltonian=Hamiltonian(("narrow", "rate")))
    plan = make_plan(model, sampler, (), check=False)
    assert {line.method for line in plan} == {"HMC"}
    starts = {"narrow": jnp.full(1000, 3.002), "rate": jnp.full(1000, 9.0)}
    state, traces = run_chains(plan, KEY, (), starts, 30, 10)
    rng = np.random.default_rng(0)
    found = np.c_[1e3 * (traces["narrow"][:, -1] - 3), traces["rate"][:, -1]]
    exact = np.c_[rng.normal(size=9000), rng.gamma(2, size=9000)]
    assert largest_z(np.c_[found, found**2], np.c_[exact, exact**2]) < Z_LIMIT
    assert 0.6 < state.acceptance["rate"].mean() < 0.95


def test_the_fields_stencil_is_the_gradient_of_its_density():
    rng = np.random.default_rng(0)
    at = [rng.lognormal(size=shape) for shape in ((2, 4, 3), (2, 2), (3,), (4, 3))]

    def slopes(density):
        return jax.jit(
            jax.grad(
                lambda v, a, *anchor: density(GammaField((4, 3), a, (0, 1), *anchor), v).sum(),
                range(4),
            )
        )(*at)

    for ours, true in zip(slopes(GammaField.log_prob), slopes(GammaField.cell_terms), strict=True):
        np.testing.assert_allclose(ours, true, rtol=1e-4, atol=1e-4)


def test_the_gradient_of_robust_nmf_is_that_of_its_density():
    small, move = small_models.robust(), recipes.of(shaped).sampler.hamiltonian

    @jax.jit
    def both(key):
        scope = Scope.of(shaped, small.args, small.simulate(key)[0])
        true = jax.grad(lambda free: total(scope.at_unconstrained(free)[1]))
        return move.slope(scope), true(scope.unconstrained(move.sites))

    ours, true = both(KEY)
    for site in move.sites:
        np.testing.assert_allclose(ours[site], true[site], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("build", [small_models.gamma_field, small_models.robust])
def test_geweke_passes(build):
    small = build()
    assert geweke(small, replace(small.sampler, blocks=()), chains=1000, rounds=4) < Z_LIMIT


@pytest.mark.slow
def test_geweke_catches_a_density_without_its_jacobian(monkeypatch):
    monkeypatch.setattr(hmc, "_fine_terms", lambda scope, terms: scope.log_terms())
    small = small_models.robust()
    assert geweke(small, replace(small.sampler, blocks=()), chains=1000, rounds=4) > Z_LIMIT


@pytest.mark.slow
def test_the_truth_ranks_uniformly_after_a_warm_up():
    small = small_models.robust()
    counts = calibration.rank_counts(
        calibration.ranks(replace(small, sampler=replace(small.sampler, blocks=())), 3, 300)
    )
    assert np.abs(counts - 30).max() < Z_LIMIT * 30**0.5


def test_patches_are_small_and_lie_in_the_live_frames():
    cells, live = np.zeros((100, 64), np.float32), np.arange(100) < 60
    cells[60:] = 9
    assert patch_means(cells, live).tolist() == [0] * 24
    assert (patch_means(cells + (np.arange(100) < 10)[:, None], live) > 0).sum() == 4


@pytest.mark.slow
def test_four_chains_start_apart_and_run_on_until_they_converge(monkeypatch):
    monkeypatch.setattr(chains, "_MOST_STORED", 0)
    hazy, seen = tone(220, 1) + 0.2 * np.random.default_rng(0).normal(size=RATE), []
    result = pitch(hazy, RATE, chains=4)
    assert result.summary["diagnostics"]["converged"]
    assert result.summary["settings"]["until_converged"]
    assert (np.ptp(result.posterior.posterior["note_levels"].values, (0, 1)) > 0).sum() >= 12
    assert not pitch(hazy, RATE, chains=4, iterations=10).summary["settings"]["until_converged"]

    with watched(seen.append):
        short = fit(
            shaped, *small_models.robust().args, chains=4, iterations=8, until_converged=True
        )
    done, _, warmup, thinning = seen[-1]
    assert short.diagnostics["sweeps"] == done > 8
    assert thinning > 1
    assert len(short.traces["voice_share"][0]) == -(-(done - warmup) // thinning)
    assert [each.done for each in seen] == sorted({each.done for each in seen})
