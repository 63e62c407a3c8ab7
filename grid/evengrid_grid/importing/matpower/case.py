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
_MAY_BE_INFINITE = ("PMAX", "PMIN", "RATE_A", "VMAX", "VMIN")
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
    buses, gens, branches = (_entries(fields, name) for name in _COLUMNS)
    base = fields.get("baseMVA")
    if not isinstance(base, Matrix) or base.size != 1 or not SMALLEST < base.number < LARGEST:
        raise GridError("mpc.baseMVA must be set to a number above 0")
    others = [
        f"mpc.{name}" + (f" ({len(value.rows)} by {value.shape[1]})" if value else "")
        for name, value in fields.items()
        if name not in (*_COLUMNS, *_POWERLESS)
        and not isinstance(value, str)
        and (not value or value.size > 1)
    ]
    return Case(base.number, buses, gens, branches, others)


def _entries(fields: dict[str, Value], name: str) -> list[Entry]:
    if not isinstance(matrix := fields.get(name), Matrix):
        raise GridError(f"not a MATPOWER case: there is no matrix mpc.{name}")
    lines: list[int | None] = [*matrix.lines] or [None] * len(matrix.rows)
    if matrix.rows and matrix.shape[1] < (needed := _COLUMNS[name][_LAST_NEEDED[name]]):
        raise GridError(
            f"mpc.{name} has {matrix.shape[1]} columns, and needs at least {needed}", line=lines[0]
        )
    return [Entry(name, i + 1, cells, lines[i]) for i, cells in enumerate(matrix.rows)]
