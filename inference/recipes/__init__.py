"""How each stock model is inferred: a module for each model file, under the same name.

Each lists its `RECIPES`. A module is imported on first use, so a job loads only its own.
"""

from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from audiobayes.inference.recipe import Recipe
from audiobayes.inference.scope import Model


def beside(thing: Any) -> tuple[Recipe, ...]:
    """The recipes of the model file that defines this function or data class, if one does."""
    package, _, name = str(getattr(thing, "__module__", "")).rpartition(".")
    names = ("gamma_mrf", "speech") if name == "sources" else (name,)  # which share its data class
    if package != "audiobayes.models" or not find_spec(f"{__name__}.{names[0]}"):
        return ()
    return sum((import_module(f"{__name__}.{each}").RECIPES for each in names), ())


def find(model: Model) -> Recipe | None:
    """Of a stock model, or of a `functools.partial` of one that gives it other sizes."""
    if isinstance(model, partial) and not model.args and (stock := find(model.func)):
        numbers = all(isinstance(each, int | float) for each in model.keywords.values())
        return _sized(stock, **model.keywords) if numbers else None
    return next((recipe for recipe in beside(model) if recipe.model is model), None)


def of(model: Model) -> Recipe:
    if not (recipe := find(model)):
        raise LookupError(f"{model} is no stock model.")
    return recipe


@cache
def _sized(stock: Recipe, **sizes: float) -> Recipe:
    sized = stock.for_model(partial(stock.model, **sizes))
    return replace(sized, start=partial(stock.start, **sizes))
