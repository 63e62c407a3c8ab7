"""A buses table and a lines table as a `Network`."""

import math
import re
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files.tables import Record, Sheet, composed, plain_key, read_sheet
from evengrid_grid.importing.element import Element
from evengrid_grid.importing.network import Branch, Network, Node, Unit
from evengrid_grid.importing.options import ImportOptions
from evengrid_grid.importing.ratings import NO_RATING, coupling_of
from evengrid_grid.names import id_fault
from evengrid_grid.notes import listed

SUFFIXES = (".csv", ".tsv", ".txt")
_SETTINGS = ("droop_kw_per_hz", "inertia_kw_s_per_hz", "ramp_kw_per_s")
# Each column with its other headings, the preferred ones first.
_BUS_TEXTS = {"id": ("bus", "bus_id", "node", "name"), "external": ("slack", "external_grid", "ext_grid")}
_BUS_NUMBERS = ("load_kw", "p_kw", "min_kw", "max_kw", *_SETTINGS)
_LINE_TEXTS = {
    "from": ("from_bus", "from_node", "bus0"),
    "to": ("to_bus", "to_node", "bus1"),
    "closed": ("in_service", "status"),
}
_LINE_NUMBERS = ("capacity_kw", "coupling_kw", "vn_kv", "max_i_a", "x_ohm")
_OTHER_UNITS = {"_kw": {"_mw": 1000.0, "_w": 0.001}, "_a": {"_ka": 1000.0}}
_SYNONYMS = {"capacity_kw": ("rating_kw", "limit_kw"), "load_kw": ("demand_kw",), "vn_kv": ("voltage_kv",)}
_YES = ("true", "yes", "y", "1", "x", "closed", "on", "wahr", "ja")
_NO = ("false", "no", "n", "0", "open", "off", "falsch", "nein")


class _Table:
    def __init__(
        self,
        path: Path,
        texts: dict[str, tuple[str, ...]],
        numbers: tuple[str, ...],
        options: ImportOptions,
        notes: list[str],
    ) -> None:
        meanings = {heading: (name, 1.0) for name, others in texts.items() for heading in (name, *others)}
        for name in numbers:
            meanings |= {heading: (name, factor) for heading, factor in _headings(name)}
        needed = [name for name in texts if name in ("id", "from", "to")]

        def score(cells: list[str]) -> int:
            found = {meanings[key][0] for cell in cells if (key := plain_key(cell)) in meanings}
            return len(found) if found.issuperset(needed) else 0

        wanted = " and ".join(f"a column {name!r}" for name in needed)
        self.sheet: Sheet = read_sheet(path, score, wanted, options.encoding, notes)
        self.columns: dict[str, tuple[int, float]] = {}
        keys = [plain_key(cell) for cell in self.sheet.header.cells]
        for heading, (name, factor) in meanings.items():
            if keys.count(heading) > 1 or (heading in keys and name in self.columns and name in numbers):
                raise self.sheet.fault(self.sheet.header, keys.index(heading), f"{name} is given twice")
            if heading in keys:
                self.columns.setdefault(name, (keys.index(heading), factor))
        self._account_for_the_rest(
            keys, [name for name in (*texts, *numbers) if name not in self.columns], notes
        )
        self.sheet.settle_decimal(
            (self.columns[name][0] for name in numbers if name in self.columns), options.decimal
        )

    def _account_for_the_rest(self, keys: list[str], absent: list[str], notes: list[str]) -> None:
        used = {column for column, _ in self.columns.values()}
        ignored = []
        for column, key in enumerate(keys):
            if column in used or not any(record.cells[column] for record in self.sheet.records):
                continue
            # Passing over a misspelt load column would give a grid without load.
            near = [name for name in absent if name.rpartition("_")[0] == key != ""]
            if near := near or get_close_matches(key, absent, n=1, cutoff=0.83):
                raise self.sheet.fault(self.sheet.header, column, f"is not known; did you mean {near[0]!r}?")
            ignored.append(repr(self.sheet.header.cells[column] or column + 1))
        if ignored:
            notes.append(f"{self.sheet.path.name}: these columns are not used: {listed(ignored, 30)}")

    def fault(self, record: Record, name: str, cause: str) -> GridError:
        return self.sheet.fault(record, self.columns[name][0] if name in self.columns else None, cause)

    def text(self, record: Record, name: str) -> str:
        return record.cells[self.columns[name][0]] if name in self.columns else ""

    def number(self, record: Record, name: str, least: float = -math.inf) -> float | None:
        if name not in self.columns or (value := self.sheet.number(record, self.columns[name][0])) is None:
            return None
        if value < least:
            raise self.fault(record, name, f"must not be below {least:g}, but is {value:g}")
        return value * self.columns[name][1]

    def rating(self, record: Record, name: str) -> float | None:
        value = self.number(record, name, 0)
        return value if value and value != NO_RATING * self.columns[name][1] else None

    def flag(self, record: Record, name: str, default: bool) -> bool:
        word = self.text(record, name).casefold()
        if word and word not in _YES + _NO:
            raise self.fault(record, name, f"must be yes or no, not {word[:60]!r}")
        return word in _YES if word else default


