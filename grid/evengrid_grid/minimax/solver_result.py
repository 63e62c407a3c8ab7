"""What a solver finds, before the flows are worked out."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from evengrid_grid.minimax.balance import Balance
from evengrid_grid.schema.forest import forest_of
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.parts import Supplier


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


def balance_of(suppliers: Iterable[Supplier], load_kw: float) -> Balance:
    least_kw = most_kw = scheduled_kw = -load_kw
    droop = 0.0
    for each in suppliers:
        least_kw += each.min_kw
        most_kw += each.max_kw
        scheduled_kw += each.p_kw
        droop += each.droop_kw_per_hz
    return Balance(
        least_kw=least_kw,
        most_kw=most_kw,
        scheduled_kw=scheduled_kw,
        present_kw=scheduled_kw,
        droop_kw_per_hz=droop,
    )


def supplied_islands(grid: Grid) -> list[list[int]]:
    return [island for island in forest_of(grid).islands if grid.buses[island[0]].supplier]
