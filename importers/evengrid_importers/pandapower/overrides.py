"""Options that replace values in a net's tables: --column for its loads, and SimBench's study cases."""

from collections.abc import Mapping
from operator import methodcaller

from evengrid_grid.errors import GridError
from evengrid_grid.notes import Caveat, in_kw
from evengrid_importers.parsed.net_tables import NetTables, Row
from evengrid_importers.parsed.network import SourceNetwork

_SIZES = ("max_p_mw", "sn_mva")


def take_loads_from(tables: NetTables, columns: Mapping[str, str]) -> None:
    """Take the loads' p_mw from the column that --column names."""
    for heading, meaning in columns.items():
        loads = tables["load"]
        if meaning != "load_mw" or heading not in loads.columns or "p_mw" not in loads.columns:
            raise GridError(
                f"--column {heading}={meaning}: of a net, only a column of its loads can be load_mw"
            )
        tables.alter("load", p_mw=methodcaller("number", heading))


def name_idle_loads(tables: NetTables, network: SourceNetwork) -> None:
    if network.times_s or any(row.optional("p_mw") for row in tables["load"]):
        return
    for column in _SIZES:
        if size_mw := sum(row.optional(column) or 0.0 for row in tables["load"]):
            cause = f"every load's p_mw is 0, and their {column} of {in_kw(1000 * size_mw)} is not drawn"
            network.notes.insert(0, Caveat(f"{cause}; to draw that, add --column {column}=load_mw"))
            return


def apply_study_case(tables: NetTables, name: str, notes: list[str]) -> None:
    """Scale the loads and the infeed, and set the external grid's voltage, as a study case says."""
    cases = {row.text("name"): row for row in tables["loadcases"]}
    if name not in cases:
        raise GridError(f"there is no study case {name!r}; this grid has {', '.join(cases)}")
    case = cases[name]
    tables.alter(
        "load",
        p_mw=lambda row: row.number("p_mw") * case.number("pload"),
        q_mvar=lambda row: row.number("q_mvar", default=0) * case.number("qload"),
    )
    tables.alter("sgen", p_mw=lambda row: row.number("p_mw") * case.number(_factor_column(row)))
    tables.alter("ext_grid", vm_pu=lambda row: case.number("Slack_vm"))
    storage = "; storage keeps the power that the file gives it" if tables["storage"].index else ""
    notes.append(f"study case {name} sets the loads, the infeed and the external grid's voltage{storage}")


def _factor_column(sgen: Row) -> str:
    kind = sgen.text("type")
    if "PV" in kind:
        return "PV_p"
    return "Wind_p" if "Wind" in kind or "WP" in kind else "RES_p"
