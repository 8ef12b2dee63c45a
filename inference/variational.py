"""The one variational loop: closed-form steps on factors that form a NumPyro guide."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

from audiobayes.inference.scope import Model, Scope, Values
from audiobayes.inference.updates import Laws
from audiobayes.inference.variates import keep_in_range


@dataclass(frozen=True)
class Step:
    """Replaces one site's factor, given all factors and the model evaluated at their centres."""

    site: str
    factor: Callable[[Scope, Laws], dist.Distribution]


@dataclass(frozen=True)
class Scheme:
    """One iteration of a variational fit, and the objective that it climbs."""

    model: Model
    steps: tuple[Step, ...]
    objective: Callable[[Scope, Laws], Array]


class Fit(NamedTuple):
    factors: Laws
    #: The objective at evenly spaced iterations, the last among them.
    objective: Array


def centres(factors: Laws) -> Values:
    """Each factor's mean, or 1/E[1/x] for an inverse Gamma: what conjugate steps plug in."""
    return {
        name: keep_in_range(law.rate / law.concentration)
        if isinstance(law, dist.InverseGamma)
        else law.mean
        for name, law in factors.items()
    }


@partial(jax.jit, static_argnames=("scheme", "iterations", "stride"))
def fit(scheme: Scheme, args: tuple[Any, ...], start: Laws, iterations: int, stride: int = 1) -> Fit:
    """Iterate from `start`, whose factors have the families and shapes that the steps return.

    The objective can cost as much as an iteration, so it is evaluated only once in `stride`.
    New data of the same shapes reuses the compiled program.
    """

    def scope_of(factors: Laws) -> Scope:
        return Scope.of(scheme.model, args, centres(factors))

    def iterate(_: Array, factors: Laws) -> Laws:
        for step in scheme.steps:
            factors = factors | {step.site: step.factor(scope_of(factors), factors)}
        return factors

    def stretch(factors: Laws, length: Array) -> tuple[Laws, Array]:
        factors = lax.fori_loop(0, length, iterate, factors)
        return factors, scheme.objective(scope_of(factors), factors)

    lengths = [min(stride, left) for left in range(iterations, 0, -stride)]
    with jax.default_matmul_precision("highest"):
        return Fit(*lax.scan(stretch, start, jnp.array(lengths)))


def as_guide(factors: Laws) -> Model:
    """The factors as a guide for `SVI`, `Trace_ELBO` or `Predictive`, beside the same model."""

    def guide(*args: Any) -> None:
        for name, law in factors.items():
            numpyro.sample(name, law.to_event())

    return guide
