"""A copy of a pandapower file that carries a dispatch. The JSON is edited as data, never loaded."""

import json
from pathlib import Path
from typing import Any

from evengrid.ac_check.dispatched_tables import dispatched_tables, electrical_tables
from evengrid_grid.errors import EvengridError
from evengrid_grid.files.text import write_text
from evengrid_grid.importing.assembly import Imported
from evengrid_grid.importing.net_tables import Table
from evengrid_grid.optimum.solution import Solution


def write_back(imported: Imported, solution: Solution, path: Path) -> None:
    as_json = electrical_tables(imported, "writing back").as_json
    if not as_json:
        raise EvengridError("set-points can be written back only to pandapower JSON; use --json to get them")
    document = json.loads(as_json())
    net = document["_object"]
    for name, table in dispatched_tables(imported, solution).items():
        net[name] = _entry(net.get(name, {"_module": "pandas.core.frame", "_class": "DataFrame"}), table)
    # Results of the old dispatch would pass for results of the new one.
    for name, entry in net.items():
        if name.startswith("res_") and isinstance(entry, dict) and isinstance(entry.get("dtype"), dict):
            net[name] = _entry(entry, Table(name, columns=list(entry["dtype"])))
    net["converged"] = False
    net["OPF_converged"] = False
    write_text(path, json.dumps(document, indent=2))


def _entry(before: dict[str, Any], table: Table) -> dict[str, Any]:
    frame = {"columns": table.columns, "index": table.index, "data": table.data}
    entry = before | {"_object": json.dumps(frame, separators=(",", ":"), default=str), "orient": "split"}
    if isinstance(entry.get("dtype"), dict):
        # A power column that happened to hold whole numbers must not cut a set-point short.
        entry["dtype"] = {
            column: "float64" if column.endswith("_mw") or column == "scaling" else kind
            for column, kind in entry["dtype"].items()
        }
    return entry
