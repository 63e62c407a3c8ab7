"""Every ```python block of the manual runs. A page's blocks share a namespace and a working directory.

A block that starts with a comment naming a file, such as `# my_law.py`, is also saved under that name.
A ```text block right after one that prints is what it must print.
"""

import re
import sys
import textwrap
from pathlib import Path
from types import ModuleType

import pytest

ROOT = Path(__file__).parents[1]
_FENCE = re.compile(
    r"^( *)```python\b.*\n((?s:.*?))^\1```\n(?:\s*^\1```text\n((?s:.*?))^\1```)?", re.MULTILINE
)


def blocks_of(text):
    """Each block's code, padded so that a traceback has the page's line numbers, and its stated output."""
    return [
        (
            "\n" * text.count("\n", 0, found.start(2)) + textwrap.dedent(found[2]),
            textwrap.dedent(found[3] or ""),
        )
        for found in _FENCE.finditer(text + "\n")
    ]


PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in page.read_text(encoding="utf-8")
]


def test_blocks_are_found_with_their_lines_and_output():
    page = "a\n```python\nx = 1\n```\n\n```text\n1\n```\n```sh\nls\n```\n- b\n  ```python\n  y = 2\n  ```"
    assert blocks_of(page) == [("\n\nx = 1\n", "1\n"), ("\n" * 13 + "y = 2\n", "")]
    assert ROOT / "docs" / "python-api.md" in PAGES


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    text = page.read_text(encoding="utf-8")
    script = ModuleType("manual_page")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, script.__name__, script)
    blocks = blocks_of(text)
    assert len(blocks) == len(re.findall(r"^ *```python\b", text, re.MULTILINE))
    try:
        for code, output in blocks:
            if named := re.match(r"\s*# (\w+\.py)\n", code):
                (tmp_path / named[1]).write_text(code, encoding="utf-8")
                monkeypatch.syspath_prepend(tmp_path)  # has the importer look at the folder afresh
            exec(compile(code, str(page), "exec"), vars(script))
            printed = capsys.readouterr().out
            if output and "print(" in code:
                assert printed.split() == output.split()
    finally:
        for path in tmp_path.glob("*.py"):
            sys.modules.pop(path.stem, None)
