"""The steps of the model of `enhance`, against its log density."""

import numpy as np

from audiobayes import fit
from audiobayes.experiments.checks import small_models
from audiobayes.inference import recipes
from audiobayes.inference.check import slope_errors
from audiobayes.inference.plan import site_shapes
from audiobayes.models.complex_parts import as_complex
from audiobayes.models.spatial_voice import VoiceSpectra, spatial_voice

RNG = np.random.default_rng(0)


def test_each_step_has_the_models_slope():
    scheme, args = recipes.of(spatial_voice).scheme, small_models.voice_spectra()
    values = {
        s: RNG.uniform(0.1, 1, k.shape) for s, k in site_shapes(scheme.model, args)[0].items()
    }
    errors = slope_errors(scheme.model, scheme.steps, args, values)
    assert set(errors) == set(values)
    assert max(errors.values()) < 1e-10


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
