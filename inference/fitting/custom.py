"""A user's own model: find its recipe, find what is wrong with it, and plan its inference."""

import sysconfig
import traceback
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from audiobayes.inference import recipes, variational
from audiobayes.inference.compiling.programs import program
from audiobayes.inference.errors import AudioBayesError, one_line
from audiobayes.inference.plan import (
    FIXED,
    Plan,
    PlanLine,
    make_plan,
    raised,
    site_shapes,
    unserved_sites,
)
from audiobayes.inference.recipe import Recipe, completed
from audiobayes.inference.scope import Model, Scope, Values
from audiobayes.inference.updates import Sampler

PLAIN_METHODS = {"gibbs": (4, 2000), "vb": (1, 4000), "map": (1, 4000)}
#: Frames from these folders are not the user's.
_LIBRARIES = (
    "site-packages",
    sysconfig.get_path("stdlib"),
    variational.__file__.removesuffix("variational.py"),
)


class CustomModel:
    """A user's NumPyro function, for the fits of one run.

    An edit of a stock model has that model's recipe. Any other gets a plain one: NUTS or SVI.
    """

    def __init__(self, function: Model, name: str, stock: Recipe | None = None) -> None:
        self.function, self.name = function, name
        # JAX keeps compiled programs by the identity of a function. This one is new in each run,
        # so a change to a global that the user's reads is never missed.
        self.model: Model = lambda *args: function(*args)
        scheme = variational.Scheme(self.model, (), variational.point_objective, _scaled_density)
        plain = Recipe(scheme, Sampler(()), PLAIN_METHODS, lambda *_: {}, stock=False, plain=True)
        self.recipe, self.plans = stock or plain, dict[Any, tuple[Recipe, Plan]]()

    @classmethod
    def recognised(cls, function: Model, data: tuple[Any, ...]) -> "CustomModel | None":
        """As an edit of the stock model for these data whose sites and priors are most like its."""
        if not (candidates := recipes.beside(type(data[0])) if data else ()):
            return None
        name = getattr(function, "__name__", "The model")
        own, likeness = cls(function, name).attempt(partial(_outline, data)), {}
        for recipe in candidates:
            try:
                stock = _outline(data, recipe.model)
            except (AttributeError, TypeError):  # it takes other arguments
                continue
            likeness[recipe] = len(own & stock) / len(own | stock)
        if not likeness:
            return None
        edit = cls(function, name, max(likeness, key=likeness.__getitem__))
        at = Scope(function, data, site_shapes(function, data)[0], {})
        return None if raised(partial(_read_all, edit.recipe), at) else edit

    def planned(self, args: tuple[Any, ...], start: Values) -> tuple[Recipe, Plan]:
        """The recipe whose steps are right for it or else start it, and its plan.

        It is checked on the first data of each shape.
        """
        key = tuple(np.shape(leaf) for leaf in jax.tree.leaves(args))
        if key not in self.plans:
            values, finite = program()(self._trial)(args, start)
            for site in (site for site, fine in finite.items() if not fine):
                raise AudioBayesError(
                    f"{self.name} cannot run: the log density of the site {site!r} is not finite "
                    "at the start. Check its parameters, and that its support holds its values."
                )
            self.plans[key] = _planned(self.recipe, Scope.of(self.model, args, values))
        return self.plans[key]

    def _trial(self, args: tuple[Any, ...], start: Values) -> tuple[Values, Values]:
        if not self.recipe.plain:
            kinds = site_shapes(self.recipe.model, args)[0]
            whole = (site for site in start if site in kinds and kinds[site].dtype.kind != "f")
            start = start | {s: jnp.round(start[s]).astype(kinds[s].dtype) for s in whole}
        values = self.attempt(lambda model: completed(model, args, start))
        scope, finite = Scope.of(self.model, args, values), {}
        for name, site in scope.sites.items():
            if site["type"] == "sample":
                terms = self.attempt(lambda _, at=site: at["fn"].log_prob(at["value"]), name)  # type: ignore[misc]
                finite[name] = jnp.isfinite(terms.sum())
        try:
            _read_all(self.recipe, scope)
        except KeyError as error:
            raise AudioBayesError(
                f"{self.name} has no site {error}, which the job reads. Keep that name, with "
                "numpyro.deterministic if need be, and give the preset that it was printed for."
            ) from None
        except (AttributeError, TypeError, ValueError) as error:
            raise AudioBayesError(
                f"The job cannot read the sites of {self.name} ({one_line(error)}). "
                "Keep the stock shapes of its deterministic and observed sites."
            ) from None
        return values, finite

    def attempt(self, use: Callable[[Model], Any], site: str = "") -> Any:
        """`use(the model)`. If that fails, one line says where."""
        progress = _Progress(self.function)
        try:
            return use(progress)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            # The statement that failed usually holds the site's name.
            own = [f for f in frames if not any(folder in f.filename for folder in _LIBRARIES)]
            line = f", in `{own[-1].line}` (line {own[-1].lineno})" if own and own[-1].line else ""
            place = f"at the site {site!r}" if site else progress.place
            raise AudioBayesError(
                f"{self.name} cannot run {place}{line}. {one_line(error)}. Mend the model there."
            ) from None


