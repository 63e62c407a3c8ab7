"""A SimBench code or CSV folder as a `SourceNetwork`. The optional simbench package makes the net."""

import csv
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files.table_files import TableFile
from evengrid_grid.files.tables import Sheet, TableRecord, is_number
from evengrid_grid.notes import Caveat, listed
from evengrid_grid.systems import extra_needed
from evengrid_importers.formats import ImportSource, simbench_code
from evengrid_importers.pandapower.reader import pandapower_network
from evengrid_importers.pandapower.tables import silenced, tables_of_net
from evengrid_importers.parsed.network import SourceNetwork

_NULL = "NULL"
_NO_NUMBERS = ("", "null", "nan", "inf", "-inf", "true", "false")
_KEYS = ("id", "time", "node", "Study Case")
_NO_PART_OF_THE_GRID = ("Coordinates", "Measurement", "Substation", "NodePFResult")


def read_code(source: ImportSource) -> SourceNetwork:
    code = simbench_code(source.name) or ""
    return pandapower_network(tables_of_net(net_of_code(code)), source.options, name=code)


def read_csv_folder(source: ImportSource) -> SourceNetwork:
    net = net_of_tables(source.tables, decimal=source.options.decimal, notes=source.notes)
    folder = source.tables[0].path.resolve().parent
    return pandapower_network(tables_of_net(net), source.options, name=folder.name)


def net_of_code(code: str) -> Any:
    simbench = simbench_package("a SimBench code")
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        raise GridError(f"no such SimBench code{suggestion(code, codes)}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about simbench's use of pandas, which a user cannot mend
        return simbench.get_simbench_net(code)


def simbench_package(wanted_for: str) -> Any:
    try:
        import simbench
    except ImportError:
        raise GridError(extra_needed(wanted_for, extra="simbench")) from None
    return simbench


def net_of_tables(tables: list[TableFile], *, decimal: str | None, notes: list[str]) -> Any:
    simbench = simbench_package("SimBench's CSV folder")
    known = simbench.csv_tablenames(["elements", "profiles", "types", "cases", "res_elements"])
    files = {name: table for table in tables for name in known if table.name.casefold() == name.casefold()}
    if others := [
        table.label for table in tables if table not in files.values() and table.path.suffix == ".csv"
    ]:
        notes.append(Caveat(f"these are none of SimBench's tables, and are not read: {listed(others)}"))
    sheets = {name: _sheet(table, notes) for name, table in files.items()}
    _refuse_unknown_names(sheets)
    with TemporaryDirectory() as folder:
        for name, sheet in sheets.items():
            kinds = dict(zip(simbench.get_columns(name), simbench.get_dtypes(name), strict=False))
            texts = {
                "time",
                "Study Case",
                *(column for column, kind in kinds.items() if kind in (object, "object")),
            }
            _write(sheet, Path(folder, f"{name}.csv"), texts=texts, decimal=decimal)
        return _converted(simbench, folder)


def _sheet(table: TableFile, notes: list[str]) -> Sheet:
    def score(cells: list[str]) -> int:
        return len(cells) if any(key in cells for key in _KEYS) else 0

    sheet = table.sheet(score=score, wanted="SimBench's columns")
    notes += table.notes
    return sheet


def _refuse_unknown_names(sheets: dict[str, Sheet]) -> None:
    """Refuse an unknown node or type, for which simbench's own error would name neither file nor row."""

    def ids(*names: str) -> set[str]:
        found = (sheets[name] for name in names if name in sheets and "id" in sheets[name].header.cells)
        return {cell for sheet in found for cell in sheet.filled(sheet.header.cells.index("id"))}

    nodes = ids("Node")
    for name, sheet in sheets.items():
        types = ids(f"{name}Type", *(["DCLineType"] if name == "Line" else []))
        for position, heading in enumerate(sheet.header.cells if name not in _NO_PART_OF_THE_GRID else ()):
            is_type = heading == "type" and name in ("Line", "Transformer", "Transformer3W")
            if not (is_type or heading.startswith("node")):
                continue
            for record in sheet.records:
                if record.cells[position] not in (types if is_type else nodes):
                    owner = f"{name}Type.csv" if is_type else "Node.csv"
                    raise sheet.fault(record, position, f"{record.cells[position][:80]!r} is not in {owner}")


def _write(sheet: Sheet, path: Path, *, texts: set[str], decimal: str | None) -> None:
    """Write a copy of a table with decimal points. SimBench uses those, so 1.025 is not ambiguous."""
    numeric = [i for i, heading in enumerate(sheet.header.cells) if heading and heading not in texts]
    has_commas = any("," in record.cells[i] for record in sheet.records for i in numeric)
    sheet.settle_decimal(numeric if has_commas else (), decimal or ("comma" if has_commas else "point"))

    def cells(record: TableRecord) -> list[object]:
        found: list[object] = [cell or _NULL for cell in record.cells]
        for i in numeric:
            is_plain = not has_commas and is_number(record.cells[i])
            if not is_plain and record.cells[i].casefold() not in _NO_NUMBERS:
                found[i] = sheet.number(record, i)
        return found

    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=";").writerows([sheet.header.cells, *map(cells, sheet.records)])


def _converted(simbench: Any, folder: str) -> Any:
    try:
        with silenced("simbench"):  # its log would name the temporary copies
            net = simbench.csv2pp(folder)
            cases = net.get("loadcases")
            if cases is not None and "voltLvl" in cases:
                simbench.filter_loadcases(net)
            elif cases is not None:
                net["loadcases"] = cases.set_index("Study Case")
    except Exception as error:  # it raises anything from KeyError to AssertionError on odd data
        raise GridError(
            f"the simbench package cannot read these tables: {type(error).__name__}: {error}"
        ) from None
    return net
