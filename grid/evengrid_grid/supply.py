"""LEGACY: this module goes away; use `assess`."""

from evengrid_grid.assess import Supply, assess
from evengrid_grid.network import Network
from evengrid_grid.points import assess_point
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.steady_state import OperatingPoint
from evengrid_grid.state import State


class SupplyJudge:
    def __init__(self, grid: Grid) -> None:
        self._network = Network(grid)

    def __call__(self, state: State) -> Supply:
        return assess(self._network, state).supply


def supply_of(grid: Grid, point: OperatingPoint) -> Supply:
    return assess_point(Network(grid), point).supply


def dark_buses(grid: Grid, point: OperatingPoint) -> frozenset[str]:
    return frozenset(grid.buses[i].id for i in assess_point(Network(grid), point).dark)
