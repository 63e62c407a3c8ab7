"""SimBench's study cases, which scale loads and infeed and set the external grid's voltage."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from evengrid_grid.errors import GridError
from evengrid_importers.net_tables import NetTables, Row


def apply_study_case(tables: NetTables, name: str, notes: list[str]) -> None:
    """Alters the tables, so that a check or a copy of the net has the case too."""
    cases = {row.text("name"): row for row in tables["loadcases"]}
    if name not in cases:
        raise GridError(f"there is no study case {name!r}; this grid has {', '.join(cases)}")
    case = cases[name]
    _alter(
        tables,
        "load",
        p_mw=lambda row: row.number("p_mw") * case.number("pload"),
        q_mvar=lambda row: row.number("q_mvar", default=0) * case.number("qload"),
    )
    _alter(tables, "sgen", p_mw=lambda row: row.number("p_mw") * case.number(_factor_column(row)))
    _alter(tables, "ext_grid", vm_pu=lambda row: case.number("Slack_vm"))
    storage = "; storage keeps the power that the file gives it" if tables["storage"].index else ""
    notes.append(f"study case {name} sets the loads, the infeed and the external grid's voltage{storage}")


def _factor_column(sgen: Row) -> str:
    kind = sgen.text("type")
    if "PV" in kind:
        return "PV_p"
    return "Wind_p" if "Wind" in kind or "WP" in kind else "RES_p"


def _alter(tables: NetTables, name: str, **rules: Callable[[Row], float]) -> None:
    table = tables[name]
    data = [_cells(row, table.columns, cells, rules) for row, cells in zip(table, table.data, strict=True)]
    tables.alter(replace(table, data=data))


def _cells(
    row: Row, columns: list[str], cells: list[object], rules: Mapping[str, Callable[[Row], float]]
) -> list[object]:
    return [
        rules[column](row) if column in rules else cell for column, cell in zip(columns, cells, strict=True)
    ]
