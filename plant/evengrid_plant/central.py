"""The baseline: a control room that sees every load, solves the linear program, and acts late."""

import math
from collections import deque

from evengrid_grid.solving import solve_grid
from evengrid_plant.observing import grid_at, snapshot_of
from evengrid_plant.physics import Physics

SHORTEST_PERIOD_S = 0.25


class ControlRoom:
    def __init__(self, physics: Physics) -> None:
        self._physics, self._grid = physics, physics.equipment.grid
        self._delay_s = self._grid.control.central_delay_s
        self._on_the_way: deque[tuple[float, dict[str, float]]] = deque()
        self._outdated, self._next_solve_s = True, 0.0

    @property
    def due_s(self) -> float:
        arrival_s = self._on_the_way[0][0] if self._on_the_way else math.inf
        return min(arrival_s, self._next_solve_s if self._outdated else math.inf)

    def work(self, now_s: float, disturbed: bool) -> None:
        self._outdated |= disturbed
        if self._outdated and now_s >= self._next_solve_s - 1e-9:
            # A pause as long as the delay at most, so that ramps are followed without a solve per tick.
            self._outdated, self._next_solve_s = False, now_s + min(SHORTEST_PERIOD_S, self._delay_s)
            solution = solve_grid(grid_at(self._grid, snapshot_of(self._physics, now_s)), "lp")
            self._on_the_way.append((now_s + self._delay_s, solution.setpoints_kw))
        gear = self._physics.equipment
        while self._on_the_way and self._on_the_way[0][0] <= now_s + 1e-9:
            for bus, setpoint_kw in self._on_the_way.popleft()[1].items():
                gear.request(gear.index[bus], setpoint_kw)
