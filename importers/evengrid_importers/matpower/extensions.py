"""The tables that PowerModels and its relatives add to a case, most under a `%column_names%` line."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping

from evengrid_grid.errors import GridError
from evengrid_grid.notes import counted, listed
from evengrid_importers.matpower.case import BRANCH, CaseRow, MatpowerCase, entries_of, limit_kilo, numbered
from evengrid_importers.matpower.matlab_values import Matrix
from evengrid_importers.parsed.net_tables import Element
from evengrid_importers.parsed.network import AcData, SourceUnit
from evengrid_importers.parsed.two_port import stated_rating

_HEADING = re.compile(r"\s*%+\s*column_names\s*%(.*)", re.IGNORECASE)
_ASSIGNMENT = re.compile(r"\s*(?P<disabled>%+\s*)?\w+\.(?P<field>\w+)\s*=")
_RATINGS = ("rate_a", "ratea", "c_rating_a", "c_rating", "thermal_rating", "rating_mva", "rate_mva")
"""The columns that hold a rating in MVA. A current is written as its power at the nominal voltage."""
_IN_SERVICE = ("br_status", "in_service")
_CLOSED = (
    "status",
    "state",
    "closed",
    "is_closed",
    "switch_state",
    "switch_status",
    "z_branch",
    "z_branch_start",
)
_OPEN = ("open", "is_open", "normally_open")
_HAS_SWITCH = ("switch", "is_switch", "has_switch", "switchable")
_ENDS = ("f_bus", "t_bus")
_USED = (*_RATINGS, *_IN_SERVICE, *_CLOSED, *_OPEN, *_HAS_SWITCH, *_ENDS)
_NO_RATING = re.compile(r"tm_m(in|ax)|(rate|c_rating)_[bc]|.*(name|length|cost|transformer|index).*|id")
_STORAGE = "energy energy_rating charge_rating discharge_rating charge_efficiency discharge_efficiency"
_UNNAMED_LAYOUTS = {
    "switch": ["f_bus t_bus psw qsw state thermal_rating status"],
    "storage": [
        f"storage_bus ps qs {_STORAGE} thermal_rating qmin qmax r x p_loss q_loss status",
        f"storage_bus {_STORAGE} thermal_rating qmin qmax r x standby_loss status",
    ],
}
"""The columns of tables without a heading, which PowerModels tells apart by their number."""
_BRANCH_INPUTS = BRANCH["ANGMAX"]

Headings = Mapping[str, list[str]]
"""The column names of each field that has a `%column_names%` line."""


def headings_of(script: str) -> Headings:
    """The script's `%column_names%` lines. Each belongs to the next assignment, even a commented one."""
    headings = {}
    names: list[str] = []
    for line in script.splitlines():
        if heading := _HEADING.match(line):
            names = re.findall(r"[^\s,;]+", heading[1].partition("%")[0].lower())
        elif names and (assignment := _ASSIGNMENT.match(line)):
            if not assignment["disabled"]:
                headings[assignment["field"]] = names
            names = []
    return headings


def read_extensions(case: MatpowerCase, headings: Headings) -> None:
    """Moves what is understood from `case.unread` into the rest of the case."""
    names = headings.get("branch", [])
    if further := {
        name: k for k, name in enumerate(names, 1) if k > _BRANCH_INPUTS and name.upper() not in BRANCH
    }:
        _extend_branches(case, entries_of("branch", Matrix([each.cells for each in case.branches]), further))
    tables = {
        name: _rows(name, matrix, headings) for name, matrix in case.unread.items() if matrix and matrix.size
    }
    for name, rows in tables.items():
        if rows and name.startswith("branch_"):
            _extend_branches(case, rows)
            del case.unread[name]
    if switches := _taken(case, tables, "switch", needed=_ENDS):
        _add_switches(case, switches)
    case.ndgens = _taken(case, tables, "ndgen", needed=("gen_bus", "pref"))
    case.storage = _taken(
        case, tables, "storage", needed=("storage_bus", "charge_rating", "discharge_rating")
    )


def _rows(name: str, matrix: Matrix, headings: Headings) -> list[CaseRow]:
    """The rows of an extension table, or none if its columns are not known."""
    if name not in headings:
        layouts = [each for each in _UNNAMED_LAYOUTS.get(name, []) if len(each.split()) == matrix.width]
        return entries_of(name, matrix, numbered(layouts[0])) if layouts else []
    names = headings[name]
    rows = entries_of(name, matrix, numbered(" ".join(names)))
    if len(names) == matrix.width:
        return rows
    if name.startswith("branch_") or name in ("switch", "ndgen", "storage"):
        cause = f"mpc.{name} has {counted(matrix.width, 'column')}, and %column_names% names {len(names)}"
        raise GridError(cause, line=rows[0].line)
    return []


def _taken(
    case: MatpowerCase, tables: Mapping[str, list[CaseRow]], name: str, *, needed: tuple[str, ...]
) -> list[CaseRow]:
    rows = tables.get(name)
    if not rows or not all(column in rows[0].columns for column in needed):
        return []
    del case.unread[name]
    return rows


def _extend_branches(case: MatpowerCase, rows: list[CaseRow]) -> None:
    if not rows:
        return
    first = rows[0]
    if len(rows) != len(case.branches):
        cause = f"mpc.{first.matrix} has {counted(len(rows), 'row')}, and mpc.branch has {len(case.branches)}"
        raise GridError(cause, line=first.line)
    has_ends = all(end in first.columns for end in _ENDS)
    for branch, row in zip(case.branches, rows, strict=True):
        if has_ends and _ends(row, _ENDS) != _ends(branch, ("F_BUS", "T_BUS")):
            raise row.fault("f_bus or t_bus", "is not that of the same row of mpc.branch")
        _amend(branch, row)
    _report_columns(case, first, harmless=())


