"""A copy of a pandapower file that carries a dispatch. The JSON is edited as data, never loaded."""

import json
from pathlib import Path
from typing import Any

from evengrid.ac_check.dispatched_tables import (
    dispatched_tables,
    electrical_tables,
    site_tables,
)
from evengrid.ac_check.table_edits import check_same_circuit
from evengrid.runs.run import Run
from evengrid_grid.errors import EvengridError
from evengrid_grid.files.text import write_text
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.network import Network
from evengrid_grid.notes import listed
from evengrid_grid.points import SitePoint
from evengrid_grid.schema.grid import AnyGrid
from evengrid_importers.assembly.imported import Imported
from evengrid_importers.parsed.net_tables import NetTables, Table


class WriteBack:
    """Writes the copy. It is made before the dispatch is sought, so that no long run ends in a refusal."""

    def __init__(self, imported: Imported[AnyGrid] | None, grid: AnyGrid, path: Path) -> None:
        if Network(grid).has_voltages and not (imported and imported.topology.network.electrical):
            raise EvengridError(
                "--write-back copies a pandapower or SimBench net; give one as GRID, or the one that the "
                "site was imported from with --original FILE"
            )
        self._tables = electrical_tables(imported, "--write-back")
        if not self._tables.as_json:
            raise EvengridError(
                "set-points can be written back only to pandapower JSON; use --json to get them"
            )
        assert imported
        check_same_circuit(imported.grid, grid)
        self._imported = imported
        self._grid = grid
        self._path = path

    def of_solution(self, solution: Solution | SitePoint) -> None:
        if isinstance(solution, SitePoint):
            loads_kva = {bus.id: complex(bus.load_kw, bus.load_kvar) for bus in solution.grid.buses}
            self._of_site(solution, loads_kva)
            return
        _write(self._tables, dispatched_tables(self._imported, solution, self._grid), self._path)

    def of_run(self, run: Run) -> None:
        """Write the final state of a run, with the loads and breakers that it then has."""
        last = run.frames[-1].plant
        ids = [bus.id for bus in run.grid.buses]
        if isinstance(run.final, SitePoint):
            assert last.ac
            loads_kva = map(complex, last.loads_kw, last.ac.loads_kvar)
            self._of_site(run.final, dict(zip(ids, loads_kva, strict=True)))
        else:
            self._refuse_dark([bus for bus, is_live in zip(ids, last.energised, strict=True) if not is_live])
            self.of_solution(run.final)

    def _of_site(self, point: SitePoint, loads_kva: dict[str, complex]) -> None:
        self._refuse_dark(point.dark)
        changed = site_tables(self._imported, self._tables, point=point, loads_kva=loads_kva)
        _write(self._tables, changed, self._path)

    def _refuse_dark(self, dark: list[str]) -> None:
        """Refuse a result with dark buses, whose idle devices could pass for a healthy dispatch in a copy."""
        if dark:
            raise EvengridError(f"{self._path} is not written, since the grid ends dark at {listed(dark, 4)}")


def _write(tables: NetTables, changed: dict[str, Table], path: Path) -> None:
    assert tables.as_json
    document = json.loads(tables.as_json())
    net = document["_object"]
    for name, table in ({name: tables[name] for name in tables.altered} | changed).items():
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
            column: "float64" if column.endswith(("_mw", "_mvar", "_pu", "scaling")) else kind
            for column, kind in entry["dtype"].items()
        }
    return entry
