"""The formats of other tools: how each is recognised, and which reader takes it.

A new format is a folder with a `reader` module, and an entry in `FORMATS`. This module is loaded for every
grid, so a reader is imported only once its format is recognised.
"""

import pkgutil
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from evengrid_grid.files.table_files import MAYBE_TABLES, TableFile, tables_beside
from evengrid_grid.files.tables import plain_key
from evengrid_grid.files.text import read_typed_text
from evengrid_importers.foreign import refuse_unread
from evengrid_importers.options import ImportOptions

if TYPE_CHECKING:
    from evengrid_importers.parsed.network import SourceNetwork

OPENDSS_CIRCUIT = re.compile(r"""(?im)^[ \t]*new[ \t]+(object[ \t]*=[ \t]*)?["']?circuit\.""")
_OF_A_GRID_FILE = re.compile(r"""buses["']?\s*:|mpc\.bus|pandapowerNet""")
_PYPSA_TABLES = ("buses", "lines", "transformers", "loads", "generators", "storage_units", "network")
_PYPSA_KEYS = frozenset(["v_nom", "s_nom", "p_set", "p_nom"])
_WITH_UNIT = re.compile(r"(.*_)?(kw|mw|kva|mva|kv|ohm|amps|a|ka)")
_PYPSA_MINOR_KEY = re.compile(
    r"|name|bus[01]?|carrier|type|control|active|sign|length|[rxybg]|(v|q|s|sub|num)_.*"
)
"""PyPSA's own columns that can hold neither a load nor a rating."""


@dataclass(kw_only=True)
class ImportSource:
    """What a user gave as a grid, before its format is known."""

    name: str
    """The path, example name or code as the user typed it."""
    path: Path
    options: ImportOptions
    notes: list[str] = field(default_factory=list)
    """What was assumed in reading the file."""

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    @cached_property
    def tables(self) -> list[TableFile]:
        """The tables in the source's workbook or folder.

        Empty unless it is a folder, a workbook or a table.
        """
        is_plain = (
            self.suffix in MAYBE_TABLES and self.path.is_file() and not _OF_A_GRID_FILE.search(self.text)
        )
        return tables_beside(self.path, self.options.encoding, is_table=is_plain or self.options.names_tables)

    @cached_property
    def text(self) -> str:
        """The file's text, which is read once however many formats look at it."""
        return read_typed_text(self.path, self.options.encoding, self.notes)


@dataclass(frozen=True, kw_only=True)
class Format:
    """One of the formats. Its three tests are tried in the order in which they stand here."""

    reader: str
    """The function that reads it, as "module:function" within this package."""
    by_code: Callable[[str], bool] | None = None
    """Recognises a name that is no file."""
    by_path: Callable[[ImportSource], bool] | None = None
    """Recognises a path without reading it as text, since it may be a folder or a binary file."""
    by_text: Callable[[ImportSource], bool] | None = None
    """Recognises the text of a file whose path no format knows."""
    takes: tuple[str, ...] = ()
    """The format-specific import options that it accepts."""

    def read(self, source: ImportSource) -> "SourceNetwork":
        source.options.refuse_all_but(self.takes)
        network: SourceNetwork = pkgutil.resolve_name(f"{__package__}.{self.reader}")(source)
        return network


def simbench_code(source: str) -> str | None:
    """The SimBench code in `source`, or None if it does not look like one."""
    if source.lower().startswith("simbench:"):
        return source.partition(":")[2]
    return source if re.fullmatch(r"(?i)\d-(EHV|HV|MV|LV|complete)\w*-[\w.-]*(sw|-\d)", source) else None


def _is_simbench_folder(source: ImportSource) -> bool:
    nodes = [table for table in source.tables if table.name.casefold() == "node" and not table.workbook]
    is_meant = source.path.is_dir() or source.path.stem.casefold() in ("node", "line", "load")
    return is_meant and any({"id", "vmR"} <= set(cells) for table in nodes for cells in table.top_rows())


def _is_pandapower_json(source: ImportSource) -> bool:
    return bool(re.match(r"\s*\{", source.text) and re.search(r'"_class"\s*:\s*"pandapowerNet"', source.text))


