"""evengrid solve"""

import json
from argparse import ArgumentParser, Namespace

from rich.console import Console
from rich.table import Column, Table

from evengrid.cli.grid_options import add_grid_options, grid_from
from evengrid.explaining import headline, reasons
from evengrid_grid.flows import steady_state
from evengrid_grid.solving import Solution, solve_grid

MOST_ROWS = 25


def add_arguments(parser: ArgumentParser) -> None:
    add_grid_options(parser, controller=False, running=False)
    parser.add_argument(
        "--method",
        choices=("exact", "lp"),
        default="exact",
        help="the agents' arithmetic (default), or HiGHS",
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON, and nothing else")


def run(args: Namespace) -> int:
    solution = solve_grid(grid_from(args), args.method)
    if args.json:
        print(json.dumps(solution.as_json(), indent=2))
    else:
        show(solution)
    return 0


def show(solution: Solution) -> None:
    grid, console = solution.grid, Console(highlight=False, markup=False, emoji=False)
    scheduled = steady_state(grid).worst_loading
    print(f"{grid.name}: {len(grid.buses)} buses; on its schedule the worst loading is {scheduled:.6f}.")
    print("", *headline(solution), *reasons(solution), "", sep="\n")

    table, limits = (
        _table("supplier", "schedule kW", "set-point kW", "output kW", "at limit"),
        solution.at_limits,
    )
    moves = sorted(
        grid.suppliers.items(), key=lambda item: -abs(solution.setpoints_kw[item[0]] - item[1].p_kw)
    )
    for bus, supplier in moves[:MOST_ROWS] if len(moves) > MOST_ROWS else grid.suppliers.items():
        powers_kw = (supplier.p_kw, solution.setpoints_kw[bus], solution.outputs_kw[bus])
        table.add_row(bus, *map(_kw, powers_kw), limits.get(bus, ""))
    console.print(table, "")

    table = _table("line", "flow kW", "capacity kW", "loading", "controllable")
    for line in sorted(solution.lines, key=lambda line: -round(line.loading, 9))[:MOST_ROWS]:
        row = (
            _kw(line.flow_kw),
            _kw(line.capacity_kw),
            f"{line.loading:.4f}",
            "yes" if line.controllable else "no",
        )
        table.add_row(line.name, *row, style="red" if line.loading > 1 + 1e-6 else None)
    console.print(table)
    if max(len(moves), len(solution.lines)) > MOST_ROWS:
        print(f"\nThe tables stop at the {MOST_ROWS} largest moves and loadings; --json has them all.")


def _table(first: str, *others: str) -> Table:
    columns = (Column(name, justify="right") for name in others)
    return Table(Column(first, overflow="fold"), *columns, box=None, pad_edge=False)


def _kw(value: float) -> str:
    return f"{round(value, 3) + 0.0:.3f}"
