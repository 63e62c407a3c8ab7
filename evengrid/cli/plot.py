"""`evengrid plot`: draw a recorded run. `compare` shares its figure options."""

import re
import sys
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path

from evengrid.cli import numbers
from evengrid.runs.clock import Clock
from evengrid.runs.recording import read_run
from evengrid.views.comparison import Comparison
from evengrid.views.figures.output import FORMATS, check_folder, write_figures
from evengrid_grid.errors import EvengridError
from evengrid_grid.schema.clock_time import checked_clock_time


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
    text = (
        "the moment that the grid drawing shows: seconds, or a clock time (default: the hardest steady one)"
    )
    group.add_argument("--at", type=_moment, metavar="TIME", help=text)


def _moment(text: str) -> float | str:
    if not re.search(r":|\d-\d", text):
        return numbers.non_negative(text)
    try:
        return checked_clock_time(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def moment_s(at: float | str | None, clock: Clock, *, end_s: float) -> float | None:
    """The time that --at names, in the run's seconds. One after the run's end is refused."""
    at_s = clock.t_s_at(at) if isinstance(at, str) else at
    if at_s is not None and at_s > end_s + 1e-6:
        given = at if isinstance(at, str) else f"{at:g}"
        raise EvengridError(f"--at {given} is after the end of the run, which lasts {clock.course(end_s)}")
    return at_s


def run(args: Namespace) -> int:
    record = read_run(args.run)
    folder = args.out or args.run
    check_folder(folder)
    print(*draw(Comparison(record.grid, {record.facts.controller: record}), folder, args), sep="\n")
    return 0


def draw(comparison: Comparison, folder: Path, args: Namespace) -> list[Path]:
    run = comparison.longest
    at_s = moment_s(args.at, run.clock, end_s=run.frames[-1].plant.t_s)
    with warnings.catch_warnings(record=True) as caught:
        paths = write_figures(comparison, folder, args.format or ["png"], at_s)
    no_font = "no installed font has every letter of the ids; --format svg leaves them to the viewer"
    for note in dict.fromkeys(no_font if "Glyph" in str(each.message) else each.message for each in caught):
        print(f"evengrid: note: {note}", file=sys.stderr)
    return paths
