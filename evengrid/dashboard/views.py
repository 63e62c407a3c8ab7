"""What the page is sent. It refers to buses and lines by their index in the grid file, never by name."""

from typing import Any

from msgspec import Struct

from evengrid.reports.tree_layout import tree_layout
from evengrid_broker.protocol.telemetry import Snapshot
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.model.forest import line_ends
from evengrid_grid.model.grid import Grid
from evengrid_grid.optimum.solution import solve_grid
from evengrid_plant.observing import grid_at


class Worst(Struct, frozen=True):
    line: int
    loading: float


class Best(Struct, frozen=True):
    """The central optimum for the loads, limits and breakers of one instant."""

    loading: float
    setpoints_kw: list[float | None]


class Moment(Struct, frozen=True):
    """The grid at one instant. The worst lines and the frequency are None where there are none."""

    plant: Snapshot
    estimates: list[float | None]
    worst: Worst | None
    worst_uncontrollable: Worst | None
    frequency_hz: float | None
    optimum: Best | None


class Sample(Struct, frozen=True):
    """One point of the charts. The lists hold the suppliers only."""

    t_s: float
    worst: float | None
    uncontrollable: float | None
    optimum: float | None
    frequency_hz: float | None
    estimates: list[float | None]
    setpoints_kw: list[float | None]


class FeedEntry(Struct, frozen=True):
    t_s: float | None
    kind: str
    """A notice's kind, or "refusal"."""
    text: str


class GridView:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._ends = line_ends(grid)
        self._suppliers = [i for i, bus in enumerate(grid.buses) if bus.supplier]

    def description(self) -> dict[str, Any]:
        """All that never changes."""
        grid = self.grid
        places = tree_layout(self.grid)
        return {
            "name": grid.name,
            "law": grid.control.law,
            "laws": {name: each.description for name, each in CONTROLLERS.items()},
            "limit": grid.control.limit,
            "frequency_hz": grid.frequency_hz,
            "has_scenario": bool(grid.scenario.events or grid.scenario.profiles),
            "suppliers": self._suppliers,
            "buses": [
                {
                    "id": bus.id,
                    "place": places[bus.id],
                    "load_kw": bus.load_kw,
                    "schedule_kw": bus.supplier.p_kw if bus.supplier else None,
                }
                for bus in grid.buses
            ],
            "lines": [
                {"name": line.name, "ends": ends, "capacity_kw": line.capacity_kw, "tie": not line.closed}
                for line, ends in zip(grid.lines, self._ends, strict=True)
            ],
        }

    def fits(self, plant: Snapshot) -> bool:
        """Whether a snapshot can be one of this grid."""
        of_lines = (plant.flows_kw, plant.closed, plant.controllable)
        of_buses = (plant.energised, plant.frequencies_hz, plant.loads_kw, plant.supplying)
        of_suppliers = (plant.setpoints_kw, plant.outputs_kw, plant.min_kw, plant.max_kw)
        return (
            all(len(each) == len(self.grid.lines) for each in of_lines)
            and all(len(each) == len(self.grid.buses) for each in of_buses + of_suppliers)
            and sum(plant.supplying) == sum(plant.supplying[i] for i in self._suppliers)
        )

    def optimum(self, plant: Snapshot) -> Best | None:
        if not any(plant.supplying):
            return None
        best = solve_grid(grid_at(self.grid, plant))
        return Best(best.worst_loading, [best.setpoints_kw.get(bus.id) for bus in self.grid.buses])

    def moment(self, plant: Snapshot, estimates: list[float | None], optimum: Best | None) -> Moment:
        lit_hz = [
            plant.frequencies_hz[i] for i in self._suppliers if plant.supplying[i] and plant.energised[i]
        ]
        frequency_hz = max(lit_hz, key=lambda hz: abs(hz - self.grid.frequency_hz), default=None)
        worst = self._worst(plant, controllable=True)
        other = self._worst(plant, controllable=False)
        return Moment(plant, estimates, worst, other, frequency_hz, optimum if lit_hz else None)

    def sample(self, moment: Moment) -> Sample:
        plant = moment.plant
        worst = moment.worst
        other = moment.worst_uncontrollable
        running = [(i, plant.supplying[i] and plant.energised[i]) for i in self._suppliers]
        return Sample(
            plant.t_s,
            _rounded(worst.loading if worst else None),
            _rounded(other.loading if other else None),
            _rounded(moment.optimum.loading if moment.optimum and worst else None),
            _rounded(moment.frequency_hz),
            [_rounded(moment.estimates[i] if on else None) for i, on in running],
            [_rounded(plant.setpoints_kw[i] if on else None) for i, on in running],
        )

    def _worst(self, plant: Snapshot, *, controllable: bool) -> Worst | None:
        loadings = {
            k: line.loading(plant.flows_kw[k])
            for k, line in enumerate(self.grid.lines)
            if plant.controllable[k] == controllable and plant.closed[k] and plant.energised[self._ends[k][0]]
        }
        highest = max(loadings.values(), default=0.0)
        # Lines in series tie, and rounding must not make the name flicker between them.
        return next((Worst(k, highest) for k, each in loadings.items() if each >= highest - 1e-6), None)


def problem_of(plant: Snapshot) -> tuple[object, ...]:
    """All that the optimum depends on."""
    return (plant.loads_kw, plant.min_kw, plant.max_kw, plant.supplying, plant.closed)


def _rounded(value: float | None) -> float | None:
    """Finer than any chart, and coarse enough that a grid at rest gives equal samples."""
    return None if value is None else round(value, 5)