def _is_pandapower_workbook(source: ImportSource) -> bool:
    titles = {table.title for table in source.tables}
    if "bus" not in titles or source.options.tables:
        return False
    buses = next(table for table in source.tables if table.title == "bus")
    is_as_saved = any(cells[:3] == ["", "name", "vn_kv"] for cells in buses.top_rows())
    return "dtypes" in titles or (is_as_saved and "ext_grid" in titles)


def _is_pypsa_export(source: ImportSource) -> bool:
    """Whether the tables are PyPSA's, and not a user's own that only borrow some of its names."""
    options = source.options
    if options.names_tables or options.columns or options.units or options.voltage_kv:
        return False
    tables = {table.name.casefold(): table for table in source.tables}
    if "buses" not in tables or (
        source.suffix == ".csv" and source.path.stem.casefold() not in _PYPSA_TABLES
    ):
        return False
    keys = {name: _pypsa_headings(tables[name]) if name in tables else set() for name in _PYPSA_TABLES}
    every = set().union(*keys.values())
    if "pypsa_version" in every:
        return True
    if "bus0" not in every or every.isdisjoint(_PYPSA_KEYS) or any(map(_WITH_UNIT.fullmatch, every)):
        return False
    has_loads = "p_set" in keys["loads"] or "loads-p_set" in tables
    doubtful = set() if has_loads else keys["loads"] | keys["buses"]
    doubtful |= set() if keys["lines"] & {"s_nom", "type"} else keys["lines"]
    return all(map(_PYPSA_MINOR_KEY.fullmatch, doubtful))


def _pypsa_headings(table: TableFile) -> set[str]:
    rows = (set(map(plain_key, cells)) for cells in table.top_rows())
    return next((keys for keys in rows if keys & {"name", "bus", "bus0", *_PYPSA_KEYS}), set())


def _is_matpower_script(source: ImportSource) -> bool:
    if source.suffix in (".yaml", ".yml", ".json"):
        return False
    return bool(re.search(r"(?m)^[ \t]*mpc\.bus\b", source.text))


def opendss_scripts(folder: Path) -> list[Path]:
    return sorted(folder.glob("*.[dD][sS][sS]"))


def _is_opendss(source: ImportSource) -> bool:
    if source.path.is_dir():
        has_lines_table = any(
            re.search(r"(?i)(line|branch).*\.(csv|tsv|xls.)$", each.name) for each in source.path.glob("*")
        )
        return bool(opendss_scripts(source.path)) and not (has_lines_table or source.options.names_tables)
    return source.suffix == ".dss" or (source.suffix == ".txt" and bool(OPENDSS_CIRCUIT.search(source.text)))


def _has_suffix(*suffixes: str) -> Callable[[ImportSource], bool]:
    return lambda source: source.suffix in suffixes


# Where two formats pass the same kind of test, the earlier one wins.
FORMATS = (
    Format(reader="simbench.reader:read_code", by_code=lambda name: simbench_code(name) is not None),
    Format(reader="opendss.reader:read_script", by_path=_is_opendss),
    Format(reader="simbench.reader:read_csv_folder", by_path=_is_simbench_folder),
    Format(reader="pandapower.reader:read_workbook", by_path=_is_pandapower_workbook, takes=("columns",)),
    Format(reader="pypsa.reader:read_export", by_path=_is_pypsa_export, takes=("slack", "snapshot")),
    Format(
        reader="tables.reader:read_tables",
        by_path=lambda source: source.path.is_dir() or bool(source.tables),
        takes=("tables", "columns", "units", "voltage_kv", "base_mva", "slack"),
    ),
    Format(reader="matpower.reader:read_mat", by_path=_has_suffix(".mat")),
    Format(reader="pandapower.reader:refuse_pickle", by_path=_has_suffix(".p", ".pkl", ".pickle")),
    Format(reader="pandapower.reader:read_json", by_text=_is_pandapower_json, takes=("columns",)),
    Format(reader="matpower.reader:read_script", by_path=_has_suffix(".m"), by_text=_is_matpower_script),
)


def format_of_code(name: str) -> Format | None:
    return next((each for each in FORMATS if each.by_code and each.by_code(name)), None)


def format_of_file(source: ImportSource) -> Format | None:
    """The format that recognises the file, or None if it is to be read as one of evengrid's own."""
    for each in FORMATS:
        if each.by_path and each.by_path(source):
            return each
    refuse_unread(source.path)
    return next((each for each in FORMATS if each.by_text and each.by_text(source)), None)
