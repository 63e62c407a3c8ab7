"""`evengrid import`: turn another tool's file into a grid file."""

import sys
import textwrap
from argparse import ArgumentParser, Namespace
from collections import Counter
from pathlib import Path

from evengrid.cli.grid_source import (
    add_source_options,
    read_printing_notes,
    refuse_to_replace,
    source_options,
)
from evengrid.studying.reading import imported_year, with_year
from evengrid.studying.year import write_year
from evengrid_grid.devices.flexible_load import FlexibleLoad
from evengrid_grid.errors import EvengridError, printable
from evengrid_grid.fields import PHASE_LOADS_KW
from evengrid_grid.files.grid_file import grid_yaml, write_grid
from evengrid_grid.files.text import keeping_a_backup
from evengrid_grid.network import Network
from evengrid_grid.notes import Caveat, counted, in_kw
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.parts import SiteBus
from evengrid_grid.schema.scenario import Scenario
from evengrid_importers.sources import Reading


def add_arguments(parser: ArgumentParser) -> None:
    text = "pandapower JSON, an OpenDSS script, a MATPOWER case, a SimBench code, or tables"
    parser.add_argument("file", metavar="FILE", help=text)
    parser.add_argument(
        "lines", nargs="?", type=Path, metavar="LINES", help="the lines table, after a buses table"
    )
    text = "the grid file to write, YAML or .json (default: YAML on standard output)"
    parser.add_argument("-o", "--out", type=Path, metavar="GRID", help=text)
    add_source_options(parser)


def run(args: Namespace) -> int:
    args.source_lines = args.lines or args.source_lines
    if args.out:
        refuse_to_replace(args.out, args.file, args.source_lines, *dict(args.source_tables or ()))
        if args.out.suffix.lower() in (".m", ".mat", ".csv", ".tsv", ".xlsx", ".xlsm"):
            raise EvengridError(f"{args.out}: a grid file is YAML or JSON; end its name in .yaml or .json")
    options = source_options(args)
    reading = read_printing_notes(args.file, with_year(options) if args.out else options)
    rows = [printable(f"Imported from {Path(args.file).name or args.file}: {_summary(reading.grid)}.")]
    for note in reading.notes:
        mark = "- WARNING: " if isinstance(note, Caveat) else "- "
        rows += textwrap.wrap(printable(note), 106, initial_indent=mark, subsequent_indent="  ")
    if args.out:
        with keeping_a_backup(args.out) as backup:
            write_grid(_with_year_beside(reading, args.out), args.out, "\n".join(rows))
        _say_kept(args.out, backup)
        print(printable(f"{args.out}: {_summary(reading.grid)}."))
    else:
        has_code_page = not (sys.stdout.encoding or "utf-8").lower().startswith("utf")
        print(grid_yaml(reading.grid, "\n".join(rows), only_ascii=has_code_page), end="")
    return 0


def _with_year_beside(reading: Reading, out: Path) -> AnyGrid:
    """Write SimBench's year beside the grid file, and return the grid that names it."""
    if not (year := imported_year(reading)):
        return reading.grid
    path = out.with_name(f"{out.stem}-year.csv")
    with keeping_a_backup(path) as backup:
        table = write_year(year, path)
    _say_kept(path, backup)
    print(
        printable(f"evengrid: {path} holds the year, which `evengrid study` steps through"), file=sys.stderr
    )
    return reading.grid.model_copy(update={"scenario": Scenario(), "year": table})


def _say_kept(path: Path, backup: Path | None) -> None:
    if backup and backup.exists():
        print(printable(f"evengrid: the earlier {path} is kept as {backup}"), file=sys.stderr)


def _summary(grid: AnyGrid) -> str:
    network = Network(grid)
    load_kw = sum(bus.load_kw for bus in grid.buses)
    by_phase = [bus.phase_loads for bus in grid.buses if isinstance(bus, SiteBus)]
    load_kw += sum(loads.get(key, 0.0) for loads in by_phase for key in PHASE_LOADS_KW)
    load_kw += sum(each.demand_kw for each in network.devices if isinstance(each, FlexibleLoad))
    levels_kv = "/".join(f"{level_kv:g}" for level_kv in sorted(set(network.voltages_kv), reverse=True))
    closed: dict[str, list[bool]] = {"line": []}
    for line in network.lines:
        is_transformer = isinstance(line, SiteLine) and line.is_transformer
        closed.setdefault("transformer" if is_transformer else "line", []).append(line.closed)
    parts = [counted(len(network.buses), "bus") + (f" at {levels_kv} kV" if levels_kv else "")]
    parts += [_with_open(flags, noun) for noun, flags in closed.items()]
    if network.has_voltages:
        kinds = [f"{count} {kind}" for kind, count in Counter(each.kind for each in network.devices).items()]
        parts.append(f"{counted(len(network.devices), 'device')} ({', '.join(kinds)})")
    else:
        parts.append(counted(len(network.suppliers), "supplier"))
    return ", ".join([*parts, counted(len(network.forest.islands), "island"), f"{in_kw(load_kw)} of load"])


def _with_open(closed: list[bool], noun: str) -> str:
    ties = closed.count(False)
    return counted(len(closed), noun) + (f" ({ties} open)" if ties else "")
