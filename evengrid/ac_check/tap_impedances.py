"""Short-circuit voltages that a net from before pandapower 3 keeps as curves over the tap position.

The curves are objects, which the AC check does not load, so their values go into the transformers' rows.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

from evengrid_importers.net_tables import NetTables, Table
from evengrid_importers.network import SourceNetwork
from evengrid_importers.pandapower.taps import TapReader
from evengrid_importers.remarks import Remarks

_SHORT_CIRCUIT_VOLTAGE = re.compile(r"vkr?(_[hml]v)?_percent")


def with_tap_impedances(
    tables: NetTables, changed: Mapping[str, Table], notes: list[str]
) -> dict[str, Table]:
    """Copies of the tables that have such curves. What is approximated is added to `notes`."""
    told = SourceNetwork()
    remarks = Remarks(told)
    taps = TapReader(tables, remarks)
    found = {}
    for name in ("trafo", "trafo3w"):
        table = changed.get(name) or tables[name]
        if "tap_dependent_impedance" not in table.columns:
            continue
        data = [
            [
                taps.percent(row, column, default=0) if _SHORT_CIRCUIT_VOLTAGE.fullmatch(column) else cell
                for column, cell in zip(table.columns, cells, strict=True)
            ]
            for row, cells in zip(table, table.data, strict=True)
        ]
        found[name] = replace(table, data=data)
    remarks.tell()
    notes += told.caveats + told.notes
    return found
