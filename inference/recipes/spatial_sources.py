"""Steps to the mode of `models/spatial_sources.py`, and the sources' images there.

The log likelihood is -Σ (power/variance + log variance) over the outputs. The sampler draws the
rows of Q exactly, and gives all else to HMC.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from audiobayes.inference.compiling.programs import program
from audiobayes.inference.conditionals import demixing, multiplicative
from audiobayes.inference.conditionals.gamma_conditionals import gradient_at
from audiobayes.inference.recipe import Recipe, shifted
from audiobayes.inference.recipes.patches import patch_means
from audiobayes.inference.recipes.spatial_sources_start import start
from audiobayes.inference.scope import Model, Scope, Values
from audiobayes.inference.updates import Block, Distributions, Hamiltonian, Sampler
from audiobayes.inference.variational import (
    Point,
    PositivePoint,
    Scheme,
    Step,
    centre,
    point_objective,
)
from audiobayes.models.complex_parts import (
    adjoint,
    as_complex,
    as_pairs,
    decorrelated,
    demixed,
    gram,
    product,
)
from audiobayes.models.gamma_field import link_pulls, link_shapes
from audiobayes.models.spatial_sources import spatial_sources

_SPATIAL = ("Q", "root")


def _floor(scope: Scope) -> Array:
    """The model's own: the variance of an output when every source is silent."""
    return scope.with_values({"spectra": jnp.zeros_like(scope["spectra"])})["variance"][0, 0, 0]


def _two_gradients(
    outputs: Callable[[Any], tuple[Array, Array]], at: Any, live: Array
) -> tuple[Any, Any]:
    """Of -Σ power/variance, and of Σ log variance."""
    (power, variance), back = jax.vjp(outputs, at)
    up = back((-live / variance, live * power / variance**2))[0]
    return up, back((jnp.zeros_like(power), live / variance))[0]


def _spectra_pulls(scope: Scope) -> Iterator[Array]:
    """The two gradients along the sources' spectra."""
    data = scope.data
    if "root" in scope.sites:
        covariances = gram(as_complex(scope["root"]))
        outputs = partial(decorrelated, covariances, x=data.x, floor=_floor(scope))
        return map(jnp.stack, _two_gradients(outputs, tuple(scope["spectra"]), data.live))
    # Source by source, XLA vectorises the sum over the outputs.
    return (
        jnp.stack([reduce(jnp.add, (a * each[:, m] for m, a in enumerate(g))) for g in scope["g"]])
        for each in _variance_pulls(scope)
    )


def _variance_pulls(scope: Scope) -> tuple[Array, Array]:
    down = scope.data.live / scope["variance"]
    return scope["power"] * down**2, down


def _pulls(site: str, scope: Scope) -> tuple[Array, Array]:
    if site == "g":
        spectra = scope["spectra"].swapaxes(0, 1)
        up, down = ((spectra @ each.swapaxes(1, 2)).sum(0) for each in _variance_pulls(scope))
    else:
        pulls = (scope.pull_back(site, "spectra", each) for each in _spectra_pulls(scope))
        up, down = (jnp.maximum(each, 0) for each in pulls)
    return up, down


def _field_conditional(scope: Scope) -> dist.InverseGamma:
    """EM, with the links and each source's image missing. Its mode along log v is the step.

    An image at M microphones is M observations, and E[sᴴ R⁻¹ s] = M v + v² (up - down).
    """
    (up, down), prior, v = _spectra_pulls(scope), scope.prior("v"), scope["v"]
    count = scope.data.x.shape[2] * scope.data.live
    shape = link_shapes(prior.axes, prior.couplings, v.shape[-2:], prior.anchor_shape + count)
    energy = jnp.maximum(count + v * (up - down), 0) + link_pulls(prior.axes, prior.couplings, v)
    return dist.InverseGamma(shape, prior.anchor_rate + v * energy, validate_args=False)


def _field_factor(scope: Scope, shared: Values) -> PositivePoint:
    return PositivePoint(centre(_field_conditional(scope)))


def _field_gradient(scope: Scope) -> Array:
    return gradient_at(_field_conditional(scope), scope["v"])


def _mass(site: str, scope: Scope) -> Array:
    return (
        _field_conditional(scope).concentration / 2
        if site == "v"
        else multiplicative.mass(_pulls, site, scope)
    )


def _covariance_terms(scope: Scope) -> tuple[Array, Array, Array]:
    """R, and the A and B for which the log density has the gradient R⁻¹ B R⁻¹ - A along R.

    A = Σ_t λ Σ⁻¹ + 2 M R⁻¹ and B = R (Σ_t λ w wᴴ) R + M Ψ, with w = Σ⁻¹ x.
    """
    data, root = scope.data, as_complex(scope["root"])
    covariance, size = gram(root), root.shape[-1]

    def outputs(pairs: Array) -> tuple[Array, Array]:
        hermitian = (as_complex(pairs) + adjoint(as_complex(pairs))) / 2
        return decorrelated(hermitian, scope["spectra"], data.x, _floor(scope))

    up, down = map(as_complex, _two_gradients(outputs, as_pairs(covariance), data.live))
    grown = product(covariance, up, covariance) + size * as_complex(data.expected)
    return covariance, down + 2 * size * demixing.inverted(covariance)[0], grown


