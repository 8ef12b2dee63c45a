"""The engine on a model whose posterior is known: Poisson counts with Gamma rates."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import compilations
from numpyro.infer import MCMC
from scipy import stats

from audiobayes.inference.check import conditional_errors
from audiobayes.inference.kernel import BlockKernel, run_chains
from audiobayes.inference.plan import make_plan
from audiobayes.inference.updates import Block, Learner, Sampler, Update

COUNTS = jnp.array([1.0, 7.0])
KEY = jax.random.key(0)


def model_with(prior):
    def model(counts):
        numpyro.param("clock", 0.0)
        rate = numpyro.sample("rate", prior.expand([2]))
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)

    return model


def conjugate(scope, auxiliary):
    prior = scope.prior("rate")
    return dist.Gamma(prior.concentration + scope["counts"], prior.rate + 1)


def sampler_of(proposal, exact=True):
    def kept(scope):
        return {"rate": scope["rate"]}

    return Sampler((Block((Update("rate", proposal, exact),)),), traced=kept, averaged=kept)


MODEL, SAMPLER = model_with(dist.Gamma(3.0, 2.0)), sampler_of(conjugate)
POSTERIOR = stats.gamma(3 + np.asarray(COUNTS), scale=1 / 3)


def methods(plan):
    return {line.site: line.method for line in plan.lines}


def run(plan, chains=64, counts=COUNTS):
    return run_chains(plan, KEY, (counts,), {"rate": jnp.full((chains, 2), 5.0)}, 100, 400)


def assert_moments(draws, mean, variance):
    """Judged by the spread between the chains, which are independent."""
    draws = np.asarray(draws)
    for found, truth in (draws.mean(1), mean), (((draws - mean) ** 2).mean(1), variance):
        assert (np.abs(found.mean(0) - truth) < 4.5 * stats.sem(found)).all()


def test_chains_find_the_posterior_and_their_running_moments_are_those_of_the_kept_draws():
    plan = make_plan(MODEL, SAMPLER, (COUNTS,))
    assert methods(plan) == {"rate": "Gibbs", "clock": "frozen"}
    chains = run(plan)
    draws = np.asarray(chains.traces["rate"], float)
    assert draws.shape == (64, 400, 2)
    assert_moments(draws, POSTERIOR.mean(), POSTERIOR.var())
    np.testing.assert_allclose(chains.mean["rate"], draws.mean((0, 1)), rtol=1e-4)
    np.testing.assert_allclose(chains.variance["rate"], draws.var((0, 1)), rtol=1e-4)
    other = jnp.array([4.0, 0.0])
    with compilations() as seen:
        run(make_plan(MODEL, SAMPLER, (other,), check=False), counts=other)
    assert not seen


def test_a_lopsided_proposal_is_corrected():
    def drifting(scope, auxiliary):
        return dist.LogNormal(jnp.log(scope["rate"]) + 0.2, 0.5)

    chains = run(make_plan(MODEL, sampler_of(drifting, exact=False), (COUNTS,)))
    assert_moments(chains.traces["rate"], POSTERIOR.mean(), POSTERIOR.var())
    moved = np.diff(chains.traces["rate"][..., 0]) != 0
    assert chains.acceptance["rate"] == pytest.approx(moved.mean(), abs=0.005)


def test_an_edit_that_breaks_an_update_is_noticed_and_corrected():
    def tilted(counts):
        with numpyro.handlers.trace() as trace:
            MODEL(counts)
        numpyro.factor("tilt", -0.5 * trace["rate"]["value"])

    plan = make_plan(tilted, SAMPLER, (COUNTS,))
    assert methods(plan)["rate"] == "NUTS"
    truth = stats.gamma(3 + np.asarray(COUNTS), scale=1 / 3.5)
    assert_moments(run(plan).traces["rate"], truth.mean(), truth.var())


@pytest.mark.parametrize(
    "wrong",
    [
        lambda scope, _: dist.Gamma(3.01 + scope["counts"], 3.0),
        lambda scope, _: dist.Gamma(3 + scope["counts"], 2.0),
        lambda scope, _: dist.Gamma(3 + scope["counts"], 3 + 0.1 * scope["rate"]),
    ],
)
def test_the_check_tells_wrong_updates_from_right(wrong):
    state = (COUNTS,), {"rate": jnp.ones(2)}
    assert conditional_errors(MODEL, SAMPLER.blocks, *state)["rate"] < 1e-12
    assert conditional_errors(MODEL, sampler_of(wrong).blocks, *state)["rate"] > 1e-4


def test_a_conditioned_site_is_frozen_and_an_uncovered_one_goes_to_nuts():
    fixed = numpyro.handlers.condition(MODEL, {"rate": jnp.ones(2)})
    plan = make_plan(fixed, SAMPLER, (COUNTS,))
    assert methods(plan)["rate"] == "frozen"
    assert not plan.sampler.blocks
    assert methods(make_plan(MODEL, Sampler(()), (COUNTS,)))["rate"] == "NUTS"


@pytest.mark.parametrize("chain_method", ["vectorized", "sequential"])
def test_the_kernel_runs_under_plain_mcmc_and_learns_on_schedule(chain_method):
    tick = Learner("clock", lambda key, scope, sweep: scope["clock"] + 1, "counting", every=5)
    plan = make_plan(MODEL, replace(SAMPLER, learners=(tick,)), (COUNTS,), check=False)
    settings = {"num_chains": 2, "chain_method": chain_method, "progress_bar": False}
    mcmc = MCMC(BlockKernel(plan), num_warmup=4, num_samples=2000, **settings)
    mcmc.run(KEY, COUNTS)
    draws = mcmc.get_samples(group_by_chain=True)["rate"]
    assert not np.array_equal(*draws)
    np.testing.assert_allclose(draws.mean((0, 1)), POSTERIOR.mean(), rtol=0.04)
    np.testing.assert_array_equal(mcmc.last_state.values["clock"], [400, 400])