def _headings(name: str) -> Iterator[tuple[str, float]]:
    for heading in (name, *_SYNONYMS.get(name, ())):
        yield heading, 1.0
        for unit, others in _OTHER_UNITS.items():
            if heading.endswith(unit):
                yield from ((heading.removesuffix(unit) + other, factor) for other, factor in others.items())


def table_paths(source: Path, lines: Path | None) -> tuple[Path, Path]:
    """The buses and lines tables, from their folder or from either one."""
    if lines and not source.is_dir():
        return source, lines
    folder = source if source.is_dir() else source.parent
    files = {
        path.name.casefold(): path for path in sorted(folder.iterdir()) if path.suffix.lower() in SUFFIXES
    }
    pairs = [
        (path, lines or files[other])
        for name, path in files.items()
        if (other := re.sub(r"bus(es)?(?!.*bus)", lambda word: "lines" if word[1] else "line", name)) != name
        and (lines or other in files)
    ]
    pairs = [pair for pair in pairs if source.is_dir() or source.name in (pair[0].name, pair[1].name)]
    if len(pairs) != 1:
        raise GridError(
            "expected one pair of tables, named like buses.csv and lines.csv; or give the buses table, "
            "with --lines FILE"
        )
    return pairs[0]


def tables_network(buses_path: Path, lines_path: Path, options: ImportOptions) -> Network:
    name = re.sub(r"(?i)[-_. ]*bus(es)?[-_. ]*", "", buses_path.stem) or buses_path.resolve().parent.name
    network = Network(name, as_typed=True, notes=["the tables state no frequency: 50 Hz"])
    buses = _Table(buses_path, _BUS_TEXTS, _BUS_NUMBERS, options, network.notes)
    lines = _Table(lines_path, _LINE_TEXTS, _LINE_NUMBERS, options, network.notes)
    nodes: dict[str, int] = {}
    for record in buses.sheet.records:
        bus = buses.text(record, "id")
        if fault := f"bus {bus!r} is repeated" if composed(bus) in nodes else id_fault(bus):
            raise buses.fault(record, "id", fault)
        nodes[composed(bus)] = len(nodes)
        network.nodes.append(Node(Element("bus", bus), buses.number(record, "load_kw") or 0.0))
        if unit := _unit(buses, record, Element("supplier at", bus), len(nodes) - 1):
            network.units.append(unit)
    if not nodes:
        raise buses.sheet.fault(buses.sheet.header, None, "there are no buses below the header")
    network.branches = [_branch(lines, record, nodes) for record in lines.sheet.records]
    wired = {node for branch in network.branches for node in (branch.start, branch.end)}
    for node, record in enumerate(buses.sheet.records):
        if node not in wired and len(nodes) > 1:
            bus = buses.text(record, "id")
            raise buses.fault(
                record, "id", f"no line reaches {bus!r}; add one, or remove this row if it is no bus"
            )
    return network


def _unit(buses: _Table, record: Record, element: Element, node: int) -> Unit | None:
    p_kw, low, high = (buses.number(record, name) for name in ("p_kw", "min_kw", "max_kw"))
    settings = {name: value for name in _SETTINGS if (value := buses.number(record, name, 0))}
    if low is not None and high is not None and low > high:
        raise buses.fault(record, "min_kw", f"min_kw ({low:g}) is above max_kw ({high:g})")
    if buses.flag(record, "external", False):
        return Unit(element, node, "external", None, low, high, settings=settings)
    if p_kw is not None and ((low is not None and p_kw < low) or (high is not None and p_kw > high)):
        raise buses.fault(record, "p_kw", f"{p_kw:g} is outside min_kw to max_kw")
    if settings and p_kw is None and high is None:
        raise buses.fault(record, "max_kw", "a supplier needs p_kw or max_kw")
    return (
        Unit(element, node, "generator", p_kw, low, high, settings=settings)
        if p_kw or low or high or settings
        else None
    )


def _branch(lines: _Table, record: Record, nodes: dict[str, int]) -> Branch:
    ends = []
    for name in ("from", "to"):
        if (bus := composed(lines.text(record, name))) not in nodes:
            raise lines.fault(record, name, f"unknown bus {bus[:80]!r}{suggestion(bus[:80], nodes)}")
        ends.append(nodes[bus])
    if ends[0] == ends[1]:
        raise lines.fault(record, "to", f"the line joins bus {bus!r} to itself")
    capacity_kw = lines.rating(record, "capacity_kw")
    coupling_kw = lines.number(record, "coupling_kw", 0)
    kv = lines.number(record, "vn_kv", 0)
    amperes = lines.rating(record, "max_i_a")
    x_ohm = lines.number(record, "x_ohm", 0)
    if kv:
        capacity_kw = capacity_kw or (amperes and math.sqrt(3) * kv * amperes)
        coupling_kw = coupling_kw or coupling_of(1000 * kv**2, x_ohm)
    elif (amperes and not capacity_kw) or (x_ohm and not coupling_kw):
        raise lines.fault(record, "vn_kv", "a current or a reactance needs the voltage, in a column vn_kv")
    closed = lines.flag(record, "closed", True)
    return Branch(Element("row", record.line), ends[0], ends[1], capacity_kw, coupling_kw or None, closed)
