"""An annealed mode of `censored`: ADMM on the samples, between multiplicative steps on the NMF.

Given the variances v, the samples minimise Σ |X|²/v within their bounds. With A the analysis, B the
synthesis, r the step, U the scaled dual and α the over-relaxation, a step of ADMM is

    Z = α A s + (1 - α)(Z - U) + U,   U = Z r/(v + r),   s = clip(B (Z - 2 U), low, high)

Its cost does not depend on how much is damaged. The step falls, and a floor under the powers with
it, so the loud partials are filled in first. The objective need not rise at every iteration.
"""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator
from numpyro.distributions import constraints

from audiobayes.inference.compiling.programs import program
from audiobayes.inference.conditionals import framed, multiplicative
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.scope import Arrays, Model, Scope, Values
from audiobayes.inference.updates import Distributions, Sampler
from audiobayes.inference.variational import Point, PositivePoint, Scheme, Step
from audiobayes.models import restoration as models
from audiobayes.models.bases import library_of
from audiobayes.models.frames import (
    OVERLAP,
    analysed,
    band_means,
    bin_weights,
    in_bins,
    power_of,
    synthesised,
)

#: The step falls from the first to the last over the usual iterations, and then stays.
_FIRST_STEP, _LAST_STEP, _ITERATIONS = 20.0, 0.01, 40
#: α. At 1, a step would go no further than plain ADMM's.
_RELAXED = 1.6
#: The floor that is added to the powers, as a share of how far the step is above its last.
_ANNEALED = 0.04
#: The result is a running mean of the samples, in which the latest have this share.
_LATEST = 0.25
#: A draw takes so many steps, from this one down.
_DRAW_STEPS, _DRAW_FIRST_STEP = 30, 3.0
#: It is the last of so many rounds, each of which ends with so many steps of the NMF.
_DRAW_ROUNDS, _REFITS = 3, 4


class _Splitting(Point):
    """ADMM's state. `value` is the running mean of its `samples`, and `dual` is Z - α A s."""

    arg_constraints: ClassVar = dict.fromkeys(
        ("value", "samples", "dual", "step"), constraints.real
    )

    def __init__(self, value: Array, samples: Array, dual: Array, step: Array) -> None:
        self.samples, self.dual, self.step = samples, dual, step
        super().__init__(value)


def _stokes(x: Array) -> Array:
    """(3, frames, bins). The power along a direction, less that across it, is linear in these."""
    cross = 2 * x[0] * x[1].conj()
    return library_of(x).stack([power_of(x[0]) - power_of(x[1]), cross.real, cross.imag])


def _powers(scope: Scope, x: Array) -> Array:
    """(parts, frames, bins). In stereo, those along each bin's direction and across it."""
    if len(x) == 1:
        return power_of(x)
    unit = scope["pan"] / jnp.linalg.norm(scope["pan"], axis=0)
    whole, lead = power_of(x[0]) + power_of(x[1]), sum(map(jnp.multiply, unit, _stokes(x)))
    return jnp.stack([whole + lead, jnp.maximum(whole - lead, 0)]) / 2


def _scaled(scope: Scope, x: Array, factors: Array) -> Array:
    """Each part of x times its own factor, which is given in bands."""
    factors = in_bins(factors, scope.data.hop)
    if len(x) == 1:
        return x * factors
    along = models.along_and_across(x, scope["pan"])[0]
    return x * factors[1] + along * (factors[0] - factors[1])


def _admm(
    scope: Scope, x: Array, dual: Array, step: Array, centre: Array | float = 0.0
) -> tuple[Array, Array]:
    """The next samples and dual, for a prior around `centre`."""
    shrinking, z, data = step * framed.precision(scope), _RELAXED * x + dual, scope.data
    u = _scaled(scope, z - centre, shrinking / (1 + shrinking))
    samples = jnp.clip(synthesised(z - 2 * u, data.hop), data.low, data.high)
    return samples, (1 - _RELAXED) * z + _RELAXED * u


def _read(scope: Scope, samples: Array, floor: Array) -> Values:
    x = analysed(samples, scope.data.hop)
    power = _powers(scope, x)
    if power.shape[-1] != scope["power"].shape[-1]:
        power = band_means(power, scope.data.hop)
    return {"x": x, "power": power + floor}


def _at_rest(scope: Scope) -> Values:
    return _read(scope, scope["output"], scope["floor"])


def _shared(scope: Scope, factors: Distributions) -> Values:
    if "samples" not in factors:  # the model fixes them
        return _at_rest(scope)
    state = factors["samples"].get_args()
    floor = scope["floor"] + _ANNEALED * (state["step"] - _LAST_STEP)
    return state | _read(scope, state["samples"], floor)


def _samples_factor(scope: Scope, shared: Values) -> _Splitting:
    samples, dual = _admm(scope, shared["x"], shared["dual"], shared["step"])
    step = jnp.maximum(shared["step"] * (_LAST_STEP / _FIRST_STEP) ** (1 / _ITERATIONS), _LAST_STEP)
    return _Splitting(shared["value"] + _LATEST * (samples - shared["value"]), samples, dual, step)


def _samples_slope(scope: Scope) -> Array:
    """-Q s, where the bounds leave a sample free."""
    data, x = scope.data, _at_rest(scope)["x"]
    free = (data.low < scope["samples"]) & (scope["samples"] < data.high)
    return -1.0 * free * synthesised(_scaled(scope, x, framed.precision(scope)), data.hop)


