"""PyPSA's components, with their values at one snapshot. A column at its default is not exported."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files.table_files import TableFile
from evengrid_grid.files.tables import Sheet, TableRecord, composed, is_number, plain_key
from evengrid_grid.notes import Caveat, in_kw
from evengrid_importers.formats import ImportSource

_KEYS = ("name", "bus", "bus0", "v_nom", "snapshot", "s_nom", "r_per_length")


class PypsaExport:
    def __init__(self, source: ImportSource) -> None:
        self.files = {table.name.casefold(): table for table in source.tables}
        self.notes: list[str] = []
        self._source = source
        self._sheets: dict[str, Sheet | None] = {}
        self._positions: dict[str, dict[str, int]] = {}

    def components(self, kind: str) -> list["Component"]:
        """The active components of one kind."""
        return [each for each in self.all_components(kind) if each.flag("active", default=True)]

    def all_components(self, kind: str) -> list["Component"]:
        sheet = self.sheet(kind)
        if sheet is None:
            return []
        columns = {plain_key(heading): i for i, heading in enumerate(sheet.header.cells)}
        return [
            Component(export=self, kind=kind, sheet=sheet, columns=columns, record=each)
            for each in sheet.records
        ]

    def sheet(self, name: str) -> Sheet | None:
        if name not in self._sheets:
            self._sheets[name] = self._read(self.files[name]) if name in self.files else None
        return self._sheets[name]

    def in_series(self, kind: str, key: str, name: str) -> float | None:
        title = f"{kind}-{key}"
        sheet = self.sheet(title)
        if sheet is None:
            return None
        if title not in self._positions:
            self._positions[title] = {
                composed(heading): i for i, heading in enumerate(sheet.header.cells) if i
            }
        column = self._positions[title].get(name)
        if column is None:
            return None
        if self._snapshot >= len(sheet.records):
            raise sheet.header_fault(
                f"has {len(sheet.records)} snapshots, and number {self._snapshot + 1} is needed"
            )
        return sheet.number(sheet.records[self._snapshot], column)

    def refuse_an_idle_snapshot(self) -> None:
        if self._source.options.snapshot is not None and "_snapshot" not in vars(self):
            raise GridError("--snapshot needs time series, such as loads-p_set.csv, and this grid has none")

    @cached_property
    def _snapshot(self) -> int:
        """The row of the chosen snapshot, which is the same in every time series."""
        loads = self.sheet("loads-p_set")
        series = loads or next(sheet for name, sheet in self._sheets.items() if sheet and "-" in name)
        names = self._snapshot_names(series)
        wanted = self._source.options.snapshot
        if wanted is not None:
            found = [i for i, name in enumerate(names) if name.startswith(wanted.replace("T", " "))]
            found = [i for i, name in enumerate(names) if name == wanted] or found
            if len(found) != 1:
                hint = suggestion(wanted, names[:2000]) or f"; they run from {names[0]} to {names[-1]}"
                raise GridError(f"--snapshot: {wanted!r} names {len(found)} snapshots{hint}")
            return found[0]
        row = 0
        which = "the first"
        if loads:
            columns = range(1, len(loads.header.cells))
            sums_mw = [sum(loads.number(record, i) or 0.0 for i in columns) for record in loads.records]
            row = sums_mw.index(max(sums_mw))
            which = (
                f"that of the highest load ({in_kw(1000 * sums_mw[row])} in "
                f"{self.files['loads-p_set'].label})"
            )
        if len(names) > 1:
            cause = f"of {len(names):,} snapshots, only {names[row]} is read, which is {which}"
            self.notes.append(Caveat(f"{cause}; another may be worse, so choose one with --snapshot"))
        return row

    def _snapshot_names(self, series: Sheet) -> list[str]:
        """The name of each row of a series. Newer versions keep those in a table of their own."""
        if not series.records:
            raise series.header_fault("there are no rows below the header")
        listing = self.sheet("snapshots")
        if listing and len(listing.records) == len(series.records):
            keys = [
                i for i, heading in enumerate(listing.header.cells) if heading in ("snapshot", "timestep")
            ]
            return [record.cells[keys[0] if keys else 0] for record in listing.records]
        return [record.cells[0] for record in series.records]

    def _read(self, file: TableFile) -> Sheet:
        is_series = "-" in file.name or file.name.casefold() == "snapshots"

        def score(cells: list[str]) -> int:
            is_header = not cells[0] or any(plain_key(cell) in _KEYS for cell in cells)
            return len(cells) if is_header or (is_series and len(cells) > 1) else 0

        sheet = file.sheet(score=score, wanted="PyPSA's columns")
        numeric = [i for i in range(1, len(sheet.header.cells)) if any(map(is_number, sheet.filled(i)[:3]))]
        sheet.settle_decimal(numeric, self._source.options.decimal)
        self._source.notes += file.notes
        return sheet


@dataclass(kw_only=True)
class Component:
    export: PypsaExport
    kind: str
    sheet: Sheet
    columns: dict[str, int]
    record: TableRecord

    @property
    def name(self) -> str:
        return composed(self.record.cells[self.columns.get("name", 0)])

    def fault(self, key: str, cause: str) -> GridError:
        return self.sheet.fault(self.record, self.columns.get(key), cause)

    def text(self, key: str) -> str:
        return composed(self.record.cells[self.columns[key]]) if key in self.columns else ""

    def flag(self, key: str, *, default: bool) -> bool:
        word = self.text(key).casefold()
        if word not in ("", "true", "false", "1", "0", "1.0", "0.0", "wahr", "falsch"):
            raise self.fault(key, f"must be True or False, not {word[:60]!r}")
        return word in ("true", "1", "1.0", "wahr") if word else default

    def optional(self, key: str) -> float | None:
        """The value at the snapshot if it has a time series, or else that in the component's own table."""
        value = self.export.in_series(self.kind, key, self.name)
        if value is None and key in self.columns and not (key.endswith("_max") and self.text(key) == "inf"):
            return self.sheet.number(self.record, self.columns[key])
        return value

    def number(self, key: str, *, default: float = 0.0, least: float = -math.inf) -> float:
        value = self.optional(key)
        if value is not None and value < least:
            raise self.fault(key, f"must not be below {least:g}, but is {value:g}")
        return default if value is None else value

    def size(self, key: str) -> float:
        """The size that an optimisation has built if the component is extendable, or else the stated one."""
        built = self.number(f"{key}_opt", least=0) if self.flag(f"{key}_extendable", default=False) else 0.0
        return built or self.number(key, least=0)


