"""evengrid solve"""

import json
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from typing import Any

from rich.console import Console

from evengrid.ac_check.comparison import AcCheck, check_ac
from evengrid.ac_check.dispatched_tables import electrical_tables
from evengrid.ac_check.power_flow import require_pandapower
from evengrid.ac_check.write_back import WriteBack
from evengrid.cli.at_option import add_at_option, check_at_option, chosen_moment, moment_json
from evengrid.cli.fallback_options import (
    add_fallback_options,
    check_fallback_options,
    fallback_writer,
    write_limits,
)
from evengrid.cli.grid_options import add_grid_options, settings_applied
from evengrid.cli.grid_source import tell
from evengrid.cli.source_copy import add_copy_options, read_with_original, say_written
from evengrid.runs.curtailment import curtailment_of
from evengrid.solving.at_time import paper_grid_at
from evengrid.solving.site_solution import SiteSolution, solve_site
from evengrid.views.cautions import curtailment_texts
from evengrid.views.explaining import optimum_story
from evengrid.views.fallback_report import FallbackReport
from evengrid.views.optimum_text import solution_story
from evengrid.views.point_tables import MOST_ROWS, kw_cell, number_table, print_point_tables
from evengrid.views.site_text import print_site_tables
from evengrid_grid.errors import EvengridError
from evengrid_grid.files.fallback_writing import FallbackWriter
from evengrid_grid.limits import OVERLOAD
from evengrid_grid.minimax.solution import Solution, solve_grid
from evengrid_grid.schema.site import Site
from evengrid_importers.assembly import Imported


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
    add_fallback_options(parser)
    add_at_option(parser)


def run(args: Namespace) -> int:
    check_fallback_options(args)
    check_at_option(args)
    if args.original and not (args.check_ac or args.write_back):
        raise EvengridError("--original goes with --check-ac or --write-back")
    if args.check_ac:
        require_pandapower()
    reading = read_with_original(args)
    imported = reading.imported
    grid = settings_applied(reading.grid, args)
    writer = fallback_writer(args, reading)
    if args.check_ac:
        if isinstance(grid, Site):
            raise EvengridError("--check-ac is for the paper's model; a site is on AC physics already")
        electrical_tables(imported, "--check-ac")
    copy = WriteBack(imported, grid, args.write_back) if args.write_back else None
    if isinstance(grid, Site):
        return _run_on_site(grid, args, copy=copy, writer=writer, notes=reading.notes)
    moment = chosen_moment(grid, args)
    solution = solve_grid(paper_grid_at(grid, moment.t_s) if moment else grid, args.method)
    check = check_ac(imported, solution) if isinstance(imported, Imported) and args.check_ac else None
    if copy:
        copy.of_solution(solution)
        say_written(args.write_back)
    if args.json:
        further = moment_json(moment) | ({"ac": check.as_json()} if check else {})
        _print_json(solution, further, warnings=check.warnings if check else ())
    else:
        show(solution)
        if check:
            show_ac(check)
    return 0


def _run_on_site(
    site: Site, args: Namespace, *, copy: WriteBack | None, writer: FallbackWriter | None, notes: list[str]
) -> int:
    moment = chosen_moment(site, args)
    solution = solve_site(site, args.method, at_s=moment.t_s if moment else None)
    report = FallbackReport.of(site) if args.fallback else None
    if args.json:
        further = moment_json(moment) | ({"fallback": report.as_json()} if report else {})
        _print_json(solution, further, warnings=report.warnings() if report else ())
    elif report:
        report.show()
    else:
        print(*solution_story(solution), sep="\n")
        print_site_tables(solution)
    if writer and report:
        write_limits(writer, report, notes)
    if not solution.converged:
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
    tell(curtailment_texts(curtailment_of(solution)))
    for warning in warnings:
        print(f"evengrid: warning: {warning}", file=sys.stderr)


def show(solution: Solution) -> None:
    print(*optimum_story(solution), "", sep="\n")
    print_point_tables(solution)


def show_ac(check: AcCheck) -> None:
    print()
    if check.converged:
        low, high = (pick(check.buses, key=lambda bus: bus.voltage_pu) for pick in (min, max))
        print(f"AC power flow on this dispatch: {kw_cell(check.losses_kw or 0.0)} kW of losses.")
        print(f"Voltages: {low.voltage_pu:.4f} pu at {low.bus} to {high.voltage_pu:.4f} pu at {high.bus}.\n")
        table = number_table("line", "loading", "AC loading", "difference")
        for name, ours, true in sorted(check.lines, key=lambda line: -line.ac_loading)[:MOST_ROWS]:
            row = f"{ours:.4f}", f"{true:.4f}", f"{true - ours:+.4f}"
            table.add_row(name, *row, style="red" if true > OVERLOAD else None)
        Console(highlight=False, markup=False, emoji=False).print(table, "")
    for warning in check.warnings:
        print(f"Warning: {warning}.")
    if not check.warnings:
        print("The AC power flow bears the model out.")
