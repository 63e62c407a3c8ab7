"""The grid argument, and the flags that override its file's settings."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from evengrid.cli import numbers
from evengrid.cli.grid_source import add_source_options, read_source, tell
from evengrid.configuring.settings import with_settings
from evengrid.views.explaining import coupling_warning
from evengrid_agents.laws.law import Law
from evengrid_agents.laws.lookup import find_law
from evengrid_grid.controllers import CONTROLLERS, DEFAULT_CONTROLLER, DEFAULT_SITE_CONTROLLER
from evengrid_grid.minimax.solution import solve_grid
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.grid import Grid
from evengrid_grid.tuning import limit_doubts
from evengrid_importers.sources import example_names

DEFAULT_GRID = "cigre-microgrid"


def add_grid_options(parser: ArgumentParser, *, controller: bool = True, running: bool = True) -> None:
    text = f"a grid file or an example: {', '.join(example_names())} (default {DEFAULT_GRID})"
    parser.add_argument("grid", nargs="?", default=DEFAULT_GRID, metavar="GRID", help=text)
    group = parser.add_argument_group("settings that override the grid file's")
    if controller:
        group.add_argument(
            "--controller", metavar="C", help=f"{', '.join(CONTROLLERS)}, or your own law as module:Class"
        )
    group.add_argument(
        "--frequency-band",
        type=numbers.band,
        metavar="HZ",
        help="how far an optimiser may move the frequency, or inf",
    )
    group.add_argument(
        "--limit",
        type=numbers.non_negative,
        metavar="J",
        help=(
            "keep to the schedule while all lines are under this loading, such as 0.9; on a site, "
            "0 is pure minimax"
        ),
    )
    if running:
        group.add_argument(
            "--central-delay", type=numbers.non_negative, metavar="S", help="of the central controller"
        )
        group.add_argument("--relay", action="store_true", help="trip lines that stay overloaded")
    add_source_options(parser)


def own_law_from(args: Namespace) -> type[Law] | None:
    """The user's own law, if --controller names one. Its module may be in the working directory."""
    name = getattr(args, "controller", None)
    if name is None or name in CONTROLLERS:
        return None
    sys.path.append(str(Path.cwd()))
    return find_law(name)


def settings_applied(grid: AnyGrid, args: Namespace) -> AnyGrid:
    """A user's own law gets the consensus law's timing and gains."""
    tell(limit_doubts(args.limit, key="--limit"))
    return with_settings(
        grid,
        law=DEFAULT_CONTROLLER if own_law_from(args) else getattr(args, "controller", None),
        frequency_band_hz=args.frequency_band,
        limit=args.limit,
        central_delay_s=getattr(args, "central_delay", None),
        relay=getattr(args, "relay", False),
    )


def grid_from(args: Namespace) -> AnyGrid:
    return made_ready(read_source(args.grid, args), args)


def made_ready(grid: AnyGrid, args: Namespace) -> AnyGrid:
    """With the flags' settings, and a word on standard error about those that will not work."""
    grid = settings_applied(grid, args)
    if args.limit and hasattr(args, "controller") and not CONTROLLERS[grid.control.law].heeds_limit:
        better = "exact" if isinstance(grid, Grid) else DEFAULT_SITE_CONTROLLER
        note = f"the {grid.control.law} law ignores --limit; try --controller {better}"
        print(f"evengrid: note: {note}", file=sys.stderr)
    if not (isinstance(grid, Grid) and hasattr(args, "relay")):
        return grid
    if any(line.coupling_kw < 3 * line.capacity_kw for line in grid.lines):
        for warning in coupling_warning(solve_grid(grid)):  # before anything runs; `solve` says so itself
            print(f"evengrid: {warning}", file=sys.stderr)
    return grid
