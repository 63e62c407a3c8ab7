"""An operating point of the paper's model as tables. A long one stops at the rows that matter most."""

from rich.console import Console
from rich.table import Column, Table

from evengrid_grid.limits import OVERLOAD
from evengrid_grid.minimax.solution import Solution

MOST_ROWS = 25


def print_point_tables(solution: Solution) -> None:
    print_suppliers(solution)
    print()
    table = number_table("line", "flow kW", "capacity kW", "loading", "controllable")
    unrated = {line.name for line in solution.grid.lines if line.unrated}
    for line in sorted(solution.lines, key=lambda line: -round(line.loading, 9))[:MOST_ROWS]:
        doubt = "?" * (line.name in unrated)
        row = (
            kw_cell(line.flow_kw),
            kw_cell(line.capacity_kw) + doubt,
            f"{line.loading:.4f}{doubt}",
            "yes" if line.controllable else "no",
        )
        table.add_row(line.name, *row, style="red" if line.loading > OVERLOAD else None)
    print_table(table)
    if len(solution.lines) > MOST_ROWS:
        print(f"The table stops at the {MOST_ROWS} highest loadings; --json has them all.")


def print_suppliers(solution: Solution) -> None:
    table = number_table("supplier", "schedule kW", "set-point kW", "output kW", "at limit")
    beyond = {each.bus: each for each in solution.supply.suppliers_beyond_limits}
    limits = solution.at_limits | {
        bus: f"{abs(each.excess_kw):.3f} kW {'OVER' if each.excess_kw > 0 else 'UNDER'}"
        for bus, each in beyond.items()
    }
    suppliers = list(solution.grid.suppliers.items())
    if len(suppliers) > MOST_ROWS:
        suppliers.sort(
            key=lambda item: (item[0] not in beyond, -abs(solution.setpoints_kw[item[0]] - item[1].p_kw))
        )
    for bus, supplier in suppliers[:MOST_ROWS]:
        powers_kw = (supplier.p_kw, solution.setpoints_kw[bus], solution.outputs_kw[bus])
        table.add_row(
            bus, *map(kw_cell, powers_kw), limits.get(bus, ""), style="red" if bus in beyond else None
        )
    print_table(table)
    if len(suppliers) > MOST_ROWS:
        print(f"The table stops at the {MOST_ROWS} largest moves; --json has them all.")


def number_table(first: str, *others: str) -> Table:
    columns = (Column(name, justify="right") for name in others)
    return Table(Column(first, overflow="fold"), *columns, box=None, pad_edge=False)


def print_table(table: Table) -> None:
    Console(highlight=False, markup=False, emoji=False).print(table)


def kw_cell(value: float) -> str:
    return f"{value:z.3f}"
