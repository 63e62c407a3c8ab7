"""Every ```python block of the manual runs. A page's blocks are one script, which prints no error or warning.

A block that starts with a comment naming a file, such as `# my_law.py`, is also saved under that name.
A ```text block right after one that prints is what it must print. test_doc_commands.py has the shell blocks.
"""

import importlib
import re
import subprocess
import sys
import textwrap

import pytest

from tests import manual

END = "(end of block)"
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


PAGES = [page for page in manual.PAGES if "```python" in manual.text_of(page)]


def test_blocks_are_found_with_their_lines_and_output():
    page = "a\n```python\nx = 1\n```\n\n```text\n1\n```\n```sh\nls\n```\n- b\n  ```python\n  y = 2\n  ```"
    assert blocks_of(page) == [("\n\nx = 1\n", "1\n"), ("\n" * 13 + "y = 2\n", "")]
    assert manual.ROOT / "docs" / "python-api.md" in PAGES


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_in_order_as_one_script(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    blocks = blocks_of(text)
    assert len(blocks) == len(re.findall(r"^ *```python\b", text, re.MULTILINE))
    rows = [""] * (text.count("\n") + 1)
    for code, _ in blocks:
        if named := re.match(r"\s*# (\w+\.py)\n", code):
            (tmp_path / named[1]).write_text(code, encoding="utf-8")
        # Each row keeps its number, and the closing fence's row marks the end of the block's output.
        for number, row in enumerate(f"{code}print({END!r})".split("\n")):
            rows[number] += row
    script = tmp_path / "manual_page.py"
    script.write_text("\n".join(rows), encoding="utf-8")
    # Matplotlib tells of making its list of fonts, once on a machine.
    importlib.import_module("matplotlib.font_manager")
    done = subprocess.run(
        [sys.executable, "-X", "utf8", script],
        cwd=tmp_path,
        capture_output=True,
        encoding="utf-8",
        check=False,
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    for (code, output), printed in zip(blocks, done.stdout.split(END)[:-1], strict=True):
        if output and "print(" in code:
            assert printed.split() == output.split()
