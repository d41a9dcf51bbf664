"""A reader can get from the manual's formulas to the code, and back."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text() for path in (ROOT / "docs").glob("*.md")}
MODULES = sorted(
    {*(ROOT / "gdcdist/_models").rglob("*.py")} - {ROOT / "gdcdist/_models/__init__.py"}
)


def sections(page):
    return dict(part.split("\n", 1) for part in PAGES[page].split("\n## ")[1:])


@pytest.mark.parametrize("path", MODULES, ids=lambda path: "/".join(path.parts[-2:]))
def test_every_module_of_the_models_names_its_section(path):
    opening = ast.get_docstring(ast.parse(path.read_text()))
    ((page, titles),) = re.findall(r"Manual: docs/(\S+), (.*)", opening)
    named = set(re.findall(r'"([^"]+)"', titles))
    assert named
    assert named <= sections(page).keys()


def test_the_code_that_the_manual_names_exists():
    named = re.findall(r"`((?:_\w+|pvalues)/[\w/]+\.py)(?::(\w+))?`", "".join(PAGES.values()))
    assert len(named) > 40
    for path, name in named:
        source = (ROOT / "gdcdist" / path).read_text()
        assert not name or re.search(rf"(def|class) {name}\b", source), (path, name)


@pytest.mark.parametrize(
    "page",
    [
        "method.md",
        "extensions.md",
        "missing-calls.md",
        "saddle-point.md",
        "mixed-model.md",
        "loci.md",
        "meta-analysis.md",
    ],
)
def test_every_formula_names_its_code(page):
    with_formulas = {title: text for title, text in sections(page).items() if "```text" in text}
    assert with_formulas
    assert [title for title, text in with_formulas.items() if "\nCode: " not in text] == []
