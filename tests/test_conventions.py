"""Conventions that no linter here checks."""

import ast
from collections import Counter
from pathlib import Path

import pytest

from evengrid import Control, Law
from evengrid_agents.laws.law import find_law
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.schema.site import SiteControl

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
SOURCES = [
    path
    for folder in ("agents", "broker", "evengrid", "gateway", "grid", "importers", "plant")
    for path in (ROOT / folder).rglob("*.py")
]


def test_no_line_holds_two_assignments():
    crowded = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Assign)
        and isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
    ]
    assert SOURCES
    assert crowded == []


@pytest.mark.parametrize("name", CONTROLLERS)
def test_an_entry_in_the_registry_is_all_that_a_controller_needs(name):
    assert issubclass(find_law(name), Law)
    for file_format in CONTROLLERS[name].formats:
        assert {1: Control, 2: SiteControl}[file_format](law=name).law == name


def test_no_class_name_means_two_things():
    names = Counter(
        node.name
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
