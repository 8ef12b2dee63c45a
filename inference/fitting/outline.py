"""What a model's trace shows without being run: its sites, their axes, and what reads what."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer import init_to_feasible
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger, apply_stack

from audiobayes.inference.scope import Model, Scope


class Outline(NamedTuple):
    #: Shapes and types, by name.
    latent: dict[str, Any]
    observed: dict[str, Any]
    deterministic: dict[str, Any]
    param: dict[str, Any]
    #: For each sample site: its distribution's family, its shape, and a field's coupled axes.
    priors: dict[str, tuple[type, tuple[int, ...], Any]]
    #: The names of a site's axes, from its plates and its `event_dims`. None where it has none.
    axes: dict[str, list[str | None]]
    #: Names that the model conditions on, though it has no such site.
    unknown: set[str]

    @property
    def factors(self) -> set[str]:
        return {name for name, prior in self.priors.items() if prior[0] is dist.Unit}


class _Conditions(Messenger):
    """Collects the names in the `condition` and `substitute` handlers within a model."""

    def __init__(self, model: Model) -> None:
        self.names = set[str]()
        super().__init__(model)

    def postprocess_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "plate" or (
            message["type"] == "sample" and not message["cond_indep_stack"]
        ):
            # Those handlers hand their data to control flow, which plates forbid.
            stack: list[Any] = []
            probe = {
                "type": "control_flow",
                "value": 0,
                "kwargs": {"substitute_stack": stack, "rng_key": 0},
            }
            if not message["cond_indep_stack"]:
                apply_stack(probe)
            self.names.update(name for _, data in stack if isinstance(data, dict) for name in data)


def outline(data: tuple[Any, ...], model: Model) -> Outline:
    found, conditions = Outline({}, {}, {}, {}, {}, {}, set()), _Conditions(model)

    def note(data: tuple[Any, ...]) -> None:
        started = handlers.substitute(handlers.seed(conditions, 0), substitute_fn=init_to_feasible)
        scope = Scope(model, data, {}, handlers.trace(started).get_trace(*data))
        for name, site in scope.sites.items():
            kind = (
                "observed" if site.get("is_observed") else site["type"].replace("sample", "latent")
            )
            if kind not in Outline._fields:
                continue
            value, events = jnp.asarray(site["value"]), site.get("infer", {}).get("event_dims", [])
            getattr(found, kind)[name] = jax.ShapeDtypeStruct(value.shape, value.dtype)
            if site["type"] == "sample":
                prior = scope.prior(name)
                found.priors[name] = type(prior), value.shape, getattr(prior, "axes", None)
                events = events or [None] * site["fn"].event_dim
            plates = {each.dim: each.name.rstrip("_") for each in site.get("cond_indep_stack", ())}
            found.axes[name] = [*map(plates.get, range(len(events) - value.ndim, 0)), *events]
        found.unknown.update(conditions.names - scope.sites.keys())

    jax.eval_shape(note, data)
    return found


@lru_cache
def _remembered(function: Any, tree: Any, shapes: tuple[Any, ...], subject: Any) -> Any:
    return function(jax.tree.unflatten(tree, shapes), subject)


def by_shapes(function: Any, data: tuple[Any, ...], subject: Any) -> Any:
    """Tracing a model takes longer than a short chunk's fit, and depends only on the shapes."""
    leaves, tree = jax.tree.flatten(data)
    shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _remembered(function, tree, shapes, subject)


def sites_read(
    read: Callable[[Scope], Any], model: Model, data: tuple[Any, ...], latent: dict[str, Any]
) -> set[str]:
    """The latent sites that `read`'s result is computed from."""

    def at(**values: Any) -> Any:
        args = values.pop("the data")
        return read(Scope.of(model, args, values))

    used = jax.tree.leaves(eval_provenance(at, **latent, **{"the data": data}))
    return set().union(*used) & set(latent)