def _pulls(shared: Values | None, site: str, scope: Scope) -> tuple[Array, Array]:
    power = (shared or _at_rest(scope))["power"]
    down = scope["weight"] / scope["variance"]
    up = scope.pull_back(site, "variance", down * power / scope["variance"])
    return up, scope.pull_back(site, "variance", down)


def _nmf_step(site: str) -> Step:
    def factor(scope: Scope, shared: Values) -> PositivePoint:
        return multiplicative.step(site, partial(_pulls, shared)).factor(scope, shared)

    return Step(site, factor, multiplicative.step(site, partial(_pulls, None)).gradient)


def _pan_pull(scope: Scope, x: Array) -> Array:
    """The log density is this · the unit vector of `pan`, and a constant."""
    along, across = in_bins(framed.precision(scope), scope.data.hop) * bin_weights(scope.data.hop)
    return (_stokes(x) * (across - along)).sum(1) / 2


def _pan_factor(scope: Scope, shared: Values) -> Point:
    pull = _pan_pull(scope, shared["x"]) + 1e-6 * scope["pan"]
    return Point(pull / jnp.linalg.norm(pull, axis=0))


def _pan_slope(scope: Scope) -> Array:
    pull, size = _pan_pull(scope, _at_rest(scope)["x"]), jnp.linalg.norm(scope["pan"], axis=0)
    return (pull - scope["pan"] * (pull * scope["pan"]).sum(0) / size**2) / size


def _drawn(key: Array, scope: Scope) -> Array:
    """The samples given the variances: draw a sound, and move it within the bounds.

    The sound is synthesised from cells with those variances. A draw from eq. 1 itself would be far
    too quiet: Q averages the precisions of overlapping cells, which shaves every peak off v.
    """
    hop = scope.data.hop
    x = analysed(scope["output"], hop)
    noise = jax.random.normal(key, x.shape, jnp.complex64)
    cells = _scaled(scope, noise, jnp.sqrt(OVERLAP * scope["variance"]))
    centre = analysed(synthesised(cells, hop), hop)

    def closer(state: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        return _admm(scope, analysed(state[0], hop), state[1], step, centre), None

    steps = jnp.geomspace(_DRAW_FIRST_STEP, _LAST_STEP, _DRAW_STEPS)
    return lax.scan(closer, (scope["output"], (1 - _RELAXED) * x), steps)[0][0]


@program(0)
def drawn_samples(model: Model, key: Array, data: models.Bounds, values: Values) -> Array:
    """A draw of the output, by stochastic EM from the mode.

    The mode's variances were fitted to a repair that is smoother than any real sound. So they are
    fitted again to each draw, and the next draw is made with those.
    """

    def refitted(_: Array, now: Values) -> Values:
        for site in sorted({"activations", "bases"} & now.keys()):
            scope = Scope.of(model, (data,), now)
            now = now | {site: _nmf_step(site).factor(scope, {"power": scope["power"]}).mean}
        return now

    def round_(now: Values, key: Array) -> tuple[Values, None]:
        now = now | {"samples": _drawn(key, Scope.of(model, (data,), now))}
        return lax.fori_loop(0, _REFITS, refitted, now), None

    last = lax.scan(round_, values, jax.random.split(key, _DRAW_ROUNDS))[0]
    return Scope.of(model, (data,), last)["output"]


def _start(rng: Generator, data: models.Bounds, rank: int = models.RANK) -> Arrays:
    """The samples lie as near to zero as they may, and the bases scatter around their spectrum."""
    samples = np.clip(np.float32(0), np.asarray(data.low), np.asarray(data.high))
    x = analysed(samples, data.hop)[:, np.asarray(data.live)]
    start: Arrays = {"samples": np.asarray(samples)}
    spectra, frames = power_of(x).mean(1), len(data.live)
    if len(x) == 2:
        pan = np.asarray(_stokes(x)).mean(1) + 1e-12
        size = np.linalg.norm(pan, axis=0)
        start["pan"], spectra = pan / size, np.abs(spectra.sum(0) + np.outer([1, -1], size)) / 2
    rank = min(rank, max(frames // models.FRAMES_A_BASIS, 1))
    spectra = band_means(spectra, data.hop)[:, None] + _ANNEALED * _FIRST_STEP
    start["activations"] = rng.uniform(0.3, 1, (frames, rank)) * 2 / rank
    start["bases"] = rng.uniform(0.3, 1, (len(x), rank, spectra.shape[2])) * spectra
    return {site: value.astype(np.float32) for site, value in start.items()}


def _factors(values: Values, data: models.Bounds) -> Distributions:
    found: Distributions = {
        s: (Point if s == "pan" else PositivePoint)(x) for s, x in values.items()
    }
    if (samples := values.get("samples")) is not None:
        dual = (1 - _RELAXED) * analysed(jnp.asarray(samples), data.hop)
        found["samples"] = _Splitting(samples, samples, dual, jnp.asarray(_FIRST_STEP, float))
    return found


_STEPS = (
    *(_nmf_step("activations"), _nmf_step("bases")) * 2,
    Step("pan", _pan_factor, _pan_slope, every=2),
    Step("samples", _samples_factor, _samples_slope),
)
RECIPE = Recipe(
    Scheme(models.censored, _STEPS, framed.objective, framed.level, _shared, monotone=False),
    Sampler((), traced=framed.traced, averaged=lambda scope: {"output": scope["output"]}),
    {"map": (1, _ITERATIONS)},
    _start,
    _factors,
    start_iterations=_ITERATIONS,
    closed_form="map",
    residuals=framed.residuals,
)