class _Progress(Messenger):
    """Remembers the site that a model has reached."""

    place = "before its first site"

    def process_message(self, message: dict[str, Any]) -> None:
        if message.get("name"):
            self.place = f"at the site {message['name']!r}"

    def postprocess_message(self, message: dict[str, Any]) -> None:
        if message.get("name"):
            self.place = f"after the site {message['name']!r}"


def _scaled_density(scope: Scope) -> jax.Array:
    """A plain fit's outcome. It has settled if this gains under a quarter of a nat per unknown."""
    return scope.log_density() / (10 * sum(jnp.size(each) for each in scope.values.values()) + 1)


def _read_all(recipe: Recipe, scope: Scope) -> Any:
    return (
        recipe.sampler.averaged(scope),
        recipe.sampler.traced(scope),
        recipe.scheme.outcome(scope),
    )


def _outline(data: tuple[Any, ...], model: Model) -> set[Any]:
    """The names of its sites, and each name with its prior's family and its axes."""
    found = set[Any]()

    def note(args: tuple[Any, ...]) -> None:
        scope = Scope.of(model, args, completed(model, args, {}))
        for name, site in scope.sites.items():
            prior = scope.prior(name) if site["type"] == "sample" else None
            found.update([name, (name, type(prior), getattr(prior, "axes", None))])

    jax.eval_shape(note, data)
    return found


def _planned(recipe: Recipe, scope: Scope) -> tuple[Recipe, Plan]:
    model, args = scope.model, scope.args
    plan = make_plan(model, recipe.sampler, args, values=scope.values)
    if recipe.plain:
        return recipe, replace(plan, unserved=tuple(scope.values))
    fixed = site_shapes(recipe.model, args)[0].keys() - {line.site for line in plan.lines}
    lines = sorted([*plan.lines, *(PlanLine(site, "frozen", FIXED) for site in fixed)])
    unserved, own = unserved_sites(recipe.scheme, plan, scope), recipe.for_model(model)
    if not unserved and raised(lambda at: own.solve(1, at.args, at.values), scope):
        unserved = tuple(scope.values)
    if unserved or not scope.values:
        own = recipe.for_model(partial(_stock_with_conditions, recipe.model, model))
    return own, replace(plan, lines=tuple(lines), unserved=unserved)


def _stock_with_conditions(stock: Model, edited: Model, *args: Any) -> None:
    """The stock model, with those sites fixed that the edited one fixes."""
    with handlers.block():
        latent = site_shapes(stock, args)[0]
        sites = Scope.of(edited, args, completed(edited, args, {})).sites
    fixed = {
        name: site["value"]
        for name, site in sites.items()
        if name in latent
        and site.get("is_observed", True)
        and jnp.shape(site["value"]) == latent[name].shape
    }
    handlers.condition(stock, fixed)(*args)
