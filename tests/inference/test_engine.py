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
from audiobayes.inference.updates import Block, Conditional, Learner, Sampler, Update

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
    last, traces = run(plan)
    draws = np.asarray(traces["rate"], float)
    assert draws.shape == (64, 400, 2)
    assert_moments(draws, POSTERIOR.mean(), POSTERIOR.var())
    np.testing.assert_allclose(last.mean["rate"], draws.mean(1), rtol=1e-4)
    np.testing.assert_allclose(last.variance["rate"], draws.var(1), rtol=1e-4)
    other = jnp.array([4.0, 0.0])
    with compilations() as seen:
        run(make_plan(MODEL, SAMPLER, (other,), check=False), counts=other)
    assert not seen


def test_a_lopsided_proposal_is_corrected():
    def drifting(scope, auxiliary):
        return dist.LogNormal(jnp.log(scope["rate"]) + 0.2, 0.5)

    last, traces = run(make_plan(MODEL, sampler_of(drifting, exact=False), (COUNTS,)))
    assert_moments(traces["rate"], POSTERIOR.mean(), POSTERIOR.var())
    moved = np.diff(traces["rate"][..., 0]) != 0
    assert last.acceptance["rate"].mean() == pytest.approx(moved.mean(), abs=0.005)


def test_an_edit_that_breaks_an_update_is_noticed_and_corrected():
    def tilted(counts):
        with numpyro.handlers.trace() as trace:
            MODEL(counts)
        numpyro.factor("tilt", -0.5 * trace["rate"]["value"])

    plan = make_plan(tilted, SAMPLER, (COUNTS,))
    assert methods(plan)["rate"] == "NUTS"
    truth = stats.gamma(3 + np.asarray(COUNTS), scale=1 / 3.5)
    assert_moments(run(plan)[1]["rate"], truth.mean(), truth.var())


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


def test_every_update_of_a_site_runs_and_a_wrong_one_is_noticed_wherever_it_stands():
    def stuck(scope, auxiliary):  # always rejected, so the site moves only by its other update
        return dist.Normal(scope["rate"] + 1e3, 1.0)

    def wrong(scope, auxiliary):
        return dist.Gamma(3 + scope["counts"], 2.0)

    def plan_of(*updates):
        return make_plan(MODEL, replace(SAMPLER, blocks=(Block(updates),)), (COUNTS,))

    right = Update("rate", conjugate)
    plan = plan_of(right, Update("rate", stuck, exact=False))
    assert [update.proposal for update in plan.sampler.blocks[0].updates] == [conjugate, stuck]
    last, traces = run(plan)
    assert_moments(traces["rate"], POSTERIOR.mean(), POSTERIOR.var())
    assert not last.acceptance["rate"].any()
    for updates in (right, Update("rate", wrong)), (Update("rate", wrong), right):
        plan = plan_of(*updates)
        assert (methods(plan)["rate"], plan.sampler.blocks[0].updates) == ("NUTS", (right,))


def pair(total):
    a, b = (numpyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab")
    numpyro.sample("total", dist.Normal(a + b, 0.1), obs=total)


class Ridge(Conditional):
    """The exact posterior of `pair`, along whose ridge one site at a time hardly moves."""

    def __init__(self, total, precision=100.0):
        covariance = jnp.linalg.inv(jnp.eye(2) + precision)
        self.joint = dist.MultivariateNormal(covariance.sum(1) * precision * total, covariance)
        super().__init__()

    def log_prob(self, value):
        return self.joint.log_prob(jnp.stack([value["a"], value["b"]]))

    def move(self, key, current):
        return dict(zip("ab", self.joint.sample(key), strict=True))


def near(scope, auxiliary):
    return {name: dist.Normal(scope[name] + 0.02, 0.2) for name in "ab"}


@pytest.mark.parametrize(
    ("update", "method"),
    [
        (Update(("a", "b"), lambda scope, _: Ridge(scope["total"])), "Gibbs"),
        (Update(("a", "b"), lambda scope, _: Ridge(scope["total"], 90.0)), "NUTS"),
        (Update(("a", "b"), near, exact=False), "MH"),
    ],
)
def test_an_update_may_move_several_sites(update, method):
    args = (jnp.array(2.0),)
    plan = make_plan(pair, Sampler((Block((update,)),), traced=lambda scope: scope.values), args)
    assert methods(plan) == {"a": method, "b": method}
    traces = run_chains(plan, KEY, args, dict.fromkeys("ab", jnp.ones(64)), 1000, 1000)[1]
    assert_moments(traces["a"], 200 / 201, 101 / 201)
    assert_moments(traces["a"] + traces["b"], 400 / 201, 2 / 201)


def test_a_joint_update_is_dropped_if_one_of_its_sites_is_fixed():
    sampler = Sampler((Block((Update(("a", "b"), near, exact=False),)),))
    plan = make_plan(numpyro.handlers.condition(pair, {"a": 1.0}), sampler, (jnp.array(2.0),))
    assert methods(plan) == {"a": "frozen", "b": "NUTS"}


@pytest.mark.parametrize(
    ("broken", "words"),
    [
        (lambda scope, _: scope["cuonts"], "KeyError: 'cuonts'"),
        (lambda scope, _: 1 / 0, "ZeroDivisionError: division by zero"),
        (lambda scope, _: dist.Gamma(1.0, 1.0), "the shape (), not (2,)"),
    ],
)
def test_an_update_that_raises_shows_its_exception(broken, words):
    line = make_plan(MODEL, sampler_of(broken), (COUNTS,)).lines[1]
    assert line.method == "NUTS"
    assert words in line.reason
    assert "disagrees" not in line.reason
