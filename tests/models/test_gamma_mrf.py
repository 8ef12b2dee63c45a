"""The Gamma-field models, and their updates against their own log densities."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import Z_LIMIT, largest_z
from numpyro.handlers import condition
from numpyro.infer import Predictive, Trace_ELBO
from numpyro.infer.util import log_density
from scipy import special, stats

from audiobayes.inference import recipes, variates, variational
from audiobayes.inference.check import conditional_errors
from audiobayes.inference.kernel import BlockKernel, run_chains
from audiobayes.inference.plan import make_plan, prototype
from audiobayes.inference.recipes import sources
from audiobayes.inference.scope import Scope
from audiobayes.models import gamma_mrf as models
from audiobayes.models.gamma_field import TIME, GammaField
from audiobayes.models.speech import Anchors, speech_in_noise

KEY = variates.fast_key(0)
#: All four differ, so that swapping two ends or two axes shows.
COUPLINGS = np.array([[1.0, 2.0], [1.5, 0.7]])
PAPER = [models.white_noise, models.chain_noise, models.tonal_percussive]
PROPER = [models.white_noise_proper, models.chain_noise_proper, models.tonal_percussive_proper]
ANCHORED = [models.anchored_white, models.anchored_stationary, models.anchored_varying]
WIDTHS = 1, 1, 2, 5, 8


def beliefs_for(bins):
    ones, ramp = np.ones(bins), np.linspace(0, 1, bins)
    return models.Beliefs(
        couplings=COUPLINGS,
        pull=2 + ramp,
        rest=ones,
        spectrum_coupling=1 + ramp[1:],
        spectrum_frames=3 * ones,
        spectrum_power=1 + ramp,
        level_coupling=np.array([[0.5], [1.0]]),
        bands=np.stack([1 - ramp, ramp]),
    )


def problem(model, frames=7, bins=5):
    """Arguments with an unobserved frame and bin, and a state with uneven couplings."""
    power = np.random.default_rng(0).gamma(0.5, 8, (frames, bins))
    live = np.arange(frames) != 2, np.arange(bins) != 3
    if model in PAPER + PROPER:
        args = (models.Spectrogram(power, *live, parts=1),)
    else:
        anchors = Anchors(*np.random.default_rng(1).lognormal(size=(2, frames, bins)))
        prior = anchors if model is speech_in_noise else beliefs_for(bins)
        args = models.Spectrogram(power, *live, parts=2, widths=WIDTHS), prior
    latent, parameters = jax.eval_shape(lambda: prototype(model, KEY, args))
    values = {name: np.full(site.shape, 0.8) for name, site in latent.items()}
    return args, values, {name: COUPLINGS[: len(site)] for name, site in parameters.items()}


def test_the_field_with_its_links_is_the_papers_edge_potential():
    def by_edges(v, z_time, z_freq):
        ratios = z_time / v[:-1], z_time / v[1:], z_freq / v[:, :-1], z_freq / v[:, 1:]
        edges = sum(a * (np.log(y) - y).sum() for a, y in zip(COUPLINGS.flat, ratios, strict=True))
        return edges - sum(np.log(each).sum() for each in (v, z_time, z_freq))

    def gap(seed):
        rng, shapes = np.random.default_rng(seed), {"v": (4, 3), "z_time": (3, 3), "z_freq": (4, 2)}
        state = {name: rng.lognormal(size=shape) for name, shape in shapes.items()}
        declared = log_density(models.gamma_mrf, (GammaField((4, 3), COUPLINGS),), {}, state)[0]
        return float(declared - by_edges(**state))

    assert gap(0) == pytest.approx(gap(1), abs=1e-3)


def test_a_pooled_bin_is_declared_as_the_mean_of_its_own():
    args, values, _ = problem(speech_in_noise)
    law = Scope.of(speech_in_noise, args, values).prior("power")
    means = np.random.default_rng(0).exponential(4 * 0.8, (4000, WIDTHS[-1])).mean(1)
    declared = stats.gamma(law.concentration[0, -1], scale=1 / law.rate[0, -1])
    assert stats.kstest(means, declared.cdf).pvalue > 1e-3


def test_a_chain_steps_as_its_density_and_the_theory_say():
    a1, a2 = 3.0, 4.0
    v = Predictive(models.gamma_chain, num_samples=5000, parallel=True)(KEY, (a1, a2), 5)["v"]
    # v2/v1 is a scaled ratio of two Gamma variables.
    ratio = stats.betaprime(a1, a2, scale=a2 / a1)
    steps = np.asarray(v[:, 1:] / v[:, :-1]).ravel()
    assert stats.kstest(steps, ratio.cdf).pvalue > 1e-3
    drift = special.digamma(a1) - special.digamma(a2) + np.log(a2 / a1)
    assert np.log(steps).mean() == pytest.approx(drift, abs=0.025)
    one = np.asarray(v[0, :, 0], float)
    expected = (ratio.logpdf(one[1:] / one[:-1]) - np.log(one[:-1])).sum()
    chain = GammaField((5, 1), [a1, a2], axes=(TIME,))
    assert chain.log_prob(v[0]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("model", [*PAPER, *PROPER[1:], *ANCHORED, speech_in_noise])
def test_each_exact_update_is_the_full_conditional(model):
    args, values, parameters = problem(model)
    errors = conditional_errors(model, recipes.of(model).sampler.blocks, args, values | parameters)
    assert set(errors) == {"v", "music", "r", "background"} & set(values)
    assert max(errors.values()) < 1e-10


@pytest.mark.parametrize("site", ["log_spectrum", "log_level"])
def test_a_chain_proposal_steps_along_the_gradient_of_the_log_density(site, monkeypatch):
    monkeypatch.setattr(sources, "_FAR", np.inf)
    model = models.anchored_varying
    args, values, _ = problem(model)
    rng = np.random.default_rng(1)
    values = {name: each * rng.lognormal(size=each.shape) for name, each in values.items()}
    (update,) = (u for u in recipes.of(model).sampler.blocks[0].updates if u.site == site)

    @jax.jit
    def both(values):
        proposal = update.proposal(Scope.of(model, args, values), {"step": 1.0})
        own = jax.grad(lambda x: proposal.log_prob(x).sum())(values[site])
        return own, jax.grad(lambda v: Scope.of(model, args, v).log_density())(values)[site]

    np.testing.assert_allclose(*both(values), atol=1e-4)


def test_the_spectrum_comes_down_from_a_start_that_is_far_too_high():
    power = np.random.default_rng(0).exponential(size=(200, 60))
    args = models.Spectrogram.of(power), beliefs_for(60)
    model = condition(models.anchored_stationary, {"v": np.full(power.shape, 1e-3)})
    plan = make_plan(
        model,
        replace(recipes.of(models.anchored_stationary).sampler, hamiltonian=None),
        args,
        check=False,
    )
    state = run_chains(plan, KEY, args, {"log_spectrum": np.full((1, 60), np.log(10))}, 0, 60)[0]
    assert abs(state.values["log_spectrum"].mean()) < 0.1


@pytest.mark.parametrize(
    ("model", "penalty"),
    [(model, 0.0) for model in (*PAPER, speech_in_noise)] + [(model, 0.25) for model in ANCHORED],
)
def test_vb_never_falls_and_ends_at_the_objectives_peak(model, penalty):
    with jax.enable_x64():
        args, values, _ = problem(model)
        args = (args[0], args[1]._replace(penalty=penalty)) if penalty else args
        scheme = recipes.of(model).scheme
        fit = variational.solve(scheme, args, recipes.of(model).start_factors(values, args[0]), 300)
        climb = np.diff(fit.curves.objective)
        assert len(climb) == 299
        assert climb.min() > -1e-9
        assert climb.sum() > 0.1
        # The paper's posteriors are improper, so only the anchored ones have a peak to reach.
        if model not in PAPER:

            def objective(centres):
                return scheme.objective(Scope.of(model, args, centres), fit.factors)

            slopes = jax.jit(jax.grad(objective))(fit.centres)
            assert max(np.abs(slope).max() for slope in slopes.values()) < 1e-6


def test_the_factors_are_a_guide_that_numpyro_scores_above_a_shifted_one():
    model = models.anchored_varying
    args, values, _ = problem(model)
    factors = variational.solve(
        recipes.of(model).scheme, args, recipes.of(model).start_factors(values, args[0]), 50
    )[0]

    @jax.jit
    def loss(shift):
        field = dist.InverseGamma(factors["v"].concentration, shift * factors["v"].rate)
        guide = variational.as_guide(factors | {"v": field})
        return Trace_ELBO(num_particles=500).loss(KEY, {}, model, guide, *args)

    assert loss(1.0) < min(loss(0.6), loss(1.6))


def prior_draws(rng, count, beliefs):
    """Exact draws from `anchored_varying` on 2 × 3 cells: anchors, thinned by pair potentials."""

    def thinned(shape, rate, size, pairs):
        value = rate / rng.gamma(shape, size=(60 * count, *size))
        log_odds = 0
        for axis, a1, a2 in pairs:
            ratio = np.exp(np.diff(np.log(value), axis=axis))
            term = a1 * np.log(ratio) - (a1 + a2) * np.log((a1 * ratio + a2) / (a1 + a2))
            log_odds += term.reshape(len(value), -1).sum(1)
        kept = value[np.log(rng.random(len(value))) < log_odds]
        assert len(kept) >= count
        return kept[:count]

    pull, frames = beliefs.pull, beliefs.spectrum_frames
    smooth, steady = beliefs.spectrum_coupling, beliefs.level_coupling
    lattice = [(1, *COUPLINGS[0]), (2, *COUPLINGS[1])]
    spectrum = thinned(frames, frames * beliefs.spectrum_power, (3,), [(1, smooth, smooth)])
    return {
        "v": thinned(pull, pull * beliefs.rest, (2, 3), lattice),
        "log_spectrum": np.log(spectrum),
        "log_level": np.log(thinned(1.0, 1.0, (2, 2), [(2, steady, steady)])),
    }


@pytest.mark.slow
def test_geweke_passes_and_catches_a_planted_bug():
    """Alternating fresh data with a sweep must leave the prior as it is."""
    chains, beliefs = 20_000, beliefs_for(3)
    blank = models.Spectrogram(np.ones((2, 3)), np.ones(2, bool), np.arange(3) != 1, parts=2)

    def model(data, bug):
        models.anchored_varying(data, beliefs)

    stock = recipes.of(models.anchored_varying).sampler
    (update,) = stock.blocks[1].updates

    def planted(scope, auxiliary):
        law = update.proposal(scope, auxiliary)
        return dist.InverseGamma(law.concentration + scope.args[1], law.rate)

    block = replace(stock.blocks[1], updates=(replace(update, proposal=planted),))
    sweep = replace(stock, blocks=(stock.blocks[0], block), hamiltonian=None)
    kernel = BlockKernel(make_plan(model, sweep, (blank, 0.0), check=False))

    @jax.jit
    @partial(jax.vmap, in_axes=(0, 0, None))
    def wander(key, start, bug):
        def step(state, key):
            scope = Scope.of(model, (blank, bug), state.values)
            power = (scope["v"] + scope["r"]) * jax.random.exponential(key, (2, 3))
            return kernel.sample(state, (replace(blank, power=power), bug), {}), None

        keys = jax.random.split(key, 31)
        state = jax.lax.scan(step, kernel.init(keys[0], 0, start, (blank, bug), {}), keys[1:])[0]
        return state.values, state.acceptance

    def features(values):
        logs = [np.log(values["v"]), values["log_spectrum"], values["log_level"]]
        flat = np.concatenate([np.reshape(each, (chains, -1)) for each in logs], axis=1)
        return np.concatenate([flat, flat**2, flat[:, 1:] * flat[:, :-1]], axis=1)

    rng, keys = np.random.default_rng(0), jax.random.split(KEY, chains)
    start, fresh = (prior_draws(rng, chains, beliefs) for _ in range(2))
    values, acceptance = wander(keys, start, 0.0)
    assert min(each.mean() for each in acceptance.values()) > 0.3
    assert largest_z(features(values), features(fresh)) < Z_LIMIT
    assert largest_z(features(wander(keys, start, 0.15)[0]), features(fresh)) > 2 * Z_LIMIT
