"""A user's own model: load it, find what is wrong with it, and plan its inference."""

import inspect
import os
import runpy
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.primitives import Messenger

from audiobayes.errors import AudioBayesError
from audiobayes.inference.plan import site_shapes
from audiobayes.inference.recipe import Recipe, Route, completed, edited_route
from audiobayes.inference.scope import Model, Scope, Values

#: A NumPyro function, or the file that defines it.
ModelSource = Model | str | os.PathLike[str]
_PRINT_ONE = "`audiobayes model JOB` prints one to start from."


def _one_line(error: BaseException) -> str:
    message = " ".join(str(error).split())[:300].rstrip(".")
    return f"{type(error).__name__}: {message}"


def _load(path: Path) -> Model:
    """The file's function `model`, or else its only function."""
    if not path.is_file():
        raise AudioBayesError(f"The model {path} is not a file. {_PRINT_ONE}")
    try:
        names = runpy.run_path(str(path), run_name="edited_model")
    except (Exception, SystemExit) as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        where = f" at line {lines[-1]}" if lines else ""
        raise AudioBayesError(f"{path} fails{where}: {_one_line(error)}. Mend the file.") from None
    own = [f for f in names.values() if inspect.isfunction(f) and f.__module__ == "edited_model"]
    if not callable(found := names.get("model", own[0] if len(own) == 1 else None)):
        raise AudioBayesError(f"{path} defines no function named model. {_PRINT_ONE}")
    return found


class _Progress(Messenger):
    """Remembers the site that a model has reached."""

    place = "before its first site"

    def process_message(self, message: dict[str, Any]) -> None:
        if message.get("name"):
            self.place = f"at the site {message['name']!r}"

    def postprocess_message(self, message: dict[str, Any]) -> None:
        if message.get("name"):
            self.place = f"after the site {message['name']!r}"


class EditedModel:
    """A user's NumPyro function, for one run.

    JAX keeps compiled programs by the identity of a function. This wrapper is new in each run, so
    a change to a global that the function reads is never missed.
    """

    def __init__(self, function: Model, name: str) -> None:
        self.function, self.name = function, name
        self.routes: dict[Any, Route] = {}

    @classmethod
    def of(cls, model: Any) -> "EditedModel":
        if isinstance(model, str | os.PathLike):
            return cls(_load(Path(model)), str(model))
        if not callable(model):
            raise AudioBayesError(f"model must be a NumPyro function or its file. {_PRINT_ONE}")
        return cls(model, getattr(model, "__name__", type(model).__name__))

    def __call__(self, *args: Any) -> None:
        self.function(*args)

    def route(self, recipe: Recipe, args: tuple[Any, ...], start: dict[str, Any]) -> Route:
        """The model is checked on the first chunk of each shape."""
        key = recipe, tuple(np.shape(leaf) for leaf in jax.tree.leaves(args))
        if key not in self.routes:
            self.routes[key] = edited_route(recipe, self._started(recipe, args, start))
        return self.routes[key]

    def _started(self, recipe: Recipe, args: tuple[Any, ...], start: dict[str, Any]) -> Scope:
        values, finite = jax.jit(partial(self._trial, recipe))(args, start)
        for site in (site for site, fine in finite.items() if not fine):
            raise AudioBayesError(
                f"{self.name} cannot run: the log density of the site {site!r} is not finite at "
                "the start. Check its parameters, and that its support holds its values."
            )
        return Scope.of(self, args, values)

    def _trial(self, recipe: Recipe, args: tuple[Any, ...], start: Values) -> tuple[Values, Values]:
        progress = _Progress(self.function)
        start = {
            site: jnp.round(value).astype(kind.dtype) if kind.dtype.kind != "f" else value
            for site, kind in site_shapes(recipe.scheme.model, args)[0].items()
            if (value := start.get(site)) is not None
        }
        values = self._attempt(lambda: progress.place, completed, progress, args, start)
        scope, finite = Scope.of(self, args, values), {}
        for name, site in scope.sites.items():
            if site["type"] == "sample":
                place = partial("at the site {!r}".format, name)
                finite[name] = jnp.isfinite(
                    self._attempt(place, site["fn"].log_prob, site["value"]).sum()
                )
        for read in recipe.sampler.averaged, recipe.sampler.traced, recipe.scheme.outcome:
            try:
                read(scope)
            except KeyError as error:
                raise AudioBayesError(
                    f"{self.name} has no site {error}, which the job reads. Keep that name, with "
                    "numpyro.deterministic if need be, and give the preset that it was printed for."
                ) from None
            except (AttributeError, TypeError, ValueError) as error:
                raise AudioBayesError(
                    f"The job cannot read the sites of {self.name} ({_one_line(error)}). "
                    "Keep the stock shapes of its deterministic and observed sites."
                ) from None
        return values, finite

    def _attempt(self, place: Callable[[], str], function: Callable[..., Any], *args: Any) -> Any:
        try:
            return function(*args)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            # The statement that failed usually holds the site's name.
            own = [f for f in frames if not any(p in f.filename for p in _library_folders())]
            line = f", in `{own[-1].line}` (line {own[-1].lineno})" if own and own[-1].line else ""
            raise AudioBayesError(
                f"{self.name} cannot run {place()}{line}. {_one_line(error)}. Mend the model there."
            ) from None


def _library_folders() -> tuple[str, ...]:
    """Where code lives that is not the user's."""
    files = __file__, completed.__code__.co_filename, os.__file__
    return "site-packages", *(str(Path(file).parent) + os.sep for file in files)
