"""The updates of both pitch models, against their log densities and exact enumeration."""

from dataclasses import replace
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from helpers import Z_LIMIT, largest_z, tone
from numpyro.infer import Trace_ELBO
from scipy import special, stats

from audiobayes.experiments.checks.edits import with_factor, with_law
from audiobayes.experiments.checks.small_models import DICTIONARY, sinusoid_frames
from audiobayes.inference import recipes, variational
from audiobayes.inference.check import conditional_errors
from audiobayes.inference.kernel import run_chains
from audiobayes.inference.plan import make_plan
from audiobayes.inference.scope import Scope
from audiobayes.inference.updates import Block
from audiobayes.jobs.pitch import peaks
from audiobayes.models import harmonic_sbl as models
from audiobayes.models.complex_parts import as_complex
from audiobayes.models.harmonic_peaks import harmonic_peaks as peak_model

KEY = jax.random.key(0)
RECIPE = recipes.of(models.clustered)


def state(frames=1):
    rng = np.random.default_rng(0)
    return (sinusoid_frames(rng.normal(0, 0.7, (frames, 8, 2))),), {
        "gamma": np.full(frames, 1.5),
        "alpha": rng.uniform(0.5, 2, (frames, 2)),
        "u": rng.normal(0, 0.7, (frames, 2, 3, 2)),
        "theta": np.ones((frames, 2, 3), np.int32),
    }


def test_each_update_is_the_full_conditional():
    errors = conditional_errors(models.clustered, RECIPE.sampler.blocks, *state(2))
    assert set(errors) == {"u", "theta", "alpha", "gamma"}
    assert max(errors.values()) < 1e-9


def test_the_toeplitz_moments_the_draws_and_the_density_of_the_guide_match_dense_algebra():
    args, values = state()
    m = np.random.default_rng(1).uniform(0.1, 0.9, (1, 2, 3))

    @jax.jit
    def computed(values):
        scope = Scope.of(models.clustered, args, values)
        shared = RECIPE.scheme.shared(scope, {})
        law = RECIPE.scheme.steps[0].factor(scope, shared)
        return shared, law.sample(KEY, (20_000,)), law.log_prob(values["u"])

    shared, draws, density = computed(values | {"theta": m})
    z = np.exp(2j * np.pi * np.outer(np.arange(8), DICTIONARY.bins) / DICTIONARY.size) / 8**0.5
    m, gamma, y = m.ravel(), 1.5, as_complex(np.asarray(args[0].y))[0]
    pairs = z.conj().T @ z * (np.outer(m, m) + np.diag(m * (1 - m)))
    covariance = np.linalg.inv(np.diag(np.repeat(values["alpha"], 3)) + gamma * pairs)
    mean = gamma * covariance @ (m * (z.conj().T @ y))
    second = covariance + np.outer(mean, mean.conj())
    misfit = np.vdot(y, y) - 2 * np.vdot(y, z @ (m * mean)) + np.trace(pairs @ second)
    np.testing.assert_allclose(as_complex(shared["loc"]).ravel(), mean, atol=1e-4)
    np.testing.assert_allclose(shared["power"].ravel(), second.diagonal().real, rtol=1e-3)
    assert shared["misfit"][0] == pytest.approx(misfit.real, rel=1e-3)
    np.testing.assert_allclose(
        np.cov(as_complex(np.asarray(draws)).reshape(-1, 6).T), covariance, atol=0.03
    )
    gap = as_complex(values["u"]).ravel() - mean
    exact = (
        -np.linalg.slogdet(np.pi * covariance)[1]
        - np.vdot(gap, np.linalg.solve(covariance, gap)).real
    )
    assert density[0] == pytest.approx(exact, abs=1e-2)


