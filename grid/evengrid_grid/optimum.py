"""What a solver finds, before the flows are worked out."""

from dataclasses import dataclass, field
from typing import Literal

from evengrid_grid.forest import Forest
from evengrid_grid.model import Grid
from evengrid_grid.search import Balance


@dataclass(frozen=True)
class Bottleneck:
    """Lines that no dispatch can relieve together, because of the area that they enclose."""

    loading: float
    lines: list[str]
    area: list[str]
    cause: Literal["shortage", "surplus"]
    """The area's suppliers are all at their maximum ("shortage") or all at their minimum."""


@dataclass
class Optimum:
    setpoints_kw: dict[str, float] = field(default_factory=dict)
    bottlenecks: list[Bottleneck] = field(default_factory=list)
    shortfall_kw: float = 0.0


def island_balance(grid: Grid, island: list[int]) -> Balance:
    buses = [grid.buses[i] for i in island]
    load_kw = sum(bus.load_kw for bus in buses)
    suppliers = [bus.supplier for bus in buses if bus.supplier]
    scheduled_kw = sum(each.p_kw for each in suppliers) - load_kw
    return Balance(
        sum(each.min_kw for each in suppliers) - load_kw,
        sum(each.max_kw for each in suppliers) - load_kw,
        scheduled_kw,
        scheduled_kw,
        sum(each.droop_kw_per_hz for each in suppliers),
    )


def supplied_islands(grid: Grid, forest: Forest) -> list[list[int]]:
    return [island for island in forest.islands if grid.buses[island[0]].supplier]
