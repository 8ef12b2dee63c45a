"""Compare hand-written updates with the declared model's log density."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from audiobayes.inference import variates
from audiobayes.inference.scope import Model, Scope, Values
from audiobayes.inference.updates import Block

#: A right update errs by about 1e-13 and a wrong one by 1e-3 or more.
TOLERANCE = 1e-8
#: Sizes of the probes, in unconstrained units. Several, as an edit may act only far out.
_SPREADS = (0.3, 1.0, 3.0)


def conditional_errors(
    model: Model, blocks: tuple[Block, ...], args: tuple[Any, ...], values: Values, seed: int = 0
) -> dict[str, float]:
    """How far each `exact` update is from its site's full conditional; NaN if it breaks.

    Between two values of a site, a full conditional changes exactly as the joint density of the
    model and the auxiliaries does. This probes random states around `values`, in float64, and
    gives the largest mismatch relative to that change. It is evidence, not proof.
    """

    def widen(leaf: Any) -> Any:
        return np.asarray(leaf, np.float64) if np.asarray(leaf).dtype.kind == "f" else leaf

    with jax.enable_x64():
        args, values = jax.tree.map(widen, (args, values))
        keys = jax.random.split(variates.fast_key(seed), len(_SPREADS))
        probes = [
            _probe(model, blocks, key, spread, args, values)
            for key, spread in zip(keys, _SPREADS, strict=True)
        ]
    return {site: float(np.max([probe[site] for probe in probes])) for site in probes[0]}


@partial(jax.jit, static_argnums=(0, 1))
def _probe(
    model: Model,
    blocks: tuple[Block, ...],
    key: Array,
    spread: float,
    args: tuple[Any, ...],
    values: Values,
) -> Values:
    keys = iter(jax.random.split(key, len(values) + sum(1 + len(b.updates) for b in blocks)))
    centre = Scope.of(model, args, values)

    def scatter(name: str) -> Array:
        constrain = biject_to(centre.sites[name]["fn"].support)
        free = constrain.inv(centre[name])
        return constrain(free + spread * jax.random.normal(next(keys), jnp.shape(free)))

    latent = [name for name in values if centre.sites[name]["type"] == "sample"]
    old = centre.with_values({name: scatter(name) for name in latent})
    errors: Values = {}
    for block in blocks:
        auxiliary = variates.draw(next(keys), block.auxiliaries(old))
        for update in block.updates:
            if not update.exact or update.site not in latent:
                continue
            site = update.site
            new = old.with_values({site: scatter(site)})
            joint = block.log_ratio(new, old, auxiliary)
            # Each side proposes for itself, which exposes a proposal that reads its own site.
            claimed = jnp.sum(
                update.proposal(old, auxiliary).log_prob(new[site])
                - update.proposal(new, auxiliary).log_prob(old[site])
            )
            error = jnp.abs(claimed - joint) / (1 + jnp.abs(joint))
            errors[site] = jnp.maximum(errors.get(site, 0.0), error)
    return errors