def assert_enumerated(model, sampler, args, values, site, choices, plan_says):
    """Each entry's chance of being on, with other sites fixed, against a sum over all states."""
    fixed = numpyro.handlers.condition(model, {s: v for s, v in values.items() if s != site})
    density = jax.jit(jax.vmap(lambda value: Scope.of(fixed, args, {site: value}).log_density()))
    chances = special.softmax(np.asarray(density(choices), float))
    exact = np.tensordot(chances, choices > 0, 1)
    sampler = replace(sampler, traced=lambda at: {"on": 1.0 * (at[site] > 0)})
    plan = make_plan(fixed, sampler, args, values={site: values[site]})
    assert {line.site: line.method for line in plan.lines}[site] == plan_says
    starts = {site: np.repeat(values[site][None], 24, axis=0)}
    last, traces = run_chains(plan, KEY, args, starts, 100, 500)
    means = np.asarray(traces["on"]).mean(1)
    assert ((exact > 0.05) & (exact < 0.95)).sum() >= 2
    assert (np.abs(means.mean(0) - exact) < Z_LIMIT * stats.sem(means) + 2e-3).all()
    return exact, last


def test_the_indicators_match_exact_enumeration():
    args, values = state()
    choices = np.array([*product((0, 1), repeat=6)], np.int32).reshape(-1, 1, 2, 3)
    assert_enumerated(models.clustered, RECIPE.sampler, args, values, "theta", choices, "Gibbs")


def test_the_jumps_alone_find_the_posterior_that_the_gibbs_steps_do():
    args, values = state()
    model = with_law(models.clustered, "alpha", lambda _: numpyro.distributions.Gamma(2.0, 2.0))
    model = numpyro.handlers.condition(model, {"gamma": values.pop("gamma")})
    starts = {site: np.repeat(each[None], 40, axis=0) for site, each in values.items()}

    def means(updates):
        def traced(at):
            return {"x": jnp.r_[at["theta"].ravel(), jnp.log(at["alpha"][0]), at["output"][0]]}

        sampler = replace(RECIPE.sampler, blocks=(Block(updates),), traced=traced)
        plan = make_plan(model, sampler, args, check=False)
        return np.asarray(run_chains(plan, KEY, args, starts, 30, 150)[1]["x"]).mean(1)

    *gibbs, jumps = RECIPE.sampler.blocks[0].updates
    assert largest_z(means(tuple(gibbs)), means((jumps,))) < Z_LIMIT


def test_the_clustering_prior_is_the_papers_table():
    counts = jnp.array([[1, 1e6], [0.1, 0.9], [0.1, 0.1], [0.9, 0.1]])
    theta = jnp.array([[1, 1, 1, 0, 1], [0, 1, 0, 0, 0]])
    expected = [[0.9, 0.9, 0.5, 0.1, 0.1], [0.1, 1e-6, 1, 1, 1]]
    np.testing.assert_allclose(np.exp(models.clustering(theta, counts)), expected, rtol=1e-4)


@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.slow
def test_sets_of_notes_match_exact_enumeration(edited):
    """Three rival candidates under noise. Only a correction can follow the added factor."""
    audio = tone(220, 0.2, (1, 2, 4)) + 0.5 * np.random.default_rng(3).normal(size=3200)
    found = peaks.levels_of(audio[None], 16000)
    data = peaks.find_peaks(found, found.top[5], 40, 90, 10)
    best = [np.abs(data.pitches[5] - hertz).argmin() for hertz in (220, 440, 880)]
    args = (
        type(data)(*(each[5:6] if each.ndim == 1 else each[5:6][..., best] for each in data[:-1])),
    )
    choices = np.array([*product(range(33), repeat=3)], np.int32)[:, None]
    model = (
        with_factor(peak_model, "state", lambda x: 1.5 * (x > 0).sum(1) ** 1.5)
        if edited
        else peak_model
    )
    values, sampler = {"state": np.zeros((1, 3), np.int32)}, recipes.of(peak_model).sampler
    exact, last = assert_enumerated(
        model, sampler, args, values, "state", choices, "MH" if edited else "Gibbs"
    )
    np.testing.assert_allclose(
        last.mean["output" if edited else "chance"].mean(0), exact, atol=0.025
    )


def test_the_factors_are_a_guide_for_svi():
    args, values = state()
    del values["theta"]
    recipe = recipes.of(models.unclustered)

    def loss(iterations):
        factors = variational.solve(
            recipe.scheme, args, recipe.start_factors(values, args[0]), iterations
        ).factors
        guide = variational.as_guide(factors, models.unclustered)
        return jax.jit(lambda: Trace_ELBO(2000).loss(KEY, {}, models.unclustered, guide, *args))()

    assert loss(30) < loss(1) - 0.5
