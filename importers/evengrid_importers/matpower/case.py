"""The matrices of a MATPOWER case, checked, with their cells by name."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from evengrid_grid.errors import GridError
from evengrid_grid.fields import LARGEST, SMALLEST
from evengrid_importers.matpower.matlab_values import Matrix, Value
from evengrid_importers.parsed.net_tables import Element


def numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


BUS = numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN")
BUS_TYPES = numbered("PQ PV REF NONE")
BRANCH = (
    numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | numbered("PF QF PT QT MU_SF MU_ST", first=14)
    | numbered("ANGMIN ANGMAX", first=12)
    | numbered("MU_ANGMIN MU_ANGMAX", first=20)
)
GEN = (
    numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", first=22)
    | numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", first=11)
)
INDEX_FUNCTIONS = {
    "idx_bus": BUS_TYPES | BUS,
    "idx_brch": BRANCH,
    "idx_gen": GEN,
    "idx_cost": numbered("PW_LINEAR POLYNOMIAL") | numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}


_COLUMNS = {"bus": BUS, "gen": GEN, "branch": BRANCH}
_LAST_NEEDED = {"bus": "VA", "gen": "PMIN", "branch": "BR_STATUS"}
_MAY_BE_INFINITE = ("MAX", "MIN", "RATE", "RATING")
"""A column whose name holds one of these is a limit, and so may be infinite."""
_NO_LIMIT_MW = 9_999
_POWERLESS = ("version", "baseMVA", "gencost", "areas", "bus_name", "gentype", "genfuel")
_RESULTS = ("order", "om", "x", "mu", "var", "lin", "nle", "nli", "qdc", "nlc", "raw")
"""The fields that solving a case adds to it."""


@dataclass(slots=True)
class CaseRow:
    """One row of a matrix. `key` and the positions in `columns` count from 1, as MATLAB does."""

    matrix: str
    key: int
    cells: list[float]
    line: int | None
    columns: Mapping[str, int]
    name: str = ""
    amended: dict[str, float] = field(default_factory=dict)
    """Values by column that extension tables give this row, in place of its own cells."""

    @property
    def element(self) -> Element:
        return Element(self.matrix, self.key, self.name)

    def fault(self, column: str, cause: str) -> GridError:
        place = self.name or f"row {self.key} of mpc.{self.matrix}"
        return GridError(f"{column} in {place} {cause}", line=self.line)

    def __getitem__(self, column: str) -> float:
        """The finite value in a column, or 0 for a column that the row does not have."""
        if column in self.amended:
            return self.amended[column]
        position = self.columns.get(column, 0)
        value = self.cells[position - 1] if 0 < position <= len(self.cells) else 0.0
        is_too_large = abs(value) > LARGEST and not any(part in column.upper() for part in _MAY_BE_INFINITE)
        if math.isnan(value) or is_too_large:
            raise self.fault(column, f"must be a finite number, not {value:g}")
        return value


def tap_ratio(branch: CaseRow) -> float:
    """A branch's tap ratio, which is 1 for the 0 that MATPOWER writes for a line."""
    return branch["TAP"] or 1


def limit_kilo(limit: float) -> float | None:
    """A limit in MW or Mvar as kW or kvar, or None if it stands for no limit."""
    return 1000 * limit if abs(limit) < _NO_LIMIT_MW else None


@dataclass(kw_only=True)
class MatpowerCase:
    base_mva: float
    buses: list[CaseRow]
    gens: list[CaseRow]
    branches: list[CaseRow]
    unread: dict[str, Matrix | None]
    """The case's fields that have not been read, and that may well carry power."""
    unread_columns: list[str] = field(default_factory=list)
    """The unread columns of branch extension tables, any of which might be a rating."""
    ndgens: list[CaseRow] = field(default_factory=list)
    storage: list[CaseRow] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)

    def gen_of(self, element: Element) -> CaseRow | None:
        """A unit's row of mpc.gen, or None if it has none."""
        is_gen = element.table == "gen" and int(element.key) <= len(self.gens)
        return self.gens[int(element.key) - 1] if is_gen else None


def case_of(fields: Mapping[str, Value]) -> MatpowerCase:
    buses = _entries(fields, "bus")
    gens = _entries(fields, "gen")
    branches = _entries(fields, "branch")
    base = fields.get("baseMVA")
    if not isinstance(base, Matrix) or base.size != 1 or not SMALLEST < base.number < LARGEST:
        raise GridError("mpc.baseMVA must be set to a number above 0")
    unread = {
        name: value
        for name, value in fields.items()
        if not (name in (*_COLUMNS, *_POWERLESS, *_RESULTS) or isinstance(value, str))
    }
    return MatpowerCase(base_mva=base.number, buses=buses, gens=gens, branches=branches, unread=unread)


def entries_of(name: str, matrix: Matrix, columns: Mapping[str, int]) -> list[CaseRow]:
    lines: list[int | None] = [*matrix.lines] or [None] * matrix.height
    return [
        CaseRow(matrix=name, key=i + 1, cells=cells, line=lines[i], columns=columns)
        for i, cells in enumerate(matrix.rows)
    ]


def _entries(fields: Mapping[str, Value], name: str) -> list[CaseRow]:
    matrix = fields.get(name)
    if not isinstance(matrix, Matrix):
        raise GridError(f"not a MATPOWER case: there is no matrix mpc.{name}")
    entries = entries_of(name, matrix, _COLUMNS[name])
    needed = _COLUMNS[name][_LAST_NEEDED[name]]
    if entries and matrix.width < needed:
        cause = f"mpc.{name} has {matrix.width} columns, and needs at least {needed}"
        raise GridError(cause, line=entries[0].line)
    return entries
