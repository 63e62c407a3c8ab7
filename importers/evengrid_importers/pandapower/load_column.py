"""Nets whose loads are all 0, with their size in another column, as planning tools write them."""

from collections.abc import Mapping
from dataclasses import replace

from evengrid_grid.errors import GridError
from evengrid_grid.notes import Caveat, in_kw
from evengrid_importers.net_tables import NetTables
from evengrid_importers.network import SourceNetwork

_SIZES = ("max_p_mw", "sn_mva")


def take_loads_from(tables: NetTables, columns: Mapping[str, str]) -> None:
    """For --column. Alters the tables, so that a check or a copy of the net has these loads too."""
    for heading, meaning in columns.items():
        loads = tables["load"]
        if meaning != "load_mw" or heading not in loads.columns or "p_mw" not in loads.columns:
            raise GridError(
                f"--column {heading}={meaning}: of a net, only a column of its loads can be load_mw"
            )
        at = loads.columns.index("p_mw")
        data = [
            [*cells[:at], row.number(heading), *cells[at + 1 :]]
            for row, cells in zip(loads, loads.data, strict=True)
        ]
        tables.alter(replace(loads, data=data))


def name_idle_loads(tables: NetTables, network: SourceNetwork) -> None:
    if network.times_s or any(row.optional("p_mw") for row in tables["load"]):
        return
    for column in _SIZES:
        if size_mw := sum(row.optional(column) or 0.0 for row in tables["load"]):
            cause = f"every load's p_mw is 0, and their {column} of {in_kw(1000 * size_mw)} is not drawn"
            network.notes.insert(0, Caveat(f"{cause}; to draw that, add --column {column}=load_mw"))
            return
