"""Robust NMF's updates, bound and sampler, against the declared models."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import Z_LIMIT, largest_z
from scipy import special, stats

from audiobayes.inference import recipes, variates, variational
from audiobayes.inference.check import conditional_errors
from audiobayes.inference.kernel import BlockKernel
from audiobayes.inference.plan import make_plan, prototype
from audiobayes.inference.scope import Scope
from audiobayes.models import robust_nmf as models

KEY = variates.fast_key(0)


def problem(model, microphones):
    """Whole counts on 4 bins and 5 frames, some of them unobserved."""
    rng = np.random.default_rng(0)
    frames, bins = np.ones((microphones, 5)), np.array([1.0, 1, 0, 1])
    frames[0, 1] = 0
    counts = rng.poisson(3, (microphones, 4, 5)) * frames[:, None] * bins[:, None]
    tokens = np.r_[np.repeat(np.arange(counts.size), counts.astype(int).ravel()), -1, -1]
    args = (models.Magnitudes(counts, rng.uniform(0.5, 2, (microphones, 4)), frames, bins, tokens),)
    if model is models.shaped:
        args += tuple(rng.uniform(0.5, 2, (2, 4)))
    sites = jax.eval_shape(lambda: prototype(model, KEY, args))[0]
    return args, {name: rng.uniform(0.3, 1, site.shape) for name, site in sites.items()}


@pytest.mark.parametrize(
    ("model", "microphones", "sites"),
    [(models.published, 1, {"w", "h", "s", "beta"}), (models.shaped, 3, {"w", "h", "s", "g"})],
)
def test_each_update_is_the_full_conditional(model, microphones, sites):
    errors = conditional_errors(
        model, recipes.of(model).sampler.blocks, *problem(model, microphones)
    )
    assert set(errors) == sites
    assert max(errors.values()) < 1e-10


@pytest.mark.parametrize(
    ("model", "microphones"),
    [(models.published, 3), (models.published_proper, 1), (models.shaped, 3)],
)
def test_the_elbo_never_falls_and_agrees_with_numpyros_density(model, microphones):
    with jax.enable_x64():
        args, start = problem(model, microphones)
        fit = variational.solve(
            recipes.of(model).scheme, args, recipes.of(model).start_factors(start, args[0]), 100
        )
        climb = np.diff(fit.curves.objective)
        assert climb.min() > -1e-9
        assert climb.sum() > 1

        rng, counts = np.random.default_rng(0), args[0].counts
        factors = {
            s: (np.asarray(q.concentration), np.asarray(q.rate)) for s, q in fit.factors.items()
        }
        draws = {s: rng.gamma(a, 1 / b, (20_000, *a.shape)) for s, (a, b) in factors.items()}
        geometric = {site: np.exp(special.digamma(a)) / b for site, (a, b) in factors.items()}

        def counts_log_rate(values):
            scope = Scope.of(model, args, values)
            return (counts * jnp.log(scope["noise"] + scope["voice"])).sum()

        def jensen_term(values):
            """One draw's log p - log q, with C log D in place of C log rate."""
            guide = Scope.of(variational.as_guide(fit.factors), args, values)
            ratio = Scope.of(model, args, values).log_density() - guide.log_density()
            return ratio - counts_log_rate(values) + counts_log_rate(geometric)

        terms = np.asarray(jax.jit(jax.vmap(jensen_term))(draws))
        assert stats.sem(terms) < 0.2
        assert fit.curves.objective[-1] == pytest.approx(
            terms.mean(), abs=Z_LIMIT * stats.sem(terms)
        )


@pytest.mark.slow
def test_geweke_passes_and_catches_a_planted_bug():
    """Alternating fresh data with a sweep must leave the prior as it is."""
    chains, room, shape = 6000, 64, (2, 2, 2)
    reach = np.array([[1, 0.5], [0.7, 1.2]])
    noise_counts = np.ones(2)
    voice_mean = np.array([1, 0.5])
    blank = models.Magnitudes(
        np.zeros(shape), reach, np.ones((2, 2)), np.ones(2), np.full(room, -1)
    )

    def model(data, bug):
        models.shaped(data, noise_counts, voice_mean)

    stock = recipes.of(models.shaped).sampler
    *others, voice = stock.blocks[0].updates

    def planted(scope, auxiliary):
        law = voice.proposal(scope, auxiliary)
        return dist.Gamma(law.concentration, law.rate * scope.args[1])

    block = replace(stock.blocks[0], updates=(*others, replace(voice, proposal=planted)))
    kernel = BlockKernel(
        make_plan(
            model, replace(stock, blocks=(block,), hamiltonian=None), (blank, 1.0), check=False
        )
    )

    @jax.jit
    @partial(jax.vmap, in_axes=(0, 0, 0, None))
    def sweep(key, values, data, bug):
        return kernel.sample(kernel.init(key, 0, values, (data, bug), {}), (data, bug), {}).values

    rng = np.random.default_rng(0)

    def prior():
        return {
            "w": rng.gamma(1, 1 / 8, (chains, 2, 2, 8)),
            "h": rng.gamma(4, 1 / 4, (chains, 2, 8, 2)),
            "g": rng.gamma(50, 1 / 50, (chains, 2, 2)),
            "s": rng.gamma(0.7, voice_mean[:, None] / 0.7, (chains, 2, 2)),
        }

    def wander(bug):
        values = jax.tree.map(np.float32, prior())
        for keys in jax.random.split(KEY, (10, chains)):
            w, h, g, s = (np.asarray(values[site]) for site in "whgs")
            counts = rng.poisson(w @ h + reach[:, :, None] * g[:, :, None] * s[:, None])
            ends = counts.reshape(chains, -1).cumsum(1)
            assert ends.max() <= room
            tokens = (np.arange(room)[:, None] >= ends[:, None]).sum(2)
            data = jax.tree.map(lambda x: np.broadcast_to(x, (chains, *x.shape)), blank)
            data = data._replace(counts=counts * 1.0, tokens=np.where(tokens < 8, tokens, -1))
            values = sweep(keys, values, data, bug)
        return values

    def features(values):
        w, h, g, s = (np.asarray(values[site]) for site in "whgs")
        flat = [np.log(x).reshape(chains, -1) for x in (w[..., 0], h[:, :, 0], g, s, w @ h)]
        return np.concatenate([*flat, *(x**2 for x in flat)], axis=1)

    assert largest_z(features(wander(1.0)), features(prior())) < Z_LIMIT
    assert largest_z(features(wander(1.1)), features(prior())) > 2 * Z_LIMIT
