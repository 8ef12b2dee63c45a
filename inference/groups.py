"""A posterior as ArviZ's groups, with named axes and their coordinates."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from audiobayes.inference.diagnostics import to_arviz
from audiobayes.inference.scope import Scope, Values

#: Leads the names of the traces that are no quantities of the posterior.
LIKELIHOOD, STATISTIC = "log_likelihood/", "sample_stats/"
#: If a log likelihood spans this many nats over the draws, LOO's weights underflow.
_MOST_NATS = 300
_NO_LOO = (
    "LOO cannot serve this fit, and may give NaN: a frame's own sites follow it too closely for it "
    "to be left out by reweighting. Compare models with audiobayes.held_out."
)


class Variable(NamedTuple):
    #: They lead with (chain, draw), unless they are observed data.
    values: np.ndarray
    #: The names of the other axes. None is named by ArviZ.
    axes: Sequence[str | None]


Groups = dict[str, dict[str, Variable]]


def data_sites(scope: Scope, likelihood: Mapping[str, Any]) -> list[str]:
    """The first of a recipe's `likelihood`, or else every observed site. No factor is data."""
    named = list(likelihood)[:1] or [
        n for n, site in scope.sites.items() if site.get("is_observed")
    ]
    return [
        name
        for name in named
        if name in scope.sites and not isinstance(scope.prior(name), dist.Unit)
    ]


def log_likelihood(scope: Scope, likelihood: Mapping[str, tuple[int, ...]]) -> Values:
    """By frame, along the axes that `likelihood` gives each of its sites; or else by point.

    A term with no such axis is shared out among the frames that are observed.
    """
    terms = scope.log_terms()
    if not likelihood:
        return {LIKELIHOOD + name: terms[name] for name in data_sites(scope, {})}
    first, *others = (
        terms[name].sum([axis for axis in range(terms[name].ndim) if axis not in axes]).ravel()
        for name, axes in likelihood.items()
        if name in terms
    )
    seen = first != 0
    shared = (each if each.size > 1 else seen * each / seen.sum() for each in others)
    return {LIKELIHOOD + next(iter(likelihood)): sum(shared, first)}


def simulated(key: jax.Array, scope: Scope, likelihood: Mapping[str, Any]) -> Values:
    """New data. The cells that the model's mask hides are simulated too."""
    found = {}
    for number, name in enumerate(data_sites(scope, likelihood)):
        distribution, shape = scope.sites[name]["fn"], jnp.shape(scope[name])
        found[name] = distribution.expand(shape[: len(shape) - distribution.event_dim]).sample(
            jax.random.fold_in(key, number)
        )
    return found


def coordinates(groups: Groups, data: Any) -> dict[str, np.ndarray]:
    """Seconds and Hz, where the model's first argument knows them."""
    sizes = {
        axis: size
        for group in groups.values()
        for each in group.values()
        for axis, size in zip(each.axes[::-1], each.values.shape[::-1], strict=False)
    }
    hop, hertz, found = getattr(data, "hop_seconds", None), getattr(data, "hertz", None), {}
    if "time" in sizes:
        found["time"] = np.arange(sizes["time"]) * (1 if hop is None else float(hop))
    for axis in ("frequency", "pitch") if hertz is not None else ():
        found |= {axis: np.asarray(hertz)} if sizes.get(axis) == len(hertz) else {}  # type: ignore[arg-type]
    return found | {n: np.arange(sizes[n]) + 1 for n in ("microphone", "source") if n in sizes}


def assembled(groups: Groups, coords: Mapping[str, np.ndarray]) -> Any:
    """As `InferenceData` (ArviZ 0.x) or a `DataTree` (1.x).

    The log likelihood leaves out the frames in which nothing is observed, as LOO needs.
    """
    import xarray

    found = to_arviz({name: each.values for name, each in list(groups["posterior"].items())[:1]})
    datasets = {}
    for group, variables in groups.items():
        lead, arrays = [] if group == "observed_data" else ["chain", "draw"], {}
        for name, (values, axes) in variables.items():
            own: list[Any] = (
                list(axes)
                if len(axes) == values.ndim - len(lead)
                else [None] * (values.ndim - len(lead))
            )
            dims = lead + [
                a if a and own.count(a) == 1 else f"{name}_dim_{n}" for n, a in enumerate(own)
            ]
            ticks = {
                d: coords[d] if len(coords.get(d, ())) == n else np.arange(n)
                for d, n in zip(dims, values.shape, strict=True)
            }
            arrays[name] = xarray.DataArray(values, ticks, dims)
            if group == "log_likelihood" and "time" in dims and values.any():
                arrays[name] = arrays[name].isel(time=values.any((0, 1)))
            if group == "log_likelihood" and np.ptp(values, axis=(0, 1)).max() > _MOST_NATS:
                warnings.warn(_NO_LOO, stacklevel=3)
        if arrays:
            datasets[group] = xarray.Dataset(arrays, attrs=found.posterior.attrs)
    for dataset in datasets.values():
        for axis, unit in ("time", "s"), ("frequency", "Hz"):
            if axis in dataset.coords and dataset[axis].dtype.kind == "f":
                dataset[axis].attrs["units"] = unit
    return (
        type(found).from_dict(datasets)
        if isinstance(found, xarray.DataTree)
        else type(found)(**datasets)
    )
