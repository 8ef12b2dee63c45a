"""Imports point downward only, and the docs' examples run."""

import ast
import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("folder", "allowed"), [("models", {"models"}), ("inference", {"models", "inference"})]
)
def test_the_lower_layers_know_nothing_above_them_and_no_files(folder, allowed):
    names = [name.split(".") for name in imports(folder)]
    assert {name[1] for name in names if name[0] == "audiobayes"} <= allowed
    assert not {name[0] for name in names} & {"soundfile", "pathlib", "os"}


def test_the_product_does_not_need_the_experiments():
    assert not [name for name in imports("audiobayes") if ".experiments" in name]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if examples(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_in_the_docs_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "audiobayes/samples/speech.flac", "recording.flac")
    code = "\n".join(examples(page))
    exec(code, {})
    promised = re.findall(r"print\(.*\)  # (.*)", code)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised
