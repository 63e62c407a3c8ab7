"""The GRID argument, the flags that override its file's settings, and those for a copy of its source."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from evengrid.cli import numbers
from evengrid.cli.grid_source import (
    add_source_options,
    print_notes,
    read_printing_notes,
    read_source,
    refuse_to_replace,
    source_options,
)
from evengrid.configuring.choices import stand_in_for_own_law
from evengrid.configuring.settings import with_settings
from evengrid.views.text.solution import coupling_warning
from evengrid_agents.laws.law import Law, find_law
from evengrid_grid.controllers import CONTROLLERS, DEFAULT_SITE_CONTROLLER
from evengrid_grid.minimax.solution import solve_grid
from evengrid_grid.network import Network
from evengrid_grid.schema.grid import AnyGrid, Grid
from evengrid_grid.schema.scenario import Communication
from evengrid_grid.tuning import limit_caveats
from evengrid_importers.options import ImportOptions
from evengrid_importers.sources import Reading, example_names, read_with_notes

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
        metavar="LOADING",
        help=(
            "leave devices alone while every line is under this share of its rating, such as 0.9; "
            "on a site, 0 makes the highest loading as low as it can be"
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
    """The grid with the flags' settings."""
    print_notes(limit_caveats(args.limit, key="--limit"))
    return with_settings(
        grid,
        law=stand_in_for_own_law(grid) if own_law_from(args) else getattr(args, "controller", None),
        frequency_band_hz=args.frequency_band,
        limit=args.limit,
        central_delay_s=getattr(args, "central_delay", None),
        relay=getattr(args, "relay", False),
    )


def grid_from(args: Namespace) -> AnyGrid:
    return checked_settings_applied(read_source(args.grid, args), args)


def checked_settings_applied(grid: AnyGrid, args: Namespace) -> AnyGrid:
    """The grid with the flags' settings, after warnings on standard error of those that will not work."""
    grid = settings_applied(grid, args)
    if args.limit and hasattr(args, "controller") and not CONTROLLERS[grid.control.law].heeds_limit:
        better = DEFAULT_SITE_CONTROLLER if Network(grid).has_voltages else "exact"
        print_notes([f"the {grid.control.law} law ignores --limit; try --controller {better}"])
    if not (isinstance(grid, Grid) and hasattr(args, "relay")):
        return grid
    if any(line.coupling_kw < 3 * line.capacity_kw for line in grid.lines):
        for warning in coupling_warning(solve_grid(grid)):  # before anything runs; `solve` says so itself
            print(f"evengrid: {warning}", file=sys.stderr)
    return grid


def add_simulation_options(parser: ArgumentParser) -> None:
    """Add the flags that `simulate` and `compare` share."""
    parser.add_argument("--duration", type=numbers.positive, metavar="S", help="default: the scenario's")
    parser.add_argument("--seed", type=int, metavar="N", help="of the network's chance events (default 0)")
    parser.add_argument("--sample", type=numbers.positive, metavar="S", help="time between recorded frames")
    group = parser.add_argument_group("the network between neighbours; these override the scenario's")
    for flag, kind, metavar, text in (
        ("--delay-ms", numbers.non_negative, "MS", "per hop (default 1)"),
        ("--jitter-ms", numbers.non_negative, "MS", "the delay varies by up to this either way"),
        ("--loss", numbers.probability, "P", "the share of messages lost"),
        ("--duplication", numbers.probability, "P", "the share that arrive twice"),
        (
            "--reordering",
            numbers.probability,
            "P",
            "the share that are held back, so that later ones overtake",
        ),
        ("--meter-noise-kw", numbers.non_negative, "KW", "the standard deviation of each power reading"),
        ("--meter-noise", numbers.probability, "SHARE", "that of every reading: 0.01 is 1%% of it"),
        ("--meter-skew-s", numbers.non_negative, "S", "each bus's readings come late by up to this"),
        ("--impedance-error", numbers.probability, "SHARE", "on a site, how wrong the agents' cable data is"),
    ):
        group.add_argument(flag, type=kind, metavar=metavar, help=text)


def network_applied(grid: AnyGrid, args: Namespace) -> AnyGrid:
    return with_settings(grid, network={name: getattr(args, name) for name in Communication.model_fields})


def add_copy_options(parser: ArgumentParser, *, dispatch: str, original_for: str) -> None:
    text = f"write a copy of the pandapower file that carries {dispatch}"
    parser.add_argument("--write-back", type=Path, metavar="JSON", help=text)
    text = f"for {original_for}, the file that GRID was imported from; the import options then apply to it"
    parser.add_argument("--original", metavar="FILE", help=text)


def read_with_original(args: Namespace) -> Reading:
    """Read GRID with the link back to its source, or to the file that --original names."""
    if args.write_back:
        refuse_to_replace(args.write_back, args.grid, args.original)
    if not args.original:
        return read_printing_notes(args.grid, source_options(args))
    reading = read_printing_notes(
        args.grid, ImportOptions(ac=bool(args.source_ac), set=source_options(args).set)
    )
    args.source_set = None
    if Network(reading.grid).has_voltages:
        args.source_ac = True
    # The original's assumptions were stated when it was imported, and the grid may have replaced them.
    imported = read_with_notes(args.original, source_options(args)).imported
    return Reading(reading.grid, reading.notes, imported)


def say_written(path: Path) -> None:
    print(f"evengrid: {path} carries the dispatch", file=sys.stderr)