def _report_columns(case: MatpowerCase, row: CaseRow, *, harmless: tuple[str, ...]) -> None:
    table = f"mpc.{row.matrix}"
    if ratings := [name for name in row.columns if name in _RATINGS]:
        case.notes.append(f"{listed(ratings)} in {table} counts as a rating in MVA, and the lowest holds")
    if states := [name for name in row.columns if name in (*_IN_SERVICE, *_CLOSED, *_OPEN)]:
        case.notes.append(f"{listed(states)} in {table} says which branches are open")
    if unused := [name for name in row.columns if name not in (*_USED, *harmless)]:
        case.caveats.append(f"not used: {listed(unused)} in {table}")
        case.unread_columns += [f"{name} in {table}" for name in unused if not _NO_RATING.fullmatch(name)]


def _ends(row: CaseRow, columns: tuple[str, ...]) -> frozenset[float]:
    return frozenset(row[column] for column in columns)


def _amend(branch: CaseRow, row: CaseRow) -> None:
    """Apply an extension row to its branch. The lowest rating holds, and any open state opens it."""
    for column in _RATINGS:
        if row[column] < 0:
            raise row.fault(column, "must not be negative")
        if stated_rating(row[column]):
            branch.amended["RATE_A"] = min(row[column], branch["RATE_A"] or row[column])
    is_open = any(row[name] <= 0 for name in _IN_SERVICE if name in row.columns)
    if all(row[name] for name in _HAS_SWITCH if name in row.columns):
        is_open |= any(row[name] <= 0 for name in _CLOSED if name in row.columns)
        is_open |= any(row[name] > 0 for name in _OPEN)
    if is_open:
        branch.amended["BR_STATUS"] = 0.0


def _add_switches(case: MatpowerCase, switches: list[CaseRow]) -> None:
    """Add PowerModels' switches, which have a `state`, as branches; apply others to the existing branch."""
    between = defaultdict(list)
    if "state" not in switches[0].columns:
        for branch in case.branches:
            between[_ends(branch, ("F_BUS", "T_BUS"))].append(branch)
    for switch in switches:
        switched = between.get(_ends(switch, _ENDS))
        if not switched:
            own = CaseRow(
                matrix="branch",
                key=len(case.branches) + 1,
                cells=[switch["f_bus"], switch["t_bus"]],
                line=switch.line,
                columns=BRANCH,
                name=f"switch {switch.key}",
                amended={"BR_STATUS": 1.0},
            )
            case.branches.append(own)
            switched = [own]
        for branch in switched:
            _amend(branch, switch)
    _report_columns(case, switches[0], harmless=("psw", "qsw", "breaker"))


def is_in_service(row: CaseRow) -> bool:
    return all(row[name] > 0 for name in ("gen_status", "status") if name in row.columns)


def ndgen_unit(row: CaseRow, node: int, *, gens_before: int, ac: bool) -> SourceUnit:
    """FlexPlan's non-dispatchable generator, which delivers `pref`. It is numbered on from mpc.gen."""
    if row["pref"] < 0:
        raise row.fault("pref", "must not be negative")
    p_kw = 1000 * row["pref"]
    return SourceUnit(
        element=Element("gen", gens_before + row.key, f"ndgen {row.key}"),
        node=node,
        kind="pv" if ac else "generator",
        p_kw=p_kw,
        min_kw=0.0,
        max_kw=p_kw,
        ac=AcData(min_kvar=_stated_kilo(row, "qmin"), max_kvar=_stated_kilo(row, "qmax")),
    )


def storage_unit(row: CaseRow, node: int) -> SourceUnit:
    """PowerModels' storage as a unit. Its `ps` and `qs` are drawn from the bus."""
    for column in ("charge_rating", "discharge_rating", "thermal_rating", "energy_rating"):
        if row[column] < 0:
            raise row.fault(column, "must not be negative")
    rated_kva = _stated_kilo(row, "thermal_rating") or None
    charge_kw = limit_kilo(min(row["charge_rating"], row["thermal_rating"] or math.inf))
    capacity_kwh = _stated_kilo(row, "energy_rating") or None
    min_kvar = _stated_kilo(row, "qmin")
    max_kvar = _stated_kilo(row, "qmax")
    round_trip = row["charge_efficiency"] * row["discharge_efficiency"]
    return SourceUnit(
        element=row.element,
        node=node,
        kind="storage",
        p_kw=0.0 - 1000 * row["ps"],
        min_kw=None if charge_kw is None else -charge_kw,
        max_kw=limit_kilo(min(row["discharge_rating"], row["thermal_rating"] or math.inf)),
        ac=AcData(
            q_kvar=0.0 - 1000 * row["qs"],
            min_kvar=None if max_kvar is None else -max_kvar,
            max_kvar=None if min_kvar is None else -min_kvar,
            rated_kva=rated_kva,
            capacity_kwh=capacity_kwh,
            soc=1000 * row["energy"] / capacity_kwh if capacity_kwh and "energy" in row.columns else None,
            efficiency=math.sqrt(round_trip) if round_trip > 0 else None,
        ),
    )


def _stated_kilo(row: CaseRow, column: str) -> float | None:
    return limit_kilo(row[column]) if column in row.columns else None
