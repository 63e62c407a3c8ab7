"""`evengrid compare`: simulate several controllers on one grid, and print and draw them side by side."""

import json
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from evengrid.cli.grid_options import add_grid_options, add_simulation_options, grid_from, network_applied
from evengrid.cli.plot import add_figure_options, draw, moment_s
from evengrid.cli.progress import progress_shown
from evengrid.runs.clock import Clock
from evengrid.views.comparison import (
    DEFAULT_CONTROLLERS,
    compare_controllers,
    default_controllers,
    site_controllers,
)
from evengrid.views.figures.output import check_folder
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.errors import EvengridError


def add_arguments(parser: ArgumentParser) -> None:
    add_grid_options(parser, controller=False)
    names = ", ".join(CONTROLLERS)
    defaults = f"{','.join(DEFAULT_CONTROLLERS)}; on a site {','.join(site_controllers())}"
    text = f"any of {names}, or your own as module:Class (default {defaults})"
    parser.add_argument("--controllers", "--controller", action="append", metavar="C,C", help=text)
    add_simulation_options(parser)
    parser.add_argument("--no-scenario", action="store_true", help="leave the loads alone")
    text = "print the result as JSON, and nothing else; figures are drawn only if --out or --format asks"
    parser.add_argument("--json", action="store_true", help=text)
    parser.add_argument("--no-figures", action="store_true", help="print the table and write nothing")
    add_figure_options(parser, "compare-<grid name>")


def run(args: Namespace) -> int:
    grid = network_applied(grid_from(args), args)
    folder = _figure_folder(args, grid.name)
    duration_s = args.duration or grid.scenario.end_s
    starts_s = () if args.no_scenario else (0.0,)
    clock = Clock(start=grid.scenario.start, speed_up=grid.scenario.speed_up, starts_s=starts_s)
    moment_s(args.at, clock, end_s=duration_s)  # refused before the runs take their time
    lists = args.controllers or default_controllers(grid)
    names = [name.strip() for given in lists for name in given.split(",")]
    if any(":" in name for name in names):
        sys.path.append(str(Path.cwd()))
    with progress_shown() as show:
        comparison = compare_controllers(
            grid,
            filter(None, names),
            duration_s=duration_s,
            seed=args.seed or 0,
            sample_s=args.sample,
            play_scenario=not args.no_scenario,
            on_progress=show,
        )
    print(json.dumps(comparison.as_json(), indent=2) if args.json else comparison, flush=True)
    if folder:
        paths = draw(comparison, folder, args)
        print(f"\n{len(paths)} figures are in {folder}", file=sys.stderr if args.json else sys.stdout)
    return 0


def _figure_folder(args: Namespace, grid_name: str) -> Path | None:
    asked = args.out or args.format or args.at is not None
    if args.no_figures and asked:
        raise EvengridError("--out, --format and --at are for figures, which --no-figures turns off")
    if args.no_figures or (args.json and not asked):
        return None
    folder: Path = args.out or Path(f"compare-{grid_name}")
    check_folder(folder)
    return folder
