"""The updates of sources in beams, for `enhance` and `hpss`, against their log densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Z_LIMIT, geweke

from audiobayes import fit
from audiobayes.experiments.checks import small_models
from audiobayes.inference import recipes
from audiobayes.inference.check import TOLERANCE, conditional_errors, gradient_errors
from audiobayes.inference.conditionals import beams, demixing
from audiobayes.inference.plan import site_shapes
from audiobayes.inference.scope import Scope
from audiobayes.models.band_sources import band_sources
from audiobayes.models.complex_parts import as_complex
from audiobayes.models.spatial_voice import VoiceSpectra, spatial_voice

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("model", "args"),
    [
        (spatial_voice, small_models.voice_spectra),
        (band_sources, lambda: small_models.beams().args),
    ],
)
def test_each_step_has_the_models_slope_and_each_update_its_conditional(model, args):
    recipe, args = recipes.of(model), args()
    scheme = recipe.scheme
    values = {
        s: RNG.uniform(0.1, 1, k.shape) for s, k in site_shapes(scheme.model, args)[0].items()
    }
    errors = gradient_errors(scheme.model, scheme.steps, args, values)
    assert set(errors) == set(values)
    assert max(errors.values()) < 1e-10
    errors = conditional_errors(model, recipe.sampler.blocks, args, values)
    assert set(errors) == set(values)
    assert max(errors.values()) < TOLERANCE


def test_the_draws_of_the_beams_meet_steins_identity():
    """Under any density, E[q_i ∂log p/∂q_j] = -δ_ij."""
    args = small_models.voice_spectra()
    shapes = site_shapes(spatial_voice, args)[0]
    values = {s: np.float32(RNG.uniform(0.1, 1, k.shape)) for s, k in shapes.items()}

    def products(key):
        scope = Scope.of(spatial_voice, args, values)
        q = demixing.UPDATE.proposal(scope, {}).move(key, scope["Q"])
        slope = jax.grad(lambda q: scope.with_values({"Q": q}).log_density())(q)
        return as_complex(q)[:, -1, :, None] * as_complex(slope)[:, -1, None].conj() / 2

    found = np.asarray(jax.jit(jax.vmap(products))(jax.random.split(jax.random.key(0), 20_000)))
    errors = found.std(0) / len(found) ** 0.5
    assert errors.max() < 0.1
    assert (np.abs(found.mean(0) + np.eye(2)) < Z_LIMIT * errors).all()


@pytest.mark.slow
def test_geweke_passes_and_catches_a_missing_jacobian(monkeypatch):
    assert geweke(small_models.beams()) < Z_LIMIT
    at = beams._Entries._at

    def lopsided(self, value):
        density, step, precision = at(self, value)
        return density - jnp.log(value), step, precision

    monkeypatch.setattr(beams._Entries, "_at", lopsided)
    assert geweke(small_models.beams(), chains=500) > Z_LIMIT


def test_the_last_beam_learns_to_cancel_a_noise_from_one_place():
    speech, noise = RNG.gamma(0.3, 3, (2, 3, 400)) + 1e-3
    sources = np.sqrt([speech / 2, noise / 2]) * as_complex(RNG.normal(size=(2, 3, 400, 2)))
    paths = np.array([[0.3j, 1], [1, 0.7]])  # the voice's and the noise's, in columns
    x = paths @ sources.swapaxes(0, 1) + 0.01 * as_complex(RNG.normal(size=(3, 2, 400, 2)))
    arrays = np.stack([x.real, x.imag], axis=1), np.ones(400), speech, noise
    found = fit(spatial_voice, VoiceSpectra(*map(np.float32, arrays)), iterations=20)
    voice, leak = np.abs(as_complex(found.mean["Q"])[:, -1] @ paths).T
    assert (leak / voice).max() < 0.05
    assert np.diff(found.diagnostics["objective"]).min() > 0
