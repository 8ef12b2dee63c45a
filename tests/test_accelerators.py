"""Every job's kernels lower for CUDA and TPU. That is all that can be shown without one."""

import re

import jax
import jax.numpy as jnp
import pytest

from audiobayes.denoising import setups
from audiobayes.enhancing.setups import recipe as robust_recipe
from audiobayes.experiments import small_models as small
from audiobayes.inference import (
    group_sparse_nmf,
    harmonic_peaks,
    harmonic_sbl,
    ringing_drums,
    spatial_nmf,
    spatial_sources,
    variates,
    variational,
)
from audiobayes.inference.kernel import advance, begin
from audiobayes.inference.plan import site_shapes
from audiobayes.inference.recipe import stock_route
from audiobayes.models.gamma_mrf import anchored_varying
from audiobayes.models.group_sparse_nmf import scale_mixture
from audiobayes.models.harmonic_peaks import HARMONICS, Peaks
from audiobayes.models.harmonic_sbl import clustered
from audiobayes.models.robust_nmf import shaped
from audiobayes.models.spatial_nmf import proper
from audiobayes.separating import starts


def peaks():
    cells = jnp.ones((2, HARMONICS, 3))
    return (Peaks(cells[:, 0], cells[:, 0] > 0, cells[:, 0, 0], cells.astype(int), *[cells] * 5),)


KERNELS = {
    "denoise": (setups.recipe(anchored_varying), lambda: small.gamma_field().args),
    "hpss": (ringing_drums.RECIPE, lambda: small.drums().args),
    "hpss, paper": (group_sparse_nmf.recipe(scale_mixture), lambda: small.group_sparse().args),
    "enhance": (robust_recipe(shaped), lambda: small.robust().args),
    "separate": (spatial_sources.recipe(False), lambda: small.array_spectra(2)),
    "separate, full rank": (spatial_sources.recipe(True), lambda: small.array_spectra(3)),
    "separate, paper": (spatial_nmf.recipe(proper), lambda: small.spatial().args),
    "pitch": (harmonic_peaks.RECIPE, peaks),
    "pitch, paper": (
        harmonic_sbl.recipe(clustered, small.DICTIONARY),
        lambda: small.harmonic().args,
    ),
}


def assert_lowers(function, *args):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*args).mlir_module()
    assert not re.search(r"[<x](f64|complex<f64>)>", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize("name", KERNELS)
def test_the_fit_and_the_sampler_lower_in_32_bits_at_full_precision(name):
    recipe, args = KERNELS[name][0], KERNELS[name][1]()
    plan = stock_route(recipe, args).plan

    def both(args, values):
        fit = variational.fit(recipe.scheme, args, recipe.start_factors(values), 2)
        chains = {site: value[None] for site, value in values.items()}
        state, traces = advance(plan, 2, args, begin(plan, variates.fast_key(0), args, chains, 1))
        return fit.centres, state.mean, traces

    assert_lowers(both, args, site_shapes(plan.model, args)[0])


def test_the_start_of_separate_lowers_too():
    assert_lowers(starts.first_pass, 0, *small.array_spectra(2))
