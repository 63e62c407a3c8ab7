"""The equipment in motion: islands, darkness, loss of synchronism, relays and the record of overloads."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from evengrid_grid.model.steady_state import OVERLOAD, subtree_exports_kw
from evengrid_grid.notes import listed
from evengrid_plant.engines.swing.dynamics import Dynamics, Flags, LostSynchronism, Vector
from evengrid_plant.equipment import Equipment

Notify = Callable[[Literal["scenario", "command", "fault", "recovery"], str], None]

RESTART_EVERY_S = 1.0


def first_worst(loadings: Vector) -> int:
    """The index of the highest. Lines in series tie, and rounding must not choose between them."""
    return int((loadings >= loadings.max() - 1e-6).argmax())


class Physics:
    """Starts in steady state. An island that loses synchronism goes dark until it has one again."""

    def __init__(self, equipment: Equipment, notify: Notify) -> None:
        self.equipment = equipment
        self._notify = notify
        grid = equipment.grid
        count = len(equipment.bus_ids)
        self.capacity_kw: Vector = np.array([line.capacity_kw for line in grid.lines])
        self._coupling_kw: Vector = np.array([line.coupling_kw for line in grid.lines])
        self.start, self.end = np.array(equipment.ends, dtype=np.intp).reshape(-1, 2).T.copy()
        self.dynamics = Dynamics(count, (self.start, self.end), self.capacity_kw)
        self.energised: Flags = np.zeros(count, dtype=bool)
        self.setpoint_kw = equipment.setpoint_kw
        self.slipped: set[int] = set()
        self.has_slipped = False
        self.reset_record()
        self._heat: Vector = np.zeros(len(grid.lines))
        self._restart_in_s = 0.0
        self._rewire(first=True)
        self.take_changes()

    @property
    def at_rest(self) -> bool:
        gear = self.equipment
        pending = gear.disturbed or gear.rewired or gear.retuned or gear.redispatched
        return self.dynamics.at_rest and not (pending or self.slipped or self._heat.any())

    @property
    def loading(self) -> Vector:
        return np.abs(self.dynamics.flow_kw) / self.capacity_kw

    @property
    def output_kw(self) -> Vector:
        delivered_kw = self.dynamics.export_kw(self.dynamics.flow_kw) + self.equipment.load_kw
        return np.where(self.equipment.supplying & self.energised, delivered_kw, 0.0)

    def reset_record(self) -> None:
        self.peak_loading = self.overloaded_s = 0.0
        self.peak_uncontrollable_loading = self.uncontrollable_overloaded_s = 0.0
        self.peak_uncontrollable_line: str | None = None

    def island_offsets_hz(self) -> list[float]:
        """The droop-weighted mean offset of each energised island."""
        droop = self.equipment.droop * (self.equipment.supplying & self.energised)
        count = len(self._forest.islands)
        weights = np.bincount(self._island_of, droop, count)
        weighted = np.bincount(self._island_of, droop * self.dynamics.offset_hz, count)
        return [float(total / weight) for total, weight in zip(weighted, weights, strict=True) if weight]

    def advance(self, span_s: float) -> None:
        """Integrate with the inputs as they were at the last `take_changes`."""
        self._restart_in_s -= span_s
        while span_s > 1e-9:
            try:
                for step_s in self.dynamics.advance(span_s):
                    span_s -= step_s
                    self._account(step_s)
                return
            except LostSynchronism as slip:
                self._collapse(slip.line)
                self.take_changes()

    def take_changes(self) -> set[int]:
        """Let what was done to the equipment take effect. Returns the buses whose inputs changed."""
        gear = self.equipment
        self._trip()
        restart = bool(self.slipped) and self._restart_in_s <= 0
        jump = bool(gear.disturbed) or gear.rewired or restart
        if not (jump or gear.retuned or gear.redispatched):
            return set()
        self.setpoint_kw = gear.setpoint_kw
        while True:
            if gear.rewired or restart:
                self._rewire(restart=restart)
            elif gear.retuned:
                self._configure()
            try:
                self.dynamics.inject(
                    np.where(self.energised, self.setpoint_kw - gear.load_kw, 0.0), jump=jump
                )
                break
            except LostSynchronism as slip:
                self._collapse(slip.line)
                restart = False
        self._account(0.0)
        disturbed = gear.disturbed
        gear.disturbed = set()
        gear.rewired = gear.retuned = gear.redispatched = False
        return disturbed

    def _account(self, step_s: float) -> None:
        loading = self.loading
        worst = float(np.maximum.reduce(loading, where=self.controllable, initial=0.0))
        self.peak_loading = max(self.peak_loading, worst)
        if worst > OVERLOAD:
            self.overloaded_s += step_s
        other = float(np.maximum.reduce(loading, where=~self.controllable, initial=0.0))
        if other > self.peak_uncontrollable_loading:
            self.peak_uncontrollable_loading = other
            line = first_worst(np.where(self.controllable, -1.0, loading))
            self.peak_uncontrollable_line = self.equipment.grid.lines[line].name
        if other > OVERLOAD:
            self.uncontrollable_overloaded_s += step_s
        if relay := self.equipment.grid.relay:
            excess = loading / relay.pickup - OVERLOAD
            # Even a step of no length leaves a trace, so that an overloaded grid is never at rest.
            self._heat = np.maximum(self._heat + excess * max(step_s, 1e-9) / relay.trip_s, 0.0)

    def _trip(self) -> None:
        """Open the hottest line alone: that may relieve the others in series with it."""
        if self.equipment.grid.relay and self._heat.max(initial=0.0) >= 1:
            line = int(self._heat.argmax())
            name = self.equipment.grid.lines[line].name
            self._notify("fault", f"the relay tripped {name} at a loading of {self.loading[line]:.3f}")
            self.equipment.switch(line, False)
            self._heat = np.minimum(self._heat, 0.99)
            self._heat[line] = 0.0

    def _collapse(self, line: int) -> None:
        self.slipped.add(line)
        self.has_slipped = True
        self.equipment.rewired = True
        self._restart_in_s = RESTART_EVERY_S
        name = self.equipment.grid.lines[line].name
        coupling_kw = self._coupling_kw[line]
        self._notify("fault", f"lost synchronism across {name}, which can carry at most {coupling_kw:g} kW")

    def _rewire(self, *, first: bool = False, restart: bool = False) -> None:
        gear = self.equipment
        was_energised = self.energised
        forest = self._forest = gear.forest()
        self._island_of = np.zeros(len(gear.bus_ids), dtype=np.intp)
        self.energised = np.zeros(len(gear.bus_ids), dtype=bool)
        for number, island in enumerate(forest.islands):
            self._island_of[island] = number
        if restart:
            self._restart_in_s = RESTART_EVERY_S
        for number, island in enumerate(forest.islands):
            slipped = {k for k in self.slipped if self._island_of[self.start[k]] == number}
            if not gear.supplying[island[0]]:
                self.slipped -= slipped
            elif was_energised[island].any() and not slipped:
                self.energised[island] = True
            elif restart or not slipped:
                weak_line = self._start_steady(island)
                if weak_line is not None and slipped:  # the set-points themselves may be to blame
                    gear.return_to_schedule(island)
                    self.setpoint_kw = gear.setpoint_kw
                    weak_line = self._start_steady(island)
                self.energised[island] = weak_line is None
                if weak_line is None and slipped:
                    self.slipped -= slipped
                    self._notify("recovery", "synchronism is back: the island restarted in steady state")
                elif weak_line is not None and not slipped:
                    self._collapse(weak_line)
        self.controllable: Flags = np.zeros(len(gear.ends), dtype=bool)
        self.controllable[np.array(forest.uplink)[np.array(forest.controllable) & self.energised]] = True
        self._configure()
        if not first:
            self._tell_of_darkness(was_energised)

    def _tell_of_darkness(self, was_energised: Flags) -> None:
        changed = np.flatnonzero(was_energised != self.energised).tolist()
        self.equipment.disturbed.update(changed)
        ids = self.equipment.bus_ids
        if dark := [ids[bus] for bus in changed if was_energised[bus]]:
            self._notify("fault", f"dark: {listed(dark)}")
        if lit := [ids[bus] for bus in changed if not was_energised[bus]]:
            self._notify("recovery", f"energised again: {listed(lit)}")

    def _configure(self) -> None:
        gear = self.equipment
        order = [bus for island in self._forest.islands for bus in reversed(island)]
        active = gear.supplying & self.energised
        coupling_kw = self._coupling_kw * (gear.closed & self.energised[self.start])
        self.dynamics.rewire(
            coupling_kw, gear.droop * active, gear.inertia * active, ~self.energised, np.array(order)
        )

    def _start_steady(self, island: list[int]) -> int | None:
        """Put an island into its steady state, or name a line that is too weak for it."""
        gear = self.equipment
        forest = self._forest
        droop = gear.droop * gear.supplying
        surplus_kw = self.setpoint_kw - gear.load_kw
        offset_hz = surplus_kw[island].sum() / droop[island].sum()
        exports_kw = subtree_exports_kw(forest, (surplus_kw - offset_hz * droop).tolist())
        for bus in island[1:]:
            line = forest.uplink[bus]
            sine = exports_kw[bus] / self._coupling_kw[line]
            if abs(sine) >= 1:
                return line
            self.dynamics.angle_rad[line] = math.asin(sine if self.start[line] == bus else -sine)
        self.dynamics.offset_hz[island] = offset_hz
        return None