def _covariance_factor(scope: Scope, shared: Values) -> Point:
    """The new R solves R A R = B. With A = L Lᴴ, it is L⁻ᴴ (Lᴴ B L)^½ L⁻¹."""
    _, shrinking, growing = _covariance_terms(scope)
    lower = jnp.linalg.cholesky(shrinking)
    values, vectors = jnp.linalg.eigh(product(adjoint(lower), growing, lower))
    half = vectors * jnp.maximum(values, 1e-7 * values[..., -1:])[..., None, :] ** 0.25
    new = as_pairs(jnp.linalg.solve(adjoint(lower), half))
    return Point(jnp.where(jnp.isfinite(new).all((2, 3, 4), keepdims=True), new, scope["root"]))


def _covariance_gradient(scope: Scope) -> Array:
    covariance, shrinking, growing = _covariance_terms(scope)
    inverse = jnp.linalg.inv(covariance)
    return 2 * as_pairs((inverse @ growing @ inverse - shrinking) @ as_complex(scope["root"]))


def _images(scope: Scope) -> Array:
    """(sources, bins, 2, microphones, frames): each source's posterior mean, still whitened."""
    x, spectra = scope.data.x, scope["output"][:, :, None, None]
    if "Q" in scope.sites:
        outputs = demixed(scope["Q"], x) / scope["variance"][:, None]
        mixing = as_pairs(demixing.inverted(as_complex(scope["Q"]))[0])
        return spectra * jnp.stack([demixed(mixing * g[:, None], outputs) for g in scope["g"]])
    covariances = gram(as_complex(scope["root"]))

    def half_energy(x: Array) -> Array:
        return jnp.divide(*decorrelated(covariances, scope["spectra"], x, _floor(scope))).sum() / 2

    whitened = jax.grad(half_energy)(x)  # Σ⁻¹ x
    return spectra * jnp.stack([demixed(each, whitened) for each in as_pairs(covariances)])


@program(0)
def drawn_images(model: Model, key: Array, data: Any, values: Values) -> Array:
    """A draw of `_images` given the sites, by Matheron's rule.

    Draw each source from its prior, and add its mean under what their sum lacks of x.
    """
    scope = Scope.of(model, (data,), values)
    if "Q" in scope.sites:
        mixing = as_pairs(demixing.inverted(as_complex(scope["Q"]))[0])
        roots = mixing * jnp.sqrt(scope["g"])[:, None, None, :, None]
    else:
        roots = scope["root"]
    spectra, shape = scope["spectra"][:, :, None, None], (len(roots), *data.x.shape)
    free = jax.vmap(demixed)(roots, jax.random.normal(key, shape) * jnp.sqrt(spectra / 2))
    kept = scope["output"][:, :, None, None] / spectra
    return kept * free + _images(Scope.of(model, (data._replace(x=data.x - free.sum(0)),), values))


def _traced(scope: Scope) -> Values:
    """The sources are tied to directions, so their order is no arbitrary label."""
    cells = scope.data.live.sum() * scope["power"][..., 0].size
    terms = scope.log_terms()
    energies = (_images(scope) ** 2).sum((2, 3)) * scope.data.live
    return {
        "source_shares": energies.sum((1, 2)) / energies.sum(),
        "patch_shares": patch_means((energies[0] / (energies.sum(0) + 1e-30)).T, scope.data.live),
        "cell_log_likelihood": (terms["power"].sum() + jnp.sum(terms.get("jacobian", 0))) / cells,
    }


def _first_share(scope: Scope) -> Array:
    """The first source's mean part of the modelled power. It costs far less than the images."""
    spectra = scope["spectra"] / (scope["spectra"] * scope.data.live).mean(2, keepdims=True)
    return (spectra[0] / spectra.sum(0)).mean(0) @ scope.data.live / scope.data.live.sum()


def _points(values: Values, data: Any) -> Distributions:
    return {
        s: (Point if s in _SPATIAL else PositivePoint)(jnp.asarray(v)) for s, v in values.items()
    }


#: A model has either "root", or "g" and "Q"; and either "v", or "b" and "h".
_STEPS = (
    Step("root", _covariance_factor, _covariance_gradient),
    Step("v", _field_factor, _field_gradient),
    *(multiplicative.step(site, _pulls) for site in "bhg"),
    demixing.step(),
)
_MOVE = Hamiltonian(("v", "b", "h", "g", "root"), _mass, measured=("root",))
RECIPES = (
    Recipe(
        Scheme(spatial_sources, _STEPS, point_objective, _first_share),
        Sampler(
            (Block((demixing.UPDATE,)),),
            (),
            _traced,
            lambda at: {"images": _images(at)},
            hamiltonian=_MOVE,
        ),
        {"map": (1, 15), "gibbs": (2, 60)},
        start,
        _points,
        start_iterations=15,
        warmup_share=0.4,
        apart=shifted,
        closed_form="map",
        likelihood={"power": (2,), "jacobian": ()},
        outputs=("images",),
    ),
)
