"""The matrices of a MATPOWER case, checked, with their cells by name."""

import math
from dataclasses import dataclass

from evengrid_grid.errors import GridError
from evengrid_grid.importing.matpower.columns import BRANCH, BUS, GEN
from evengrid_grid.importing.matpower.matlab import Value, case_fields
from evengrid_grid.importing.matpower.matlab_values import Matrix
from evengrid_grid.model.fields import LARGEST, SMALLEST

_COLUMNS = {"bus": BUS, "gen": GEN, "branch": BRANCH}
_LAST_NEEDED = {"bus": "VA", "gen": "PMIN", "branch": "BR_STATUS"}
_MAY_BE_INFINITE = ("PMAX", "PMIN", "QMAX", "QMIN", "RATE_A", "VMAX", "VMIN")
_NO_LIMIT_MW = 9_999
_POWERLESS = ("version", "baseMVA", "gencost", "areas", "bus_name", "gentype", "genfuel")


@dataclass(slots=True)
class Entry:
    """One row of a matrix. `key` counts from 1, as MATLAB does."""

    matrix: str
    key: int
    cells: list[float]
    line: int | None

    def fault(self, column: str, cause: str) -> GridError:
        return GridError(f"{column} in row {self.key} of mpc.{self.matrix} {cause}", line=self.line)

    def __getitem__(self, column: str) -> float:
        position = _COLUMNS[self.matrix][column] - 1
        value = self.cells[position] if position < len(self.cells) else 0.0
        if math.isnan(value) or (abs(value) > LARGEST and column not in _MAY_BE_INFINITE):
            raise self.fault(column, f"must be a finite number, not {value:g}")
        return value


def tap_ratio(branch: Entry) -> float:
    """MATPOWER writes 0 for a line."""
    return branch["TAP"] or 1


def limit_kilo(limit: float) -> float | None:
    """From MW or Mvar."""
    return 1000 * limit if abs(limit) < _NO_LIMIT_MW else None


@dataclass(frozen=True)
class Case:
    base_mva: float
    buses: list[Entry]
    gens: list[Entry]
    branches: list[Entry]
    others: list[str]
    """Further fields, which may well carry power."""


def read_case(script: str) -> Case:
    fields = case_fields(script)
    buses = _entries(fields, "bus")
    gens = _entries(fields, "gen")
    branches = _entries(fields, "branch")
    base = fields.get("baseMVA")
    if not isinstance(base, Matrix) or base.size != 1 or not SMALLEST < base.number < LARGEST:
        raise GridError("mpc.baseMVA must be set to a number above 0")
    return Case(base_mva=base.number, buses=buses, gens=gens, branches=branches, others=_others(fields))


def _others(fields: dict[str, Value]) -> list[str]:
    others = []
    for name, value in fields.items():
        if name in _COLUMNS or name in _POWERLESS or isinstance(value, str):
            continue
        if value is None:
            others.append(f"mpc.{name}")
        elif value.size > 1:
            others.append(f"mpc.{name} ({value.height} by {value.width})")
    return others


def _entries(fields: dict[str, Value], name: str) -> list[Entry]:
    matrix = fields.get(name)
    if not isinstance(matrix, Matrix):
        raise GridError(f"not a MATPOWER case: there is no matrix mpc.{name}")
    lines: list[int | None] = [*matrix.lines] or [None] * matrix.height
    needed = _COLUMNS[name][_LAST_NEEDED[name]]
    if matrix.rows and matrix.width < needed:
        raise GridError(f"mpc.{name} has {matrix.width} columns, and needs at least {needed}", line=lines[0])
    return [Entry(matrix=name, key=i + 1, cells=cells, line=lines[i]) for i, cells in enumerate(matrix.rows)]
