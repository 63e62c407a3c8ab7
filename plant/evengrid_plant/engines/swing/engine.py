"""The swing dynamics as an engine. Every live voltage is 1 pu, and no line has losses or reactive power."""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from evengrid_grid.arrays import Vector
from evengrid_grid.network import Network
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.steady_state import subtree_exports_kw
from evengrid_plant.engines.engine import Collapse, Injections, LineEnds, Measurement, SwitchState
from evengrid_plant.engines.swing.dynamics import Dynamics, LostSynchronism


class SwingEngine:
    def __init__(self, network: Network) -> None:
        grid = cast(Grid, network.grid)
        ends = network.line_ends
        self._lines = grid.lines
        self._start = np.array([start for start, _ in ends], dtype=np.intp)
        end = np.array([end for _, end in ends], dtype=np.intp)
        self._capacity_kw: Vector = np.array(network.capacities_kw)
        self._coupling_kw: Vector = np.array([line.coupling_kw for line in grid.lines])
        self._no_kvar: Vector = np.zeros(len(grid.lines))
        self._voltage_pu: Vector = np.zeros(len(grid.buses))
        self._dynamics = Dynamics(len(grid.buses), start=self._start, end=end, capacity_kw=self._capacity_kw)
        self._measurement: Measurement | None = None

    @property
    def at_rest(self) -> bool:
        return self._dynamics.at_rest

    def measure(self) -> Measurement:
        if self._measurement is None:
            flow_kw = self._dynamics.flow_kw
            current_pu = np.abs(flow_kw) / self._capacity_kw
            self._measurement = Measurement(
                from_end=LineEnds(p_kw=flow_kw, q_kvar=self._no_kvar, current_pu=current_pu),
                to_end=LineEnds(p_kw=-flow_kw, q_kvar=self._no_kvar, current_pu=current_pu),
                voltage_pu=self._voltage_pu,
                offset_hz=self._dynamics.offset_hz,
            )
        return self._measurement

    def start_steady(self, island: list[int], switching: SwitchState, injections: Injections) -> None:
        """Put an island at the solution of equation 6.2, which exists if no flow reaches its coupling."""
        droop = switching.droop_kw_per_hz
        offset_hz = injections.p_kw[island].sum() / droop[island].sum()
        exports_kw = subtree_exports_kw(switching.forest, (injections.p_kw - offset_hz * droop).tolist())
        for bus in island[1:]:
            line = switching.forest.uplink[bus]
            sine = exports_kw[bus] / self._coupling_kw[line]
            if abs(sine) >= 1:
                raise self._slip_across(line)
            self._dynamics.angle_rad[line] = math.asin(sine if self._start[line] == bus else -sine)
        self._dynamics.offset_hz[island] = offset_hz

    def rewire(self, switching: SwitchState) -> None:
        energised = switching.energised
        self._voltage_pu = energised.astype(np.float64)
        self._dynamics.rewire(
            coupling_kw=self._coupling_kw * (switching.closed & energised[self._start]),
            droop=switching.droop_kw_per_hz * energised,
            inertia=switching.inertia_kw_s_per_hz * energised,
            dark=~energised,
            leaves_first=np.array([bus for island in switching.forest.islands for bus in reversed(island)]),
        )

    def inject(self, injections: Injections, *, jump: bool) -> None:
        self._measurement = None
        try:
            self._dynamics.inject(np.where(self._voltage_pu, injections.p_kw, 0.0), jump=jump)
        except LostSynchronism as slip:
            raise self._slip_across(slip.line) from None

    def advance(self, span_s: float) -> Iterator[float]:
        try:
            for step_s in self._dynamics.advance(span_s):
                self._measurement = None
                yield step_s
        except LostSynchronism as slip:
            raise self._slip_across(slip.line) from None

    def _slip_across(self, line: int) -> Collapse:
        weak = self._lines[line]
        reason = f"lost synchronism across {weak.name}, which can carry at most {weak.coupling_kw:g} kW"
        return Collapse("synchronism", bus=self._start.item(line), reason=reason, line=line)
