import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from audiobayes.inference import variates
from audiobayes.inference.conditionals.chain_normal import ChainNormal

DRAWS = 400_000
KEY = variates.fast_key(0)


def assert_uniform(probabilities):
    """A KS test, which is blind to the tails, and a count of each outer 0.01%."""
    assert np.isfinite(probabilities).all()
    assert stats.kstest(probabilities, "uniform").pvalue > 1e-4
    least, most = stats.binom.interval(1 - 1e-5, len(probabilities), 1e-4)
    assert least <= (probabilities < 1e-4).sum() <= most
    assert least <= (probabilities > 1 - 1e-4).sum() <= most


def gamma_cdf_of_logs(shape, logs):
    logs = np.asarray(logs, float)
    near_zero = np.exp(np.minimum(shape * logs - special.gammaln(shape + 1), 0))
    return np.where(logs < -50, near_zero, special.gammainc(shape, np.exp(logs)))


@pytest.mark.parametrize("shape", [0.001, 0.05, 0.5, 0.999, 1.0, 6.1, 300.0, 1e5])
def test_gamma_follows_its_cdf(shape):
    assert_uniform(gamma_cdf_of_logs(shape, variates.log_gamma(KEY, np.full(DRAWS, shape))))


def test_gamma_in_small_arrays_follows_its_cdf():
    keys = jax.random.split(KEY, DRAWS // 4)
    logs = jax.vmap(lambda key: variates.log_gamma(key, jnp.ones(4)))(keys)
    assert_uniform(gamma_cdf_of_logs(1.0, logs.ravel()))


def test_a_broken_shape_gives_nan_and_does_not_hang():
    shapes = np.resize([np.nan, 2.0], DRAWS)
    np.testing.assert_array_equal(np.isnan(variates.log_gamma(KEY, shapes)), np.isnan(shapes))


def test_draw_gives_each_law_its_own_parameters():
    ones = np.ones(DRAWS)
    laws = {"b": dist.Gamma(0.7, 3 * ones), "a": dist.InverseGamma(4.0, 2 * ones)}
    drawn = jax.jit(variates.draw)(KEY, laws | {"c": dist.Normal(5 * ones)})
    assert_uniform(stats.gamma(0.7, scale=1 / 3).cdf(drawn["b"]))
    assert_uniform(stats.invgamma(4.0, scale=2).cdf(drawn["a"]))
    assert_uniform(stats.norm(5).cdf(drawn["c"]))


@pytest.mark.parametrize("shape", [0.3, 1.0, 6.1])
@pytest.mark.parametrize(
    ("family", "truth"),
    [
        (dist.Gamma, lambda shape: stats.gamma(shape, scale=1 / 3)),
        (dist.InverseGamma, lambda shape: stats.invgamma(shape, scale=3)),
    ],
)
def test_a_move_keeps_its_law_and_nearly_always_moves(family, truth, shape):
    before = truth(shape).rvs(DRAWS, random_state=1).astype(np.float32)
    after = jax.jit(variates.move)(KEY, family(shape, np.full(DRAWS, 3.0)), before)
    assert_uniform(truth(shape).cdf(after))
    assert np.mean(after != before) > 0.94


@pytest.mark.parametrize("cut", [-30.0, -2.0, 0.0, 2.9, 3.1, 6.0, 15.0, 1000.0])
def test_the_excess_of_a_truncated_normal_follows_its_cdf(cut):
    uniforms = variates.open_uniforms(KEY, (2, DRAWS))
    drawn = np.asarray(jax.jit(variates.normal_excess)(*uniforms, cut), float)
    assert np.isnan(drawn).mean() < 0.045
    drawn = drawn[~np.isnan(drawn)]
    assert_uniform(np.exp(special.log_ndtr(-cut - drawn) - special.log_ndtr(-cut)))


def dense_precision(curvature, weights):
    differences = np.diff(np.eye(len(curvature)), axis=0)
    return np.diag(curvature) + differences.T @ np.diag(weights) @ differences


def test_chain_normal_is_the_dense_normal():
    loc, curvature, weights = np.random.default_rng(0).uniform(0.2, 3, (3, 6))
    law = ChainNormal(*map(jnp.asarray, (loc, curvature, weights[1:])))
    covariance = np.linalg.inv(dense_precision(curvature, weights[1:]))
    drawn = law.sample(KEY, (DRAWS,))
    np.testing.assert_allclose(np.cov(drawn.T), covariance, atol=0.005)
    np.testing.assert_allclose(drawn.mean(0), loc, atol=0.005)
    truth = stats.multivariate_normal(loc, covariance).logpdf(drawn[:9])
    np.testing.assert_allclose(law.log_prob(drawn[:9]), truth, rtol=1e-5)


def test_chain_normal_solves_a_stiff_chain_in_float32():
    curvature, weights = np.full(500, 0.01), np.full(499, 1e6)
    gradient = np.random.default_rng(0).normal(size=500)
    law = ChainNormal(jnp.zeros(500), jnp.asarray(curvature), jnp.asarray(weights))
    truth = np.linalg.solve(dense_precision(curvature, weights), gradient)
    np.testing.assert_allclose(law.solve(jnp.asarray(gradient)), truth, rtol=1e-3)
