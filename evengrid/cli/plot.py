"""evengrid plot, and the figure options that `compare` shares with it."""

import sys
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path

from evengrid.cli import numbers
from evengrid.reports.comparison import Comparison
from evengrid.reports.formats import FORMATS, check_folder
from evengrid.runs.recording import read_run


def add_arguments(parser: ArgumentParser) -> None:
    text = "what --out of `simulate` or `up` recorded"
    parser.add_argument("run", type=Path, metavar="RUN_FOLDER", help=text)
    add_figure_options(parser, "the run's own")


def add_figure_options(parser: ArgumentParser, default_folder: str) -> None:
    group = parser.add_argument_group("figures")
    text = f"the folder for them (default: {default_folder})"
    group.add_argument("-o", "--out", type=Path, metavar="DIR", help=text)
    text = "default png; repeat it for more than one"
    group.add_argument("--format", action="append", type=str.lower, choices=FORMATS, help=text)
    text = "the moment that the grid drawing shows (default: the hardest steady one)"
    group.add_argument("--at", type=numbers.non_negative, metavar="S", help=text)


def run(args: Namespace) -> int:
    record = read_run(args.run)
    folder = args.out or args.run
    check_folder(folder)
    print(*draw(Comparison(record.grid, {record.facts.controller: record}), folder, args), sep="\n")
    return 0


def draw(comparison: Comparison, folder: Path, args: Namespace) -> list[Path]:
    from evengrid.reports.folder import write_figures  # matplotlib is slow to import

    with warnings.catch_warnings(record=True) as caught:
        paths = write_figures(comparison, folder, args.format or ["png"], args.at)
    no_font = "no installed font has every letter of the ids; --format svg leaves them to the viewer"
    for note in dict.fromkeys(no_font if "Glyph" in str(each.message) else each.message for each in caught):
        print(f"evengrid: note: {note}", file=sys.stderr)
    return paths
