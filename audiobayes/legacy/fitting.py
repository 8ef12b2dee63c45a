from typing import Any, NamedTuple

from audiobayes.inference import recipe
from audiobayes.inference.fitting import PLAIN_METHODS


class Setup(NamedTuple):
    recipe: recipe.Recipe
    args: tuple[Any, ...]
    start: dict[str, Any]


def Recipe(name: str, scheme: Any, sampler: Any, factors: Any, *more: Any, **rest: Any) -> Any:
    rest |= {"closed_form": rest.pop("method", "vb"), "stock": False}
    usual: Any = PLAIN_METHODS, lambda *_: {}, lambda values, data: factors(values)
    return recipe.Recipe(scheme, sampler, *usual, *more, **rest)
