"""The baseline: a control room that sees every load, solves the linear program, and acts late."""

import math
from collections import deque

from evengrid_grid.optimum.solution import solve_grid
from evengrid_plant.observing import grid_at, snapshot_of
from evengrid_plant.physics import Physics

SHORTEST_PERIOD_S = 0.25
RAMP_STEP_S = 0.1


class ControlRoom:
    def __init__(self, physics: Physics) -> None:
        self._physics = physics
        self._grid = physics.equipment.grid
        self._delay_s = self._grid.control.central_delay_s
        self._on_the_way: deque[tuple[float, dict[str, float]]] = deque()
        self._outdated = True
        self._next_solve_s = 0.0
        self._moves: dict[str, tuple[float, float]] = {}
        self._began_s = 0.0
        self._ramp_s = 0.0
        self._next_move_s = math.inf

    @property
    def due_s(self) -> float:
        arrival_s = self._on_the_way[0][0] if self._on_the_way else math.inf
        return min(arrival_s, self._next_move_s, self._next_solve_s if self._outdated else math.inf)

    def work(self, now_s: float, disturbed: bool) -> None:
        self._outdated |= disturbed
        if self._outdated and now_s >= self._next_solve_s - 1e-9:
            # A pause as long as the delay at most, so that ramps are followed without a solve per tick.
            self._outdated = False
            self._next_solve_s = now_s + min(SHORTEST_PERIOD_S, self._delay_s)
            solution = solve_grid(grid_at(self._grid, snapshot_of(self._physics, now_s)), "lp")
            self._on_the_way.append((now_s + self._delay_s, solution.setpoints_kw))
        gear = self._physics.equipment
        while self._on_the_way and self._on_the_way[0][0] <= now_s + 1e-9:
            setpoints_kw = self._on_the_way.popleft()[1]
            suppliers = self._grid.suppliers
            self._moves = {
                bus: (gear.requested_kw.item(gear.index[bus]), kw) for bus, kw in setpoints_kw.items()
            }
            # All move in step with the slowest, as under the exact law.
            times_s = (
                abs(b - a) / (suppliers[bus].ramp_kw_per_s or math.inf) for bus, (a, b) in self._moves.items()
            )
            self._began_s = now_s
            self._ramp_s = max(times_s, default=0.0)
        done = min((now_s - self._began_s) / self._ramp_s, 1.0) if self._ramp_s else 1.0
        for bus, (start_kw, goal_kw) in self._moves.items():
            gear.request(gear.index[bus], goal_kw + (1 - done) * (start_kw - goal_kw))
        self._next_move_s = now_s + RAMP_STEP_S if done < 1 else math.inf
        if done == 1:
            self._moves = {}
