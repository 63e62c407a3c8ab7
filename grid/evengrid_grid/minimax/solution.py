"""The central optimum of a grid, with its flows and its explanation."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Literal

from evengrid_grid.assess import Assessment, Supply
from evengrid_grid.errors import EvengridError
from evengrid_grid.limits import is_overloaded
from evengrid_grid.measures import measures_json
from evengrid_grid.minimax.solver import Bottleneck, exact_optimum
from evengrid_grid.network import Network
from evengrid_grid.points import assess_point
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.steady_state import OperatingPoint, steady_state
from evengrid_grid.systems import without_collecting

Method = Literal["exact", "lp"]


@dataclass(frozen=True)
class Solution(OperatingPoint):
    grid: Grid = field(repr=False)
    bottlenecks: list[Bottleneck]
    """The bottlenecks of each island, the worst first. The linear program names none."""
    shortfall_kw: float
    """The supply that is lacking to keep the frequency band; negative if there is too much."""

    def gap_of(self, loading: float) -> float:
        """How far a worst loading is above this one. Up to the grid's limit, one is as good as another."""
        floor = self.grid.control.limit or 0.0
        return max(loading, floor) - max(self.worst_loading, floor)

    @property
    def at_limits(self) -> dict[str, Literal["min", "max", "fixed"]]:
        found: dict[str, Literal["min", "max", "fixed"]] = {}
        for bus, supplier in self.grid.suppliers.items():
            span_kw = supplier.max_kw - supplier.min_kw
            setpoint_kw = self.setpoints_kw[bus]
            if not span_kw:
                found[bus] = "fixed"
            elif setpoint_kw >= supplier.max_kw - 1e-7 * span_kw:
                found[bus] = "max"
            elif setpoint_kw <= supplier.min_kw + 1e-7 * span_kw:
                found[bus] = "min"
        return found

    @cached_property
    def assessment(self) -> Assessment:
        return assess_point(Network(self.grid), self)

    @property
    def supply(self) -> Supply:
        """The suppliers that droop takes beyond their limits."""
        return self.assessment.supply

    @property
    def beyond_coupling(self) -> list[str]:
        """Lines that cannot carry their flow at all. The optimum weighs ratings only."""
        pairs = zip(self.grid.lines, self.lines, strict=True)
        return [line.name for line, flow in pairs if abs(flow.flow_kw) >= line.coupling_kw]

    @cached_property
    def shed_kw(self) -> dict[str, float]:
        """The least load to shed, by bus, that ends every overload; negative is generation to cut."""
        if not is_overloaded(self.max_loading):
            return {}
        from evengrid_grid.minimax.linear_program import least_shedding_kw

        return least_shedding_kw(self.grid)

    def as_json(self) -> dict[str, Any]:
        return super().as_json() | {
            "shortfall_kw": self.shortfall_kw,
            "at_limits": self.at_limits,
            "bottlenecks": [asdict(bottleneck) for bottleneck in self.bottlenecks],
            "beyond_coupling": self.beyond_coupling,
            "shed_kw": self.shed_kw,
            **self.supply.as_json(),
            **self.assessment.network.unknowns.as_json(),
            **measures_json(self.assessment),
        }


@without_collecting()
def solve_grid(grid: Grid, method: Method = "exact") -> Solution:
    """The set-points with the lowest worst loading in the grid's band and limit: the paper's Problem 6.3."""
    if method == "exact":
        optimum = exact_optimum(grid)
    elif method == "lp":
        from evengrid_grid.minimax.linear_program import lp_optimum  # scipy is slow to import

        optimum = lp_optimum(grid)
    else:
        raise EvengridError(f"unknown method {method!r}; use 'exact' or 'lp'")
    point = steady_state(grid, optimum.setpoints_kw)
    return Solution(
        **vars(point), grid=grid, bottlenecks=optimum.bottlenecks, shortfall_kw=optimum.shortfall_kw
    )
