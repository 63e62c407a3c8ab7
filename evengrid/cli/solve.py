"""`evengrid solve`: find the best set-points, at any moment of the scenario, or a site's fallback limits."""

import json
import re
import sys
from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any, cast

from evengrid.ac_check.comparison import AcCheck, check_ac
from evengrid.ac_check.dispatched_tables import electrical_tables
from evengrid.ac_check.power_flow import require_pandapower
from evengrid.ac_check.write_back import WriteBack
from evengrid.cli.grid_options import (
    add_copy_options,
    add_grid_options,
    read_with_original,
    say_written,
    settings_applied,
)
from evengrid.cli.grid_source import print_notes
from evengrid.runs.curtailment import curtailment_of
from evengrid.solving.optimum import SiteSolution, solve_network
from evengrid.studying.period import ScenarioTime, moment_of
from evengrid.views.text.cautions import curtailment_texts
from evengrid.views.text.fallback import FallbackReport
from evengrid.views.text.solution import print_solution
from evengrid.views.text.tables import MOST_ROWS, kw_cell, number_table, print_table
from evengrid_grid.errors import EvengridError, GridError, printable
from evengrid_grid.files.fallback_writing import FallbackWriter
from evengrid_grid.limits import is_overloaded
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.network import Network
from evengrid_grid.notes import counted
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.site import Site
from evengrid_importers.assembly.imported import Imported
from evengrid_importers.formats import simbench_code
from evengrid_importers.sources import EXAMPLES, Reading, example_names


