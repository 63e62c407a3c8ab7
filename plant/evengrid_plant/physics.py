"""The equipment in motion on an engine: which islands are live, which collapse, and when they restart."""

import math
from typing import Any

import numpy as np

from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.limits import OVERLOAD
from evengrid_grid.notes import listed
from evengrid_grid.schema.forest import Forest
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.parts import Relay
from evengrid_grid.schema.site import Site
from evengrid_grid.totals import TimeStep, Totals
from evengrid_plant.engines.engine import Collapse, CollapseKind, Engine, Injections, SwitchState
from evengrid_plant.equipment import Equipment
from evengrid_plant.notices import Notify

# JOINED: An inverse-time overload relay on every line. Its heat rises in overload, and at 1 it trips.

HEAT_AFTER_A_TRIP = 0.99
"""The most that the other relays keep. One in series then trips only if its overload lasts."""


class Relays:
    def __init__(self, setting: Relay, line_count: int) -> None:
        self._setting = setting
        self._heat: Vector = np.zeros(line_count)

    @property
    def are_cold(self) -> bool:
        return not self._heat.any()

    def heat(self, step_s: float, loading: Vector) -> None:
        excess = loading / self._setting.pickup - OVERLOAD
        # Even a step of no length leaves a trace, so that an overloaded grid is never at rest.
        self._heat = np.maximum(self._heat + excess * max(step_s, 1e-9) / self._setting.trip_s, 0.0)

    def trip(self) -> int | None:
        """The line to open now, if any. Only the hottest: that may relieve the others in series with it."""
        if self._heat.max(initial=0.0) < 1:
            return None
        line = int(self._heat.argmax())
        self._heat = np.minimum(self._heat, HEAT_AFTER_A_TRIP)
        self._heat[line] = 0.0
        return line


RESTART_EVERY_S = 1.0


