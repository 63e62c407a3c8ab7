"""The manual hangs together: its links lead somewhere, and its terms lead to their meaning."""

import ast
import re
from itertools import chain

import pytest

from tests.manual import FENCED, PAGES, README, ROOT, blanked, pages_in_the_readme_s_order, text_of
from tools import reference

TERMS = {
    "j": r"\bJ\b",
    "beta": r"\b[Bb]eta\b|β",
    "phi": r"\bphi\b|(?<!cos )φ",  # cos φ is the power factor
    "droop": r"\b[Dd]roops?\b",
    "controllable-line": r"\b(?:[Uu]n)?[Cc]ontrollable\b",
    "site": r"\b[Ss]ites?\b",
    "supplier": r"\b[Ss]uppliers?\b",
    "pu": r"\bpu\b",
    "sweep": r"\b[Ss]weeps?\b",
    "heartbeat": r"\b[Hh]eartbeats?\b",
    "wish": r"\b[Ww]ish(?:es)?\b",
    "forming": r"\b[Ff]orming\b",
    "coupling": r"\b[Cc]ouplings?\b",
}
"""By their anchor in the glossary."""
FOLDERS = ("agents", "benchmarks", "broker", "evengrid", "gateway", "grid", "importers", "plant", "tools")
SOURCES = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
GLOSSARY = ROOT / "docs" / "glossary.md"
_LINK = re.compile(r"\[[^\[\]]*\]\(([^)\s]+)\)")
_FIGURE = r"\d+(?:[.,]\d+)*%?"
_NOT_PROSE = re.compile(r"^#.*|^\|.*\n\| ---.*|!\[.*|`[^`]*`|(?<=\])\([^)]*\)", re.MULTILINE)
"""Headings, tables' headers, images, code and links' targets."""

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors_of(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", blanked(FENCED, text_of(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links_of(page):
    targets = _LINK.findall(blanked(FENCED, text_of(page)))
    return [target for target in targets if "://" not in target]


def file_of(page, target):
    name = target.partition("#")[0]
    return (page.parent / name).resolve() if name else page


def resolves(page, target):
    file = file_of(page, target)
    anchor = target.partition("#")[2]
    return file.exists() and (not anchor or anchor in anchors_of(file))


@each_page
def test_links_and_anchors_resolve(page):
    assert [target for target in links_of(page) if not resolves(page, target)] == []


def test_the_readme_lists_each_page_once():
    assert sorted(pages_in_the_readme_s_order()) == sorted(PAGES)


def test_every_image_is_shown():
    linked = {file_of(page, target) for page in PAGES for target in links_of(page)}
    assert {image.resolve() for image in (ROOT / "docs" / "images").iterdir()} <= linked


@pytest.mark.slow
def test_the_files_and_functions_that_the_developers_page_names_exist():
    text = text_of(ROOT / "docs" / "development.md")
    paths = [f"/{path.relative_to(ROOT).as_posix()}" for path in [*SOURCES, *(ROOT / "tests").rglob("*.*")]]
    files = re.findall(r"`([\w/]+(?:\.py|/))`", text)
    defined = set()
    for path in SOURCES:
        for node in ast.parse(text_of(path)).body:
            if isinstance(node, ast.ClassDef | ast.FunctionDef):
                methods = [each.name for each in node.body if isinstance(each, ast.FunctionDef)]
                defined |= {node.name, *(f"{node.name}.{method}" for method in methods)}
    steps = [
        step for note in re.findall(r"Note over \w: (.*)", text) for step in re.split(" → |, and ", note)
    ]
    assert len(files) > 30 and len(steps) > 10
    assert [file for file in files if not any(f"/{file}" in path for path in paths)] == []
    assert [step for step in steps if step not in defined] == []


def test_the_pages_that_the_source_names_exist():
    named = {name for path in SOURCES for name in re.findall(r"docs/[\w-]+\.md", text_of(path))}
    assert named
    assert [name for name in named if not resolves(README, name)] == []


@each_page
def test_a_term_is_linked_where_a_page_first_uses_it(page):
    assert set(TERMS) <= anchors_of(GLOSSARY)
    text = blanked(FENCED, text_of(page))
    links = [range(*found.span()) for found in _LINK.finditer(text)]
    firsts = [re.search(pattern, blanked(_NOT_PROSE, text)) for pattern in TERMS.values()]
    bare = [found[0] for found in firsts if found and not any(found.start() in link for link in links)]
    assert page in (GLOSSARY, *reference.PAGES) or bare == []


@pytest.mark.slow
@pytest.mark.parametrize("page", reference.PAGES, ids=lambda page: page.name)
def test_the_generated_reference_is_current(page):
    assert text_of(page) == reference.PAGES[page](), "run `make reference`"


def test_every_part_of_a_file_has_a_section_in_the_reference():
    parts = {name for name, part in reference.definitions().items() if "properties" in part}
    assert parts - {"ProfileSource"} == set(chain(*reference.SECTIONS.values()))


def test_the_readme_quotes_no_figure_that_lacks_its_method():
    expected = text_of(README).split("## What to expect")[1].split("\n## ")[0]
    figures = set(re.findall(_FIGURE, expected))
    assert figures
    assert figures <= set(re.findall(_FIGURE, text_of(ROOT / "docs" / "performance.md")))
