"""The updates of both spatial models, against their log densities."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from helpers import Z_LIMIT, geweke

from audiobayes.experiments import small_models
from audiobayes.inference import spatial_nmf, spatial_sources, variational
from audiobayes.inference.check import conditional_errors, slope_errors
from audiobayes.inference.plan import site_shapes
from audiobayes.inference.scope import Scope
from audiobayes.models import spatial_nmf as models
from audiobayes.models.complex_parts import (
    adjoint,
    decorrelated,
    pack,
    packed_products,
    unpack,
)
from audiobayes.separating.published import paper_setup

RNG = np.random.default_rng(0)


def complex_noise(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


def test_packing_keeps_traces_and_the_planewise_factorisation_is_a_gaussian_density():
    x, root, spectra = complex_noise(2, 3, 5), complex_noise(4, 2, 3, 3), RNG.random((4, 2, 5))
    covariances = root @ adjoint(root)
    np.testing.assert_allclose(unpack(pack(covariances)), covariances)
    forms = np.einsum("fit,fij,fjt->ft", x.conj(), covariances[0], x).real
    np.testing.assert_allclose(
        (pack(covariances[0])[:, None] @ packed_products(x.real, x.imag))[:, 0], forms
    )
    power, variance = jax.jit(decorrelated)(
        covariances, spectra, np.stack([x.real, x.imag], 1), 0.1
    )
    whole = np.einsum("nfij,nft->ftij", covariances, spectra) + 0.1 * np.eye(3)
    np.testing.assert_allclose(np.log(variance).sum(1), np.linalg.slogdet(whole)[1], rtol=1e-4)
    forms = np.einsum("fit,ftij,fjt->ft", x.conj(), np.linalg.inv(whole), x).real
    np.testing.assert_allclose((power / variance).sum(1), forms, rtol=1e-4)


@pytest.mark.parametrize("sources", [2, 3])
def test_the_defaults_steps_have_its_slope_and_climb_and_the_images_add_up(sources):
    recipe, args = spatial_sources.recipe(sources > 2), small_models.array_spectra(sources)
    scheme = recipe.scheme
    values = {
        s: RNG.uniform(0.1, 1, k.shape) for s, k in site_shapes(scheme.model, args)[0].items()
    }
    errors = slope_errors(scheme.model, scheme.steps, args, values)
    assert set(errors) == set(values)
    assert max(errors.values()) < 1e-10
    fit = variational.fit(scheme, args, recipe.start_factors(values), 15)
    assert np.diff(fit.curves.objective).min() > 0
    images = jax.jit(lambda v: recipe.sampler.averaged(Scope.of(scheme.model, args, v)))(
        fit.centres
    )
    np.testing.assert_allclose(images["images"].sum(0), args[0].x, atol=0.05)


def paper_problem(penalty):
    model = partial(models.published, components=3, lags=2, penalty=penalty)
    waves = np.exp(1j * RNG.uniform(0, 6, (6, 3, 5)))
    return paper_setup(model, complex_noise(6, 3, 9), waves, 10, RNG, components=3, lags=2)


def test_the_papers_cost_is_minus_the_log_density_and_its_updates_never_raise_it():
    setup = paper_problem(0.5)
    scheme, data = setup.recipe.scheme, setup.args[0]

    def cost(values):
        b, g, z, kernels = (np.asarray(values[site], float) for site in "bgzW")
        shifted = np.stack([g, np.pad(g, ((0, 0), (1, 0)))[:, :-1]], axis=1)
        fitted = np.einsum("foij,ko,fkl,klt->ftij", unpack(kernels), z, b, shifted)
        return (
            np.abs(unpack(data.x.swapaxes(1, 2)) - fitted)[:, :9] ** 2
        ).sum() + 2 * 0.5 * b.sum()

    steps = replace(scheme, steps=spatial_nmf.MULTIPLICATIVE)
    fit = variational.fit(steps, setup.args, setup.recipe.start_factors(setup.start), 40)
    assert np.diff(fit.curves.objective).min() > 0
    first = jax.jit(lambda v: Scope.of(scheme.model, setup.args, v).log_density())(setup.start)
    assert fit.curves.objective[-1] - first == pytest.approx(
        cost(setup.start) - cost(fit.centres), rel=1e-3
    )
    assert max(slope_errors(scheme.model, scheme.steps, setup.args, setup.start).values()) < 1e-10

    whole = variational.fit(scheme, setup.args, setup.recipe.start_factors(setup.start), 50).centres
    kernels = unpack(np.asarray(whole["W"]))
    np.testing.assert_allclose(np.linalg.norm(kernels, axis=(2, 3)), 1, rtol=1e-4)
    np.testing.assert_allclose(kernels, np.abs(kernels) * unpack(data.plane_waves), atol=1e-5)
    assert np.abs(whole["W"] - setup.start["W"]).max() > 0.05
    np.testing.assert_allclose(np.linalg.norm(whole["z"], axis=1), 1, atol=0.05)


def test_the_samplers_updates_are_the_conditionals_and_geweke_passes():
    small = small_models.spatial()
    values = jax.jit(small.simulate)(jax.random.key(0))[0]
    errors = conditional_errors(small.model, small.sampler.blocks, small.args, values)
    assert set(errors) == {"b", "g", "z", "precision"}
    assert max(errors.values()) < 1e-10
    assert geweke(small) < Z_LIMIT
