"""The fit of `clicked`: the field goes to its mode, and each click to its mean given the field.

Within a window the sound's precision Q is taken as Toeplitz, so that `conditionals/runs.py` can sum
over every run. The pull on the window is exact, so what that misses is made up in the next round.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpy.random import Generator
from scipy import signal

from audiobayes.inference.compiling.programs import program
from audiobayes.inference.conditionals import framed
from audiobayes.inference.conditionals.gamma_conditionals import given_mean_links, gradient_at
from audiobayes.inference.conditionals.runs import Runs
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.scope import Arrays, Model, Scope, Values
from audiobayes.inference.updates import Distributions, Sampler
from audiobayes.inference.variational import Point, PositivePoint, Scheme, Step, centre
from audiobayes.models import restoration as models
from audiobayes.models.bases import local_mean
from audiobayes.models.frames import OVERLAP, analysed, power_of, synthesised, window

#: The field's sweeps in each round, and the usual rounds.
_SWEEPS, _ROUNDS = 3, 3


def _field_given(scope: Scope, v: Array) -> dist.InverseGamma:
    return given_mean_links(scope.prior("v"), v, scope["weight"], scope["weight"] * scope["power"])


def _field_factor(scope: Scope, shared: Values) -> PositivePoint:
    swept = lax.fori_loop(0, _SWEEPS, lambda _, v: centre(_field_given(scope, v)), scope["v"])
    return PositivePoint(swept)


def _field_slope(scope: Scope) -> Array:
    return gradient_at(_field_given(scope, scope["v"]), scope["v"])


def _filtered(scope: Scope, gains: Array) -> Array:
    return synthesised(analysed(scope["output"], scope.data.hop) * gains, scope.data.hop)


def _pulls(scope: Scope) -> Array:
    """(windows, width): Q s, the likelihood's gradient along each click."""
    real = jnp.arange(len(scope.data.places)) < scope.data.count
    return real[:, None] * _filtered(scope, framed.precision(scope))[scope.data.places]


def _rows(scope: Scope) -> Array:
    """(windows, width): Q's first row, from the frames over each window's middle."""
    hop, width = scope.data.hop, scope.data.places.shape[1]
    shape, middle = window(hop), scope.data.places[:, width // 2, None]
    taper = signal.fftconvolve(shape, shape[::-1])[len(shape) - 1 :][:width]
    rows = jnp.fft.irfft(framed.precision(scope), len(shape))[:, :width] * taper
    later = jnp.arange(OVERLAP)
    shares = hop * jnp.asarray(shape**2)[middle % hop + (OVERLAP - 1 - later) * hop]
    return (shares[..., None] * rows[middle // hop + later]).sum(1)


def _by_window(scope: Scope, read: Callable[[Array, Runs, Array], Any]) -> Any:
    """`read(the number, the runs, the chance of a click)` in each real window, and else zeros."""
    prior, rows, pulls, clicks = scope.prior("clicks"), _rows(scope), _pulls(scope), scope["clicks"]
    weights = prior.log_chances() + prior.log_volumes()
    width = rows.shape[1]
    both_ways = jnp.concatenate([rows, rows[:, :1], rows[:, :0:-1]], 1)
    pulls += jnp.fft.irfft(jnp.fft.rfft(both_ways) * jnp.fft.rfft(clicks, 2 * width))[:, :width]

    def one(number: Array) -> Any:
        runs = Runs.of(rows[number], pulls[number], prior.precisions, weights)
        return read(number, runs, jax.nn.sigmoid(runs.log_evidence + prior.log_odds))

    def add(number: Array, found: Any) -> Any:
        return jax.tree.map(lambda table, own: table.at[number].set(own), found, one(number))

    blank = jax.tree.map(lambda x: jnp.zeros((len(rows), *x.shape)), jax.eval_shape(one, 0))
    return lax.fori_loop(0, scope.data.count, add, blank)


def _clicks_factor(scope: Scope, shared: Values) -> Point:
    width = scope["clicks"].shape[1]
    return Point(_by_window(scope, lambda _, runs, chance: chance * runs.mean(width)))


def _clicks_slope(scope: Scope) -> Array:
    prior = scope.prior("clicks")
    prior.log_volumes()  # the step needs a prior of this kind
    return _pulls(scope) + jax.grad(lambda clicks: prior.log_prob(clicks).sum())(scope["clicks"])


def _averaged(scope: Scope) -> Values:
    """Also the whitened sound; and if the prior is one of runs, each window's log odds."""
    found = {"output": scope["output"], "white": _filtered(scope, lax.rsqrt(scope["variance"]))}
    if "clicks" not in scope.sites or not hasattr(prior := scope.prior("clicks"), "log_odds"):
        return found
    return found | {
        "log_odds": _by_window(scope, lambda _, runs, __: runs.log_evidence) + prior.log_odds
    }


@program(0)
def drawn_clicks(model: Model, key: Array, data: models.Suspects, values: Values) -> Array:
    """The output, less the error that the fit makes on a sound and clicks drawn from it.

    Eq. 1's own conditional is far too narrow, since Q averages the precisions of overlapping cells.
    So the sound is synthesised from cells with the fitted variances.
    """
    scope = Scope.of(model, (data,), values)
    if "clicks" not in values or not hasattr(scope.prior("clicks"), "log_odds"):
        return scope["output"]

    def drawn(number: Array, runs: Runs, chance: Array) -> Array:
        keys = jax.random.split(jax.random.fold_in(key, number))
        return jax.random.bernoulli(keys[0], chance) * runs.sample(keys[1], data.places.shape[1])

    clicks, v = _by_window(scope, drawn), scope["variance"]
    cells = jax.random.normal(jax.random.fold_in(key, len(data.places)), v.shape, jnp.complex64)
    sound = synthesised(cells * jnp.sqrt(OVERLAP * v), data.hop)
    heard = replace(data, heard=sound.at[data.places].add(clicks))
    again = Scope.of(model, (heard,), values | {"clicks": clicks})
    found = again.with_values({"clicks": _clicks_factor(again, {}).mean})["output"]
    return scope["output"] - (found - sound)


def local_variance(coefficients: np.ndarray) -> np.ndarray:
    return local_mean(power_of(coefficients)) + np.float32(models.CLICK_FLOOR)


def at_clicks(data: models.Suspects, clicks: np.ndarray) -> Arrays:
    """The field starts at the local mean power of what they leave."""
    sound, count = np.array(data.heard), int(data.count)
    sound[np.asarray(data.places)[:count]] -= clicks[:count]
    return {"clicks": clicks, "v": local_variance(analysed(sound, data.hop))}


def _start(rng: Generator, data: models.Suspects) -> Arrays:
    return at_clicks(data, np.zeros(data.places.shape, np.float32))


def _points(values: Values, data: models.Suspects) -> Distributions:
    return {site: (PositivePoint if site == "v" else Point)(x) for site, x in values.items()}


_STEPS = Step("clicks", _clicks_factor, _clicks_slope), Step("v", _field_factor, _field_slope)
_CAVEAT = ", but that a click takes its mean given the field"
RECIPE = Recipe(
    Scheme(models.clicked, _STEPS, framed.objective, framed.level, monotone=False, caveat=_CAVEAT),
    Sampler((), traced=framed.traced, averaged=_averaged),
    {"map": (1, _ROUNDS)},
    _start,
    _points,
    start_iterations=_ROUNDS,
    closed_form="map",
    residuals=framed.residuals,
)
