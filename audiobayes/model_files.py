"""Print a stock model as a file of its own, ready to edit, and load such a file."""

import ast
import inspect
import os
import re
import runpy
import traceback
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
from numpyro import handlers

from audiobayes.errors import AudioBayesError, one_line
from audiobayes.inference.scope import Model

#: A NumPyro function, or the file that defines it.
ModelSource = Model | str | os.PathLike[str]
#: The `__module__` of a function that was read from a file.
FILE_MODULE = "edited_model"
_PRINT_ONE = "`audiobayes model JOB` prints one to start from."


def load(source: Any) -> tuple[Model, str]:
    """The function, and its name for messages. In a file it is `model`, or else the only one."""
    if callable(source):
        return source, getattr(source, "__name__", type(source).__name__)
    if not isinstance(source, str | os.PathLike):
        raise AudioBayesError(f"model must be a NumPyro function or its file. {_PRINT_ONE}")
    if not (path := Path(source)).is_file():
        raise AudioBayesError(f"The model {path} is not a file. {_PRINT_ONE}")
    try:
        names = runpy.run_path(str(path), run_name=FILE_MODULE)
    except (Exception, SystemExit) as error:
        own = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        where = f" at line {own[-1].lineno}" if own else ""
        raise AudioBayesError(f"{path} fails{where}: {one_line(error)}. Mend the file.") from None
    found = [f for f in names.values() if inspect.isfunction(f) and f.__module__ == FILE_MODULE]
    if not callable(model := names.get("model", found[0] if len(found) == 1 else None)):
        raise AudioBayesError(f"{path} defines no function named model. {_PRINT_ONE}")
    return model, str(source)


def reads(model: Model, data: Any, *others: Any, before: tuple[Any, ...] = ()) -> set[str]:
    """The fields of `data` that a user's `model(*before, data, *others)` reads until it fails."""
    asked = set()

    def watch(name: str) -> property:
        return property(lambda self: (asked.add(name), getattr(data, name))[1])  # type: ignore[func-returns-value]

    watched = type("Watched", (type(data),), {name: watch(name) for name in data._fields})
    with suppress(Exception):  # the engine says later what is wrong with a model
        jax.eval_shape(partial(handlers.seed(model, 0), *before, watched(*data), *others))
    return asked


def _names_in(node: ast.AST) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


def _defined_by(node: ast.stmt) -> set[str]:
    if isinstance(node, ast.FunctionDef):
        return {node.name}
    return set().union(*map(_names_in, node.targets)) if isinstance(node, ast.Assign) else set()


def _text(lines: list[str], node: ast.stmt) -> str:
    """With the comments above it."""
    first = node.lineno - 1
    while lines[first - 1].startswith("#"):
        first -= 1
    return "\n".join(lines[first : node.end_lineno])


def _fields(lines: list[str], node: ast.ClassDef) -> list[str]:
    """The fields of a model's argument, with their notes, as a comment."""
    fields = [each for each in node.body if isinstance(each, ast.AnnAssign)]
    notes = lines[node.lineno : fields[-1].end_lineno]
    kept = (line.strip().removeprefix("#: ").strip('"') for line in notes if line.strip())
    return [f"# {node.name} has:", *(f"#   {line}" for line in kept)]


def source_of(model: Model, usage: str) -> str:
    """The function as `model`, with the helpers and constants of its module that it needs."""
    module = import_module(model.__module__)
    source = inspect.getsource(module)
    # The priors that it is built from are there to be edited too.
    for name in (f"audiobayes.models.{n}" for n in ("gamma_mrf", "ringing_drums", "sources")):
        source, uses = re.subn(rf"^from {name} import .*$", "", source, flags=re.MULTILINE)
        source = inspect.getsource(import_module(name)) * bool(uses) + source
    lines = source.splitlines()
    body = ast.parse("\n".join(lines)).body
    needed, kept = {model.__name__}, list[ast.stmt]()
    for node in reversed(body):  # whatever a definition uses stands above it
        if _defined_by(node) & needed:
            needed |= _names_in(node)
            kept.insert(0, node)
    imports, lacking = [], set(needed)
    for node in body:
        if isinstance(node, ast.Import | ast.ImportFrom):
            node.names = [name for name in node.names if (name.asname or name.name) in lacking]
            lacking -= {name.asname or name.name for name in node.names}
            imports += [ast.unparse(node)] if node.names else []
    classes = [node for node in body if isinstance(node, ast.ClassDef) and node.name in needed]
    if classes:
        imports.append(f"from {module.__name__} import {', '.join(c.name for c in classes)}")
    annotated = [c for c in classes if any(isinstance(each, ast.AnnAssign) for each in c.body)]
    constants = [_text(lines, node) for node in kept if isinstance(node, ast.Assign)]
    functions = [_text(lines, node) for node in kept if isinstance(node, ast.FunctionDef)]
    functions[-1] = re.sub(rf"def {model.__name__}\(", "def model(", functions[-1])
    head = [
        f'"""Edit this model, then run: {usage}"""',
        "\n".join(imports),
        *("\n".join(_fields(lines, node)) for node in annotated),
        "\n".join(constants),
    ]
    return "\n\n\n".join(["\n\n".join(filter(None, head)), *functions]) + "\n"