_BY_WEATHER = re.compile(r"(?i)solar|wind|(?<![a-z])pv(?![a-z])")


def power_mw(part: Component, result: str = "p") -> float | None:
    """A component's set-point, or else its last result. Older versions write 0 for no set-point."""
    set_mw = part.optional("p_set")
    solved_mw = None if set_mw else part.optional(result)
    if solved_mw is None and set_mw is None and f"{part.kind}-{result}" in part.export.files:
        return 0.0  # a series of zeros is left out
    return set_mw if solved_mw is None else solved_mw


def is_slack(generator: Component) -> bool:
    return generator.text("control").casefold() == "slack"


def is_by_weather(generator: Component) -> bool:
    has_series = generator.export.in_series("generators", "p_max_pu", generator.name) is not None
    return has_series or bool(_BY_WEATHER.search(f"{generator.text('carrier')} {generator.name}"))


def storage_cells(unit: Component) -> dict[str, float | None]:
    """A storage unit's cells in pandapower's table, which counts storage like a load."""
    size_mw = unit.size("p_nom")
    full_mwh = size_mw * unit.number("max_hours", default=1, least=0)
    charge_mwh = unit.optional("state_of_charge_initial")
    storing = unit.number("efficiency_store", default=1, least=0)
    dispatching = unit.number("efficiency_dispatch", default=1, least=0)
    return {
        "p_mw": -(power_mw(unit) or 0.0),
        "q_mvar": -unit.number("q_set"),
        "sn_mva": size_mw,
        "min_p_mw": -size_mw * unit.number("p_max_pu", default=1),
        "max_p_mw": -size_mw * unit.number("p_min_pu", default=-1),
        "max_e_mwh": full_mwh,
        "soc_percent": min(100 * charge_mwh / full_mwh, 100) if charge_mwh is not None and full_mwh else None,
        "efficiency_percent": 100 * (storing * dispatching) ** 0.5,
    }
