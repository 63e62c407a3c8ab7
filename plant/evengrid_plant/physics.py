"""The equipment in motion on an engine: which islands are live, which collapse, and when they restart."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np

from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.assess import worst_conductor
from evengrid_grid.conductors import ConductorLimits
from evengrid_grid.limits import OVERLOAD, excess_kw
from evengrid_grid.notes import listed
from evengrid_grid.phases import on_conductor
from evengrid_grid.schema.parts import Relay
from evengrid_grid.totals import TimeStep, Totals
from evengrid_plant.engines import engine_for
from evengrid_plant.engines.engine import Collapse, CollapseKind, Engine, Injections, SwitchState
from evengrid_plant.equipment import Equipment

RESTART_EVERY_S = 1.0
HEAT_AFTER_A_TRIP = 0.99
"""The most heat that other relays keep at a trip, so that one in series trips only if its overload lasts."""

Notify = Callable[[Literal["scenario", "fault", "recovery"], str], None]
"""Tells operators that something has happened. It takes the kind of notice and its text."""


class Relays:
    """An inverse-time overload relay on every line. Its heat rises in overload, and at 1 it trips."""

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


class Physics:
    """Runs the equipment from a steady state. An island that collapses is dark until it has one again."""

    def __init__(
        self, equipment: Equipment, engine: Engine | None = None, notify: Notify = lambda kind, text: None
    ) -> None:
        network = self.network = equipment.network
        self.equipment = equipment
        self.engine = engine or engine_for(network)
        self.totals = Totals(network)
        self.energised: Flags = np.zeros(len(network.buses), dtype=bool)
        self.controllable: Flags = np.zeros(len(network.lines), dtype=bool)
        """Whether each line is live and has a device on both sides."""
        self.collapses: dict[int, Collapse] = {}
        """The collapses that keep an island dark now, by the bus that each names."""
        self.past_collapses: set[CollapseKind] = set()
        self.on_step: Callable[[], None] = lambda: None
        """Called after each step has been added to the totals."""
        self._notify = notify
        self._relays = Relays(network.relay, len(network.lines)) if network.relay else None
        self._restart_in_s = 0.0
        self._restart_is_futile = False
        """Whether a power flow has failed to restart an island, and nothing has changed since."""
        if equipment.aggregates:
            equipment.take_islands(equipment.forest())
            equipment.settle()
        self.setpoint_kw = equipment.setpoint_kw.copy()
        """Each bus's set-point as of the last `take_changes`."""
        self._rewire(restart=False)
        self.take_changes()

    @cached_property
    def conductor_limits(self) -> ConductorLimits:
        return ConductorLimits(self.network)

    @property
    def at_rest(self) -> bool:
        if not (self.engine.at_rest and self.equipment.at_rest) or self._awaits_restart:
            return False
        return self._relays is None or self._relays.are_cold

    @property
    def _awaits_restart(self) -> bool:
        return bool(self.collapses) and not self._restart_is_futile

    @property
    def output_kw(self) -> Vector:
        """What each bus's devices deliver. For a supplier, that is its bus's load and all that it exports."""
        equipment = self.equipment
        if equipment.aggregates:
            return equipment.delivered_kw
        measured = self.engine.measure()
        count = len(equipment.bus_ids)
        exported_kw = np.bincount(equipment.from_buses, measured.from_end.p_kw, count)
        exported_kw = exported_kw + np.bincount(equipment.to_buses, measured.to_end.p_kw, count)
        return np.where(equipment.supplying & self.energised, exported_kw + equipment.load_kw, 0.0)

    @property
    def regulated_pu(self) -> list[float]:
        """The voltage that each tap changer holds, or 0 for one that cannot regulate now."""
        voltage_pu = self.engine.measure().mean_voltage_pu
        buses = zip(self.network.regulated_buses, self._regulating, strict=True)
        return [voltage_pu.item(bus) * is_regulating for bus, is_regulating in buses]

    @property
    def dark_reasons(self) -> list[str]:
        """Why each dark island is dark, in words."""
        reasons = [collapse.reason for collapse in self.collapses.values()]
        return reasons if self.energised.all() else reasons + self._unformed(self._forest.islands)

    def _unformed(self, islands: list[list[int]]) -> list[str]:
        """Describe each of these islands that has no grid-forming source."""
        ids = self.network.bus_ids
        unformed = [sorted(island) for island in islands if not self.equipment.forming[island].any()]
        names = [listed([ids[bus] for bus in island], 4) for island in unformed]
        return [f"neither the mains nor a forming device is connected to {each}" for each in names]

    def island_offsets_hz(self) -> list[float]:
        """Each live island's frequency offset, as a mean weighted by droop: omega of equation 6.2 at rest."""
        droop = self.equipment.droop_kw_per_hz * self.energised
        count = len(self._forest.islands)
        weights = np.bincount(self._island_of, droop, count)
        weighted = np.bincount(self._island_of, droop * self.engine.measure().offset_hz, count)
        return [float(total / weight) for total, weight in zip(weighted, weights, strict=True) if weight]

    def reset_totals(self) -> None:
        self.totals = Totals(self.network)
        self._add_to_totals(0.0, self.engine.measure().loading)

    def _add_to_totals(self, step_s: float, loading: Vector) -> None:
        if not self.network.has_voltages:
            self.totals.add(TimeStep(loading=loading, controllable=self.controllable), step_s)
            return
        equipment = self.equipment
        measured = self.engine.measure()
        offsets_hz = measured.offset_hz * self.energised
        mains_excesses_kw = [
            excess_kw(each.delivered.p_kw, min_kw=each.offer.min_kw, max_kw=each.offer.max_kw)
            for each in (equipment.mains if step_s else ())
        ]
        step = TimeStep(
            loading=loading,
            controllable=self.controllable,
            dark_buses=len(self.energised) - int(np.count_nonzero(self.energised)),
            offset_hz=offsets_hz.item(np.abs(offsets_hz).argmax()),
            voltage_pu=(measured.phases or measured).voltage_pu,
            conductor_loadings=measured.phases.loadings if measured.phases else None,
            # A step of no length adds no time and no energy, so these are spared.
            mains_excess_kw=sum(mains_excesses_kw, 0.0),
            losses_kw=measured.losses_kw if step_s else 0.0,
            curtailed_kw=float(equipment.curtailed_kw.sum()) if step_s else 0.0,
        )
        self.totals.add(step, step_s, speed_up=equipment.clock.speed_up)

    def advance(self, span_s: float) -> None:
        """Move on with the inputs as they were at the last `take_changes`."""
        was_moving = not self.engine.at_rest
        self._restart_in_s -= span_s
        left_s = span_s
        while left_s > 1e-9:
            try:
                for step_s in self.engine.advance(left_s):
                    left_s -= step_s
                    self._count_step(step_s)
                break
            except Collapse as collapse:
                self._go_dark(collapse)
                self.take_changes()
        self.equipment.advance(span_s)
        if was_moving and self.equipment.at_rest:  # else the `take_changes` that follows sees to it
            self.equipment.take_measurement(self.engine.measure(), self.energised)

    def take_changes(self) -> set[int]:
        """Let what was done to the equipment take effect. Returns the buses whose inputs changed."""
        equipment = self.equipment
        if equipment.disturbed or equipment.rewired or equipment.redispatched:
            self._restart_is_futile = False
        self._trip()
        restart = self._awaits_restart and self._restart_in_s <= 0
        jump = bool(equipment.disturbed) or equipment.rewired or restart
        if not (jump or equipment.retuned or equipment.redispatched):
            return set()
        while True:
            if equipment.rewired or restart:
                was_energised = self.energised
                self._rewire(restart=restart)
                self._report_outages(was_energised)
            elif equipment.retuned:
                self.engine.rewire(self._switch_state())
            try:
                self.engine.inject(self._injections(), jump=jump)
                break
            except Collapse as collapse:
                self._go_dark(collapse)
                restart = False
        equipment.take_measurement(self.engine.measure(), self.energised)
        self.setpoint_kw = equipment.setpoint_kw.copy()
        self._count_step(0.0)
        return equipment.forget_changes()

    def _switch_state(self) -> SwitchState:
        equipment = self.equipment
        return SwitchState(
            closed=equipment.closed,
            forest=self._forest,
            energised=self.energised,
            droop_kw_per_hz=equipment.droop_kw_per_hz,
            inertia_kw_s_per_hz=equipment.inertia_kw_s_per_hz,
            tap_positions=equipment.tap_positions,
        )

    def _injections(self) -> Injections:
        equipment = self.equipment
        return Injections(
            p_kw=equipment.injected_kw - equipment.loads.whole_kw,
            q_kvar=equipment.injected_kvar - equipment.loads.whole_kvar,
            sources=equipment.sources,
            phase_kva=equipment.injected_phase_kva - equipment.loads.phase_kva
            if self.network.is_unbalanced
            else None,
        )

    def _count_step(self, step_s: float) -> None:
        loading = self.engine.measure().loading
        self._add_to_totals(step_s, loading)
        self.on_step()
        if self._relays:
            self._relays.heat(step_s, loading)

    def _trip(self) -> None:
        line = self._relays.trip() if self._relays else None
        if line is not None:
            measured = self.engine.measure()
            conductor = worst_conductor(measured.phases.loadings[line]) if measured.phases else None
            name = on_conductor(self.network.line_names[line], conductor)
            loading = measured.loading[line]
            self._notify("fault", f"the relay tripped {name} at a loading of {loading:.3f}")
            self.equipment.switch(line, closed=False)

    def _go_dark(self, collapse: Collapse) -> None:
        self.collapses[collapse.bus] = collapse
        self.past_collapses.add(collapse.kind)
        self.equipment.rewired = True
        self._restart_in_s = RESTART_EVERY_S
        self._restart_is_futile = False
        self._notify("fault", collapse.reason)

    def _rewire(self, *, restart: bool) -> None:
        """Find the islands, and which are live. With `restart`, try to start those that have collapsed."""
        equipment = self.equipment
        was_energised = self.energised
        forest = self._forest = equipment.forest()
        equipment.take_islands(forest)
        self._regulating = equipment.regulating(forest)
        self._island_of = np.zeros(len(equipment.bus_ids), dtype=np.intp)
        self.energised = np.zeros(len(equipment.bus_ids), dtype=bool)
        for number, island in enumerate(forest.islands):
            self._island_of[island] = number
        if restart:
            self._restart_in_s = RESTART_EVERY_S
            self._restart_is_futile = self.network.has_voltages
        for number, island in enumerate(forest.islands):
            collapsed_at = [bus for bus in self.collapses if self._island_of[bus] == number]
            if not equipment.forming[island].any():
                self._forget_collapses(collapsed_at)
            elif not collapsed_at:
                self.energised[island] = was_energised[island].any() or self._energise(island)
            elif restart and self._restart(island):
                self.energised[island] = True
                slipped = self.collapses[collapsed_at[0]].kind == "synchronism"
                self._forget_collapses(collapsed_at)
                text = "the island restarted in steady state"
                self._notify("recovery", f"synchronism is back: {text}" if slipped else text)
        self.controllable = np.zeros(len(equipment.closed), dtype=bool)
        self.controllable[np.array(forest.uplink)[np.array(forest.controllable) & self.energised]] = True
        self.engine.rewire(self._switch_state())

    def _forget_collapses(self, buses: list[int]) -> None:
        for bus in buses:
            del self.collapses[bus]

    def _energise(self, island: list[int]) -> bool:
        collapse = self._start_steady(island)
        if collapse:
            self._go_dark(collapse)
        return collapse is None

    def _restart(self, island: list[int]) -> bool:
        self.equipment.settle(island)  # in the dark, a device has no power to come down from
        if self._start_steady(island) is None:
            return True
        self.equipment.return_to_schedule(island)  # the set-points themselves may be to blame
        return self._start_steady(island) is None

    def _start_steady(self, island: list[int]) -> Collapse | None:
        try:
            self.engine.start_steady(island, self._switch_state(), self._injections())
        except Collapse as collapse:
            return collapse
        return None

    def _report_outages(self, was_energised: Flags) -> None:
        changed = np.flatnonzero(was_energised != self.energised).tolist()
        self.equipment.disturbed.update(changed)
        ids = self.equipment.bus_ids
        dark = [ids[bus] for bus in changed if was_energised[bus]]
        restored = [ids[bus] for bus in changed if not was_energised[bus]]
        if dark and self.network.has_voltages:
            gone = sorted(set(self._island_of[was_energised & ~self.energised].tolist()))
            for reason in self._unformed([self._forest.islands[number] for number in gone]):
                self._notify("fault", reason)
        if dark:
            self._notify("fault", f"dark: {listed(dark)}")
        if restored:
            self._notify("recovery", f"energised again: {listed(restored)}")
