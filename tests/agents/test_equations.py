"""docs/paper.md leads from each equation to its function, and the function names the equation."""

import ast
import re

import pytest

from tests.manual import ROOT

DOCS = ROOT / "docs"
SECTION = (DOCS / "paper.md").read_text(encoding="utf-8").partition("## Equations")[2].partition("\n## ")[0]
ROWS = [row for row in SECTION.splitlines() if row.startswith("|")][2:]


def test_the_method_s_equations_are_listed():
    assert {"3.3", "5.1", "5.5", "6.1", "6.3", "6.5"} <= {row.split()[1] for row in ROWS}


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.split()[1])
def test_each_function_exists_and_names_its_equation(row):
    cell = row.split("|")[1]
    titles = [f"[Ee]quation {cell.split()[0]}", *re.findall(r"\((.*)\)", cell)]
    links = re.findall(r"\[`([\w.]+)`\]\((\S+\.py)\)", row)
    assert links
    for name, path in links:
        node = ast.parse((DOCS / path).read_text(encoding="utf-8"))
        for part in name.split("."):
            (node,) = (each for each in node.body if getattr(each, "name", None) == part)
        docstring = " ".join((ast.get_docstring(node) or "").split())
        assert re.search(rf"({'|'.join(titles)})(?!\d)", docstring), name
