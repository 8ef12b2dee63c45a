"""`audiobayes model JOB`: print a stock model as a file of its own, ready to edit."""

import ast
import inspect
import re
from importlib import import_module
from typing import Any

from audiobayes.inference.scope import Model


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
    lines = inspect.getsource(module).splitlines()
    body = ast.parse("\n".join(lines)).body
    needed, kept = {model.__name__}, list[ast.stmt]()
    for node in reversed(body):  # whatever a definition uses stands above it
        if _defined_by(node) & needed:
            needed |= _names_in(node)
            kept.insert(0, node)
    imports = []
    for node in body:
        if isinstance(node, ast.Import | ast.ImportFrom):
            node.names = [name for name in node.names if (name.asname or name.name) in needed]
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


def run(job_name: str, job_module: str, **options: Any) -> None:
    job = import_module(job_module).prepare(**options)
    flags = "".join(f" --{k} {v}" for k, v in options.items() if v not in (None, "default", "auto"))
    print(source_of(job.stock_model, f"audiobayes {job_name} IN{flags} --model THIS_FILE"), end="")
