"""The paper's model, as its page is sent it."""

from collections.abc import Sequence
from typing import Any

from evengrid.dashboard.views import (
    Best,
    GridFindings,
    Moment,
    PageView,
    Sample,
    Severity,
    WorstLine,
    rounded,
    worst_among,
)
from evengrid.runs.curtailment import CurtailmentJudge
from evengrid.solving.optimum import optimum_at
from evengrid.views.tree_layout import tree_layout
from evengrid_broker.protocol.telemetry import Summary
from evengrid_grid.limits import is_alarming
from evengrid_grid.points import worst_loading
from evengrid_grid.schema.grid import Grid
from evengrid_grid.state import State
from evengrid_grid.supply import SupplyJudge


class GridView(PageView):
    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self.grid = grid
        self._suppliers = [i for i, bus in enumerate(grid.buses) if bus.supplier]
        self._supplier_ids = set(grid.suppliers)
        self._supply_of = SupplyJudge(grid)
        self._curtailment = CurtailmentJudge(grid, grid.control.law)

    def description(self) -> dict[str, Any]:
        grid = self.grid
        places = tree_layout(grid)
        return super().description() | {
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
                {
                    "name": line.name,
                    "ends": ends,
                    "capacity_kw": line.capacity_kw,
                    "tie": not line.closed,
                    "unrated": line.unrated,
                }
                for line, ends in zip(grid.lines, self._ends, strict=True)
            ],
        }

    def fits(self, plant: State, state: Summary) -> bool:
        return (
            not plant.ac
            and super().fits(plant, state)
            and sum(plant.supplying) == sum(plant.supplying[i] for i in self._suppliers)
            and state.setpoints_kw.keys() <= self._supplier_ids
        )

    def optimum(self, plant: State) -> Best | None:
        best = optimum_at(self.grid, plant) if any(plant.supplying) else None
        if not best:
            return None
        return Best(best.worst_loading, [best.setpoints_kw.get(bus.id) for bus in self.grid.buses])

    def moment(self, plant: State, estimates: list[float | None], optimum: Best | None) -> Moment:
        frequency_hz = self._frequency_hz(plant)
        return Moment(
            plant=plant,
            estimates=estimates,
            worst=self._worst(plant, controllable=True),
            worst_uncontrollable=self._worst(plant, controllable=False),
            highest=self._worst(plant, controllable=None),
            frequency_hz=frequency_hz,
            optimum=None if frequency_hz is None else optimum,
        )

    def sample(self, moment: Moment) -> Sample:
        plant = moment.plant
        worst = moment.worst
        other = moment.worst_uncontrollable
        running = [(i, plant.supplying[i] and plant.energised[i]) for i in self._suppliers]
        beyond_kw = {each.bus: each.output_kw for each in self._supply_of(plant).suppliers_beyond_limits}
        return Sample(
            t_s=plant.t_s,
            worst=rounded(worst.loading if worst else None),
            uncontrollable=rounded(other.loading if other else None),
            optimum=rounded(moment.optimum.loading if moment.optimum and worst else None),
            frequency_hz=rounded(moment.frequency_hz),
            estimates=[rounded(moment.estimates[i] if on else None) for i, on in running],
            setpoints_kw=[rounded(plant.setpoints_kw[i] if on else None) for i, on in running],
            outputs_beyond_kw=[rounded(beyond_kw.get(self.grid.buses[i].id)) for i in self._suppliers],
        )

    def findings(self, plant: State, dark_reasons: Sequence[str]) -> GridFindings:
        return GridFindings(
            supply=self._supply_of(plant),
            frequency_alarming=is_alarming(self._offset_hz(plant), nominal_hz=self.grid.frequency_hz),
            curtailment=self._curtailment.at(plant),
        )

    def _offset_hz(self, plant: State) -> float:
        return (self._frequency_hz(plant) or self.grid.frequency_hz) - self.grid.frequency_hz

    @property
    def severities(self) -> list[Severity]:
        return [self._height]

    def _height(self, plant: State) -> tuple[float, float]:
        worst = worst_loading(self.grid, plant)
        other = worst_loading(self.grid, plant, controllable=False)
        return max(worst, other if other > 1 else 0), worst

    def _worst(self, plant: State, *, controllable: bool | None) -> WorstLine | None:
        """With None, among all lines."""
        loadings = {
            k: line.loading(plant.flows_kw[k])
            for k, line in enumerate(self.grid.lines)
            if controllable in (None, plant.controllable[k]) and self._is_live(plant, k)
        }
        return worst_among(loadings)
