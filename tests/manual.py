"""The manual's pages, and the steps that a reader takes on each."""

import re
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^ *```.*?^ *```", re.MULTILINE | re.DOTALL)
_STEP = re.compile(
    r"Save\s+(?:this|it)\s+as\s+`(?P<name>[^`]+)`:\s+```\w+\n(?P<content>.*?)```"
    r"|```sh\n(?P<commands>.*?)```\n(?:\n```text\n(?P<shown>.*?)```)?",
    re.DOTALL,
)


@dataclass(frozen=True)
class SavedFile:
    name: str
    content: str


@dataclass(frozen=True)
class ShellBlock:
    commands: list[str]
    shown: list[str]
    """Some lines of what they print."""


def text_of(page):
    return page.read_text(encoding="utf-8")


def pages_in_the_readme_s_order():
    table = text_of(README).split("## Start with a guide")[1]
    rows = "".join(re.findall(r"^\|.*", table, re.MULTILINE))
    return [README, *(ROOT / name for name in re.findall(r"\]\((docs/[\w-]+\.md)\)", rows))]


def steps_of(text):
    return [
        SavedFile(name=found["name"], content=found["content"])
        if found["name"]
        else ShellBlock(commands=found["commands"].splitlines(), shown=(found["shown"] or "").splitlines())
        for found in _STEP.finditer(text)
    ]


def blanked(pattern, text):
    """The text with spaces for what matches, so that all else keeps its place."""
    return re.sub(pattern, lambda found: re.sub(r".", " ", found[0]), text)
