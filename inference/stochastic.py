"""Stochastic variational inference, for a model that closed-form steps do not serve."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro import optim

from audiobayes.inference import hamiltonian
from audiobayes.inference.scope import Scope, Values
from audiobayes.inference.variational import CHECKPOINTS, Curves, Scheme

_FIRST_RATE, _LAST_RATE = 0.05, 0.003


@partial(jax.jit, static_argnums=(0, 1, 2))
def fit(
    scheme: Scheme, steps: int, point: bool, key: Array, args: tuple[Any, ...], start: Values
) -> tuple[Values, Curves]:
    """The medians of independent normal factors on the unconstrained values, fitted by Adam.

    A `point` fit has no spread, and finds the mode of the density over those values.
    """
    scope, stretch = Scope.of(scheme.model, args, start), -(-steps // CHECKPOINTS)
    scale_key, measure_key, key = jax.random.split(key, 3)

    def rate(step: Array) -> Array:
        falling = (_LAST_RATE / _FIRST_RATE) ** (step / steps)
        return _FIRST_RATE * falling * jnp.minimum((step + 1) / 10, 1)

    with jax.default_matmul_precision("highest"):
        flat, potential, values = hamiltonian.potential_of(scope, tuple(start))
        adam = optim.Adam(rate, b2=0.99)

        def loss(guide: Values, key: Array) -> Array:
            if point:
                return potential(guide["loc"])
            noise = jax.random.normal(key, flat.shape, flat.dtype)
            spread = guide["log_scale"]
            return potential(guide["loc"] + jnp.exp(spread) * noise) - spread.sum()

        def step(state: Any, key: Array) -> tuple[Any, None]:
            slope = jax.grad(loss)(adam.get_params(state), key)
            finite = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), slope)
            return adam.update(finite, state), None

        def measured(state: Any, keys: Array) -> tuple[Any, Curves]:
            state = lax.scan(step, state, keys)[0]
            guide = adam.get_params(state)
            # The same noise every time keeps the curve smooth.
            outcome = scheme.outcome(scope.with_values(values(guide["loc"])))
            return state, Curves(-loss(guide, measure_key), outcome)

        guide = {"loc": flat}
        if not point:
            guide["log_scale"] = jnp.log(hamiltonian.spreads(scale_key, potential, flat) / 2)
        keys = jax.random.split(key, (CHECKPOINTS, stretch))
        state, curves = lax.scan(measured, adam.init(guide), keys)
        return values(adam.get_params(state)["loc"]), curves