def add_arguments(parser: ArgumentParser) -> None:
    add_grid_options(parser, controller=False, running=False)
    parser.add_argument(
        "--method",
        choices=("exact", "lp"),
        default="exact",
        help="the agents' arithmetic (default), or HiGHS",
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON, and nothing else")
    text = "run an AC power flow on the dispatch (needs the pandapower extra)"
    parser.add_argument("--check-ac", action="store_true", help=text)
    add_copy_options(parser, dispatch="the dispatch", original_for="those two")
    _add_fallback_options(parser)
    _add_at_option(parser)


def run(args: Namespace) -> int:
    _check_fallback_options(args)
    _check_at_option(args)
    if args.original and not (args.check_ac or args.write_back):
        raise EvengridError("--original goes with --check-ac or --write-back")
    if args.check_ac:
        require_pandapower()
    reading = read_with_original(args)
    imported = reading.imported
    grid = settings_applied(reading.grid, args)
    writer = _fallback_writer(args, reading)
    if args.check_ac:
        if Network(grid).has_voltages:
            raise EvengridError("--check-ac is for the paper's model; a site is on AC physics already")
        electrical_tables(imported, "--check-ac")
    copy = WriteBack(imported, grid, args.write_back) if args.write_back else None
    moment = _chosen_moment(grid, args)
    solution = solve_network(Network(grid), args.method, at_s=moment.t_s if moment else None)
    report = FallbackReport.of(cast(Site, grid)) if args.fallback else None
    check = None
    if args.check_ac and isinstance(imported, Imported) and isinstance(solution, Solution):
        check = check_ac(imported, solution)
    if args.json:
        further = _moment_json(moment)
        warnings: Iterable[str] = ()
        if report:
            further["fallback"] = report.as_json()
            warnings = report.warnings()
        if check:
            further["ac"] = check.as_json()
            warnings = check.warnings
        _print_json(solution, further, warnings=warnings)
    elif report:
        report.show()
    else:
        print_solution(solution)
        if check:
            _print_ac_check(check)
    if writer and report:
        _write_limits(writer, report, reading.notes)
    if isinstance(solution, SiteSolution) and not solution.converged:
        unwritten = f"; {args.write_back} is not written" if copy else ""
        print(f"evengrid: {args.grid}: the solver did not converge{unwritten}", file=sys.stderr)
        return 1
    if copy:  # after the result, which says why if the site is dark
        copy.of_solution(solution)
        say_written(args.write_back)
    return 0


def _print_json(
    solution: Solution | SiteSolution, further: dict[str, Any], *, warnings: Iterable[str]
) -> None:
    print(json.dumps(solution.as_json() | further, indent=2))
    print_notes(curtailment_texts(curtailment_of(solution)))
    for warning in warnings:
        print(f"evengrid: warning: {warning}", file=sys.stderr)


def _print_ac_check(check: AcCheck) -> None:
    print()
    if check.converged:
        low, high = (pick(check.buses, key=lambda bus: bus.voltage_pu) for pick in (min, max))
        print(f"AC power flow on this dispatch: {kw_cell(check.losses_kw or 0.0)} kW of losses.")
        print(f"Voltages: {low.voltage_pu:.4f} pu at {low.bus} to {high.voltage_pu:.4f} pu at {high.bus}.\n")
        table = number_table("line", "loading", "AC loading", "difference")
        for name, ours, true in sorted(check.lines, key=lambda line: -line.ac_loading)[:MOST_ROWS]:
            row = f"{ours:.4f}", f"{true:.4f}", f"{true - ours:+.4f}"
            table.add_row(name, *row, style="red" if is_overloaded(true) else None)
        print_table(table)
        print()
    for warning in check.warnings:
        print(f"Warning: {warning}.")
    if not check.warnings:
        print("The AC power flow bears the model out.")


def _add_fallback_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("on a site, limits that are safe with no communication")
    group.add_argument("--fallback", action="store_true", help="work out such a limit for each device")
    group.add_argument("--write", action="store_true", help="write them into the site's file")
    group.add_argument("-o", "--out", type=Path, metavar="FILE", help="write them into a copy instead")
    # These are short for --write-back, and --write would make them ambiguous.
    parser.add_argument("--w", "--wr", "--wri", "--writ", dest="write_back", type=Path, help=SUPPRESS)


def _check_fallback_options(args: Namespace) -> None:
    if (args.write or args.out) and not args.fallback:
        flag = "--write" if args.write else "--out"
        raise EvengridError(f"{flag} goes with --fallback; for a copy with the dispatch, use --write-back")
    if args.write and args.source_set:
        raise EvengridError(
            "--write would put limits for the changed site into the unchanged file; use --out"
        )
    if args.out and args.write_back and args.out.resolve() == args.write_back.resolve():
        raise EvengridError(f"--out and --write-back both name {args.out}; give each its own file")


def _fallback_writer(args: Namespace, reading: Reading) -> FallbackWriter | None:
    """Refuse what --fallback cannot do, and return its writer, or None if nothing is to be written."""
    if not args.fallback:
        return None
    is_imported = bool(reading.imported) and not args.original
    if not isinstance(reading.grid, Site):
        remedy = "add --ac" if is_imported else "this is a grid of format 1, which has no devices to limit"
        raise GridError(f"--fallback is for a site (format 2); {remedy}", file=args.grid)
    if not (args.write or args.out):
        return None
    path = Path(args.grid)
    is_example = args.grid in example_names() and not path.is_file()
    source = EXAMPLES / f"{args.grid}.yaml" if is_example else None
    if not is_imported and path.is_file():
        source = path
    if not args.out and source != path:
        what = "an example" if is_example else "imported" if is_imported else "not a regular file"
        raise GridError(f"it is {what}, so --write cannot change it; use --out FILE", file=args.grid)
    for each in (source or path, args.original):
        if args.out and each and args.out.exists() and Path(each).exists() and args.out.samefile(each):
            raise GridError("it is also the input; name another file, or use --write alone", file=str(each))
    source = None if args.source_set else source  # a changed site is written anew
    return FallbackWriter(reading.grid, source=source, target=args.out or path, encoding=args.source_encoding)


def _write_limits(writer: FallbackWriter, report: FallbackReport, notes: list[str]) -> None:
    limits_kw = report.found.limits_kw
    writer.write(limits_kw, comment="\n".join(map(printable, notes)))
    caveat = ", which are NOT ENOUGH to keep the site safe" if report.found.violations else ""
    print(f"evengrid: {writer.target} has {counted(len(limits_kw), 'limit')}{caveat}", file=sys.stderr)


def _add_at_option(parser: ArgumentParser) -> None:
    text = (
        "a moment of the scenario: 20:00, '2016-06-21 13:00', or its own seconds (default: the file's values)"
    )
    parser.add_argument("--at", metavar="TIME", help=text)


def _check_at_option(args: Namespace) -> None:
    """Check --at before the grid is read, since a date in it also chooses SimBench's day."""
    if args.at is None:
        return
    if args.check_ac or args.write_back or args.fallback:
        raise EvengridError("--check-ac, --write-back and --fallback take the file's own values, and no --at")
    if (
        simbench_code(args.grid)
        and not args.source_day
        and (day := re.match(r"\s*(\d{4}-\d\d-\d\d)", args.at))
    ):
        with suppress(ValueError):
            args.source_day = date.fromisoformat(day[1])


def _chosen_moment(grid: AnyGrid, args: Namespace) -> ScenarioTime | None:
    """The moment that --at names, which is also printed unless the output is JSON."""
    if args.at is None:
        if grid.scenario.sessions and not args.fallback:
            remedy = "choose a time with --at, or take the whole night with `study`"
            print(f"evengrid: warning: no car is plugged in before the scenario; {remedy}", file=sys.stderr)
        return None
    moment = moment_of(grid, float(args.at) if re.fullmatch(r"-?\d+(\.\d*)?", args.at) else args.at)
    if not args.json:
        has_battery = any(part.role == "battery" for part in Network(grid).devices)
        held = ", with batteries as charged as the file has them" * has_battery
        print(f"At {moment.text}{held}{', as if no car had charged yet' * bool(grid.scenario.sessions)}:")
    return moment


def _moment_json(moment: ScenarioTime | None) -> dict[str, Any]:
    return {"t_s": moment.t_s, "clock_time": moment.stamp} if moment else {}
