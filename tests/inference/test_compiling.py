"""What the engine does about JAX's compiler and its caches."""

import math
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import compilations

from audiobayes.inference.compiling import lapack
from audiobayes.inference.compiling.programs import program
from audiobayes.inference.plan import make_plan
from audiobayes.inference.updates import Block, Sampler, Update

MATRICES = np.float32(np.random.default_rng(0).normal(size=(3, 2001, 4, 4)) + 4 * np.eye(4))
SHAPES = np.array([2.1, 3.7])


def linear_algebra(matrices):
    """Calls within a loop, a branch and a gradient."""

    def cost(a):
        values = jax.lax.cond(a.sum() > 0, jnp.linalg.eigvalsh, lambda a: a[..., 0], a @ a.mT)
        return jnp.linalg.slogdet(a)[1].sum() + jnp.linalg.inv(a).sum() + values.sum()

    return jax.lax.fori_loop(0, 2, lambda _, a: a - 1e-4 * jax.grad(cost)(a), matrices)


def largest_lapack_batch(function):
    calls = re.findall(r"@lapack_.*\(tensor<([\dx]+)x4x4x", function.lower(MATRICES).as_text())
    return max(math.prod(map(int, batch.split("x"))) for batch in calls)


@pytest.mark.skipif(not lapack._SPLITS_BATCHES, reason="this jaxlib splits no batch")
def test_no_lapack_call_is_large_enough_to_be_split_and_the_results_stay():
    plain, ours = jax.jit(linear_algebra), program()(linear_algebra)
    assert largest_lapack_batch(plain) == 6003
    assert 3 * 4**3 * largest_lapack_batch(ours) < 200_000
    # On the whole batch, the plain function could itself hang.
    pieces = [np.asarray(plain(each)) for each in np.split(MATRICES, 87, axis=1)]
    np.testing.assert_allclose(ours(MATRICES), np.concatenate(pieces, 1), rtol=1e-4, atol=1e-4)


def test_many_large_inversions_at_once_do_not_hang():
    """Under plain `jax.jit`, with jaxlib 0.10.2 and two cores, this hangs within a second."""
    script = """
import jax, numpy as np
from audiobayes.inference.compiling.programs import program
batches = list(np.random.default_rng(0).normal(size=(4, 8000, 4, 4)).astype("complex64"))
inverses = program()(lambda each: [jax.numpy.linalg.inv(a) for a in each])
for _ in range(100):
    jax.block_until_ready(inverses(batches))
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=200)


def test_the_check_copes_with_constants_seen_in_float32_and_leaves_other_programs_compiled():
    rates = np.array([0.3, 1.1])

    def model(counts):
        rate = numpyro.sample("rate", dist.Gamma(SHAPES, rates))
        numpyro.sample("counts", dist.Poisson(rate * SHAPES), obs=counts)

    def given(scope, auxiliary):
        return dist.Gamma(scope["counts"] + SHAPES, jnp.add(rates, SHAPES))

    users_own, counts = jax.jit(lambda x: x * SHAPES + rates), jnp.array([1.0, 7.0])
    users_own(counts)
    plan = make_plan(model, Sampler((Block((Update("rate", given),)),)), (counts,))
    assert plan.lines[0].method == "Gibbs"
    with compilations() as seen:
        users_own(counts)
    assert not seen


def test_the_source_patches_nothing_and_reads_no_private_field_of_a_library():
    folders = (
        Path(__file__).parents[2] / each for each in ("audiobayes", "inference", "experiments")
    )
    source = "\n".join(p.read_text(encoding="utf-8") for f in folders for p in f.rglob("*.py"))
    assert not re.findall(r"unittest|clear_caches|\._mask\b|\._processes|jax\._src", source)
