"""The baseline: a control room that sees every load, solves the linear program, and acts late."""

import math
from collections import deque
from typing import NamedTuple

from evengrid_grid.minimax.solution import solve_grid
from evengrid_grid.schema.grid import Grid
from evengrid_plant.observing import grid_at, state_of
from evengrid_plant.physics import Physics

SHORTEST_PERIOD_S = 0.25
RAMP_STEP_S = 0.1


class _Dispatch(NamedTuple):
    arrival_s: float
    setpoints_kw: dict[str, float]


class _Move(NamedTuple):
    start_kw: float
    goal_kw: float


class ControlRoom:
    """Solves anew after each disturbance, and ramps the suppliers there once its delay has passed."""

    def __init__(self, physics: Physics, grid: Grid) -> None:
        self._physics = physics
        self._grid = grid
        self._delay_s = self._grid.control.central_delay_s
        self._in_transit: deque[_Dispatch] = deque()
        self._outdated = True
        self._next_solve_s = 0.0
        self._moves: dict[int, _Move] = {}
        self._began_s = 0.0
        self._ramp_s = 0.0
        self._next_move_s = math.inf

    @property
    def due_s(self) -> float:
        arrival_s = self._in_transit[0].arrival_s if self._in_transit else math.inf
        return min(arrival_s, self._next_move_s, self._next_solve_s if self._outdated else math.inf)

    def work(self, now_s: float, disturbed: bool) -> None:
        self._outdated |= disturbed
        if self._outdated and now_s >= self._next_solve_s - 1e-9:
            # A pause as long as the delay at most, so that ramps are followed without a solve per tick.
            self._outdated = False
            self._next_solve_s = now_s + min(SHORTEST_PERIOD_S, self._delay_s)
            solution = solve_grid(grid_at(self._grid, state_of(self._physics, now_s)), "lp")
            self._in_transit.append(_Dispatch(now_s + self._delay_s, solution.setpoints_kw))
        while self._in_transit and self._in_transit[0].arrival_s <= now_s + 1e-9:
            self._begin_moves(now_s, self._in_transit.popleft().setpoints_kw)
        done = min((now_s - self._began_s) / self._ramp_s, 1.0) if self._ramp_s else 1.0
        for bus, move in self._moves.items():
            self._physics.equipment.request(bus, move.goal_kw + (1 - done) * (move.start_kw - move.goal_kw))
        self._next_move_s = now_s + RAMP_STEP_S if done < 1 else math.inf
        if done == 1:
            self._moves = {}

    def _begin_moves(self, now_s: float, setpoints_kw: dict[str, float]) -> None:
        """Start ramps that all end with the slowest supplier's, as under the exact law."""
        equipment = self._physics.equipment
        suppliers = self._grid.suppliers
        self._moves = {}
        self._began_s = now_s
        self._ramp_s = 0.0
        for name, goal_kw in setpoints_kw.items():
            bus = equipment.index[name]
            start_kw = equipment.devices[bus].requested_kw
            self._moves[bus] = _Move(start_kw=start_kw, goal_kw=goal_kw)
            ramp_kw_per_s = suppliers[name].ramp_kw_per_s or math.inf
            self._ramp_s = max(self._ramp_s, abs(goal_kw - start_kw) / ramp_kw_per_s)
