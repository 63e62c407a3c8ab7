"""The loads, inverters and breakers as they stand now. Every change is checked here, whoever asks."""

import numpy as np

from evengrid_broker.protocol.messages import DROOP_RANGE
from evengrid_grid.errors import EvengridError, suggestion
from evengrid_grid.model.forest import Forest, grow_forest
from evengrid_grid.model.grid import Grid
from evengrid_grid.model.scenario import Quantity
from evengrid_grid.notes import listed
from evengrid_plant.engines.swing.dynamics import Flags, Vector


class Refused(EvengridError):
    """The change was not made; the message says why."""


class Equipment:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.bus_ids = [bus.id for bus in grid.buses]
        self.index = {bus: i for i, bus in enumerate(self.bus_ids)}
        self.ends = [(self.index[line.from_bus], self.index[line.to_bus]) for line in grid.lines]
        self._line_between = {frozenset(ends): k for k, ends in enumerate(self.ends)}

        def per_supplier(name: str) -> Vector:
            return np.array([getattr(bus.supplier, name) if bus.supplier else 0.0 for bus in grid.buses])

        self.load_kw: Vector = np.array([bus.load_kw for bus in grid.buses])
        self.min_kw = per_supplier("min_kw")
        self.max_kw = per_supplier("max_kw")
        self.requested_kw = per_supplier("p_kw")
        self.inertia = per_supplier("inertia_kw_s_per_hz")
        self.droop = per_supplier("droop_kw_per_hz")
        self._rated_droop = per_supplier("droop_kw_per_hz")
        self._schedule_kw = self.requested_kw.copy()
        self.supplying: Flags = self.droop > 0
        self.closed: Flags = np.array([line.closed for line in grid.lines], dtype=bool)
        # What has changed since the physics last looked.
        self.disturbed: set[int] = set()
        self.rewired = True
        self.retuned = False
        self.redispatched = False

    @property
    def setpoint_kw(self) -> Vector:
        """What each inverter follows: the request, kept within its present limits."""
        within_kw = np.minimum(np.maximum(self.requested_kw, self.min_kw), self.max_kw)
        return np.where(self.supplying, within_kw, 0.0)

    def forest(self) -> Forest:
        closed = [(k, *ends) for k, ends in enumerate(self.ends) if self.closed[k]]
        return grow_forest(closed, self.supplying.tolist())

    def bus(self, name: str, *, with_supplier: bool = False) -> int:
        if name not in self.index:
            raise Refused(f"unknown bus {name[:80]!r}{suggestion(name[:80], self.index)}")
        if with_supplier and not self._rated_droop[self.index[name]]:
            raise Refused(f"bus {name!r} has no supplier")
        return self.index[name]

    def line(self, one_end: str, other_end: str) -> int:
        line = self._line_between.get(frozenset((self.bus(one_end), self.bus(other_end))))
        if line is None:
            raise Refused(f"no line joins {one_end!r} and {other_end!r}")
        return line

    def value_kw(self, bus: int, quantity: Quantity) -> float:
        return float(getattr(self, quantity)[bus])

    def set_value(self, bus: int, quantity: Quantity, value_kw: float) -> None:
        """Where a limit would cross the other one, it takes that one along."""
        if self.value_kw(bus, quantity) == value_kw:
            return
        getattr(self, quantity)[bus] = value_kw
        if self.min_kw[bus] > self.max_kw[bus]:
            self.min_kw[bus] = self.max_kw[bus] = value_kw
        self.disturbed.add(bus)

    def set_online(self, bus: int, online: bool) -> None:
        if self.supplying[bus] != online:
            self.supplying[bus] = online
            self.rewired = True
            self.disturbed.add(bus)

    def switch(self, line: int, closed: bool) -> None:
        if self.closed[line] == closed:
            return
        if closed and (loop := self.forest().path(*self.ends[line])):
            buses = listed([self.bus_ids[bus] for bus in loop], 40)
            raise Refused(f"closing {self.grid.lines[line].name} would form a loop through {buses}")
        self.closed[line] = closed
        self.rewired = True
        self.disturbed.update(self.ends[line])

    def return_to_schedule(self, buses: list[int]) -> None:
        self.requested_kw[buses] = self._schedule_kw[buses]
        self.droop[buses] = self._rated_droop[buses]

    def request(self, bus: int, setpoint_kw: float, droop: float | None = None) -> None:
        if droop is not None:
            low, high = (factor * self._rated_droop[bus] for factor in DROOP_RANGE)
            if (droop := min(max(droop, low), high)) != self.droop[bus]:
                self.droop[bus] = droop
                self.retuned = True
        if setpoint_kw != self.requested_kw[bus]:
            self.requested_kw[bus] = setpoint_kw
            self.redispatched = True