class Physics:
    """Starts in steady state. An island that collapses stays dark until it has a steady state again."""

    def __init__(self, equipment: Equipment, engine: Engine, notify: Notify) -> None:
        grid = equipment.grid
        self.equipment = equipment
        self.engine = engine
        self.totals = Totals(equipment.network)
        self.energised: Flags = np.zeros(len(grid.buses), dtype=bool)
        self.controllable: Flags = np.zeros(len(grid.lines), dtype=bool)
        """By line: it is live, and has a device on both sides."""
        self.setpoint_kw = equipment.setpoint_kw.copy()
        """As of the last `take_changes`."""
        self.collapses: dict[int, Collapse] = {}
        """Of the islands that are dark for one, by the bus that it names."""
        self.past_collapses: set[CollapseKind] = set()
        self._notify = notify
        self._relays = Relays(grid.relay, len(grid.lines)) if grid.relay else None
        self._restart_in_s = 0.0
        self._rewire(restart=False)
        self.take_changes()

    @property
    def at_rest(self) -> bool:
        if not (self.engine.at_rest and self.equipment.at_rest) or self._awaits_restart:
            return False
        return self._relays is None or self._relays.are_cold

    @property
    def steady_for_s(self) -> float:
        """Until something changes by itself even at rest, such as a battery that runs empty."""
        return math.inf

    @property
    def _awaits_restart(self) -> bool:
        return bool(self.collapses)

    @property
    def output_kw(self) -> Vector:
        """What each bus's device delivers: the bus's load, and all that it sends into its lines."""
        gear = self.equipment
        measured = self.engine.measure()
        count = len(gear.bus_ids)
        exported_kw = np.bincount(gear.from_buses, measured.from_end.p_kw, count)
        exported_kw = exported_kw + np.bincount(gear.to_buses, measured.to_end.p_kw, count)
        return np.where(gear.supplying & self.energised, exported_kw + gear.load_kw, 0.0)

    def island_offsets_hz(self) -> list[float]:
        """The droop-weighted mean offset of each energised island."""
        droop = self.equipment.droop_kw_per_hz * self.energised
        count = len(self._forest.islands)
        weights = np.bincount(self._island_of, droop, count)
        weighted = np.bincount(self._island_of, droop * self.engine.measure().offset_hz, count)
        return [float(total / weight) for total, weight in zip(weighted, weights, strict=True) if weight]

    @property
    def record(self) -> Any:  # LEGACY: use Plant.totals
        return _Record(self)

    site_record = record  # LEGACY: use Plant.ac_totals

    def reset_totals(self) -> None:
        self.totals = Totals(self.equipment.network)
        self._add_to_totals(0.0, self.engine.measure().loading)

    def _add_to_totals(self, step_s: float, loading: Vector) -> None:
        self.totals.add(TimeStep(loading=loading, controllable=self.controllable), step_s)

    def advance(self, span_s: float) -> None:
        """Move on with the inputs as they were at the last `take_changes`."""
        self._restart_in_s -= span_s
        left_s = span_s
        while left_s > 1e-9:
            try:
                for step_s in self.engine.advance(left_s):
                    left_s -= step_s
                    self._account(step_s)
                break
            except Collapse as collapse:
                self._go_dark(collapse)
                self.take_changes()
        self.equipment.advance(span_s)

    def take_changes(self) -> set[int]:
        """Let what was done to the equipment take effect. Returns the buses whose inputs changed."""
        gear = self.equipment
        self._trip()
        restart = self._awaits_restart and self._restart_in_s <= 0
        jump = bool(gear.disturbed) or gear.rewired or restart
        if not (jump or gear.retuned or gear.redispatched):
            return set()
        while True:
            if gear.rewired or restart:
                was_energised = self.energised
                self._rewire(restart=restart)
                self._tell_of_darkness(was_energised)
            elif gear.retuned:
                self.engine.rewire(self._wiring())
            try:
                self.engine.inject(self._injections(), jump=jump)
                break
            except Collapse as collapse:
                self._go_dark(collapse)
                restart = False
        self._took_changes()
        return gear.forget_changes()

    def _took_changes(self) -> None:
        self.setpoint_kw = self.equipment.setpoint_kw.copy()
        self._account(0.0)

    def _wiring(self) -> SwitchState:
        gear = self.equipment
        return SwitchState(
            closed=gear.closed,
            forest=self._forest,
            energised=self.energised,
            droop_kw_per_hz=gear.droop_kw_per_hz,
            inertia_kw_s_per_hz=gear.inertia_kw_s_per_hz,
        )

    def _injections(self) -> Injections:
        gear = self.equipment
        return Injections(p_kw=gear.injected_kw - gear.load_kw, q_kvar=gear.injected_kvar.copy())

    def _account(self, step_s: float) -> None:
        loading = self.engine.measure().loading
        self._add_to_totals(step_s, loading)
        if self._relays:
            self._relays.heat(step_s, loading)

    def _trip(self) -> None:
        line = self._relays.trip() if self._relays else None
        if line is not None:
            name = self.equipment.grid.lines[line].name
            loading = self.engine.measure().loading[line]
            self._notify("fault", f"the relay tripped {name} at a loading of {loading:.3f}")
            self.equipment.switch(line, closed=False)

    def _go_dark(self, collapse: Collapse) -> None:
        self.collapses[collapse.bus] = collapse
        self.past_collapses.add(collapse.kind)
        self.equipment.rewired = True
        self._restart_in_s = RESTART_EVERY_S
        self._notify("fault", collapse.reason)

    def _rewire(self, *, restart: bool) -> None:
        gear = self.equipment
        was_energised = self.energised
        forest = self._forest = self._new_forest()
        self._island_of = np.zeros(len(gear.bus_ids), dtype=np.intp)
        self.energised = np.zeros(len(gear.bus_ids), dtype=bool)
        for number, island in enumerate(forest.islands):
            self._island_of[island] = number
        if restart:
            self._restart_in_s = RESTART_EVERY_S
        for number, island in enumerate(forest.islands):
            to_blame = [bus for bus in self.collapses if self._island_of[bus] == number]
            if not gear.forming[island].any():
                self._forget_collapses(to_blame)
            elif not to_blame:
                self.energised[island] = was_energised[island].any() or self._energise(island)
            elif restart and self._restart(island):
                self.energised[island] = True
                slipped = self.collapses[to_blame[0]].kind == "synchronism"
                self._forget_collapses(to_blame)
                text = "the island restarted in steady state"
                self._notify("recovery", f"synchronism is back: {text}" if slipped else text)
        self.controllable = np.zeros(len(gear.closed), dtype=bool)
        self.controllable[np.array(forest.uplink)[np.array(forest.controllable) & self.energised]] = True
        self.engine.rewire(self._wiring())

    def _new_forest(self) -> Forest:
        return self.equipment.forest()

    def _forget_collapses(self, buses: list[int]) -> None:
        for bus in buses:
            del self.collapses[bus]

    def _energise(self, island: list[int]) -> bool:
        collapse = self._start_steady(island)
        if collapse:
            self._go_dark(collapse)
        return collapse is None

    def _restart(self, island: list[int]) -> bool:
        if self._start_steady(island) is None:
            return True
        self.equipment.return_to_schedule(island)  # the set-points themselves may be to blame
        return self._start_steady(island) is None

    def _start_steady(self, island: list[int]) -> Collapse | None:
        try:
            self.engine.start_steady(island, self._wiring(), self._injections())
        except Collapse as collapse:
            return collapse
        return None

    def _tell_of_darkness(self, was_energised: Flags) -> None:
        changed = np.flatnonzero(was_energised != self.energised).tolist()
        self.equipment.disturbed.update(changed)
        ids = self.equipment.bus_ids
        dark = [ids[bus] for bus in changed if was_energised[bus]]
        lit = [ids[bus] for bus in changed if not was_energised[bus]]
        if dark:
            self._notify("fault", f"dark: {listed(dark)}")
        if lit:
            self._notify("recovery", f"energised again: {listed(lit)}")


class _Record:  # LEGACY: use Plant.totals
    def __init__(self, physics: Physics) -> None:
        self._physics = physics

    def __getattr__(self, name: str) -> Any:
        totals = self._physics.totals
        aliases = {"any_line_overloaded_s": totals.violated_s["overloaded"], "totals": totals.ac_totals}
        return aliases[name] if name in aliases else getattr(totals, name)


# JOINED: Which engine runs which grid.


def engine_for(grid: AnyGrid) -> Engine:
    """Each is imported on demand, since either's library takes a while to load."""
    if isinstance(grid, Site):
        from evengrid_plant.engines.ac.engine import AcEngine

        return AcEngine(grid)
    from evengrid_plant.engines.swing.engine import SwingEngine

    return SwingEngine(grid)
