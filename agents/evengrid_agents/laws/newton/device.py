"""One of the bus's devices under the law: its part in a solve and in the envelope, and its set-point."""

import math
from itertools import compress

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.newton.ceiling import NOTABLE, Ceiling, PowerLevels
from evengrid_agents.laws.newton.tracked_device import TrackedDevice
from evengrid_agents.laws.newton.tracking import (
    FIRST_PROBE,
    FOLLOWING,
    RESERVE,
    SAME,
    STUCK,
)
from evengrid_broker.protocol.envelope import DIRECTIONS, SIGNS, Direction
from evengrid_broker.protocol.newton import PerDirection
from evengrid_grid.devices.nameplate import Nameplate
from evengrid_grid.newton.problem import (
    DeviceConstraints,
    constraints_of,
    kvar_range,
    setpoint_for,
)
from evengrid_grid.numeric import Span, beside, clamp
from evengrid_grid.state import DeviceReading, DeviceSetPoint


class ControlledDevice(TrackedDevice):
    def __init__(self, nameplate: Nameplate, reading: DeviceReading, config: AgentConfig) -> None:
        super().__init__(nameplate, reading, config)
        self.planned = reading.asked
        """The set-point of the last solve. A power that it leaves free may still be under the `ceiling`."""
        self.ceiling = Ceiling()
        self.frozen = reading
        """The reading as the latest solve takes it."""

    def read(self, now_s: float, reading: DeviceReading) -> None:
        if reading.abilities and reading.online and not self.reading.online:
            # A real device that is back is taken up where it stands.
            self.ceiling = Ceiling()
            self.planned = self.wanted = reading.asked
        wirings = self.wirings
        super().read(now_s, reading)
        if self.wirings != wirings and self.own_direction:
            self.ceiling.rewire(wirings, self.wirings)

    def recent_kw(self, direction: Direction) -> float:
        """The extreme of its recent wishes, unless it is off or holds an island."""
        reading = self.estimated
        if reading.forming or not reading.online:
            return reading.wish_kw
        return self.recent.extreme(reading.wish_kw, SIGNS[direction])

    @property
    def has_moved(self) -> bool:
        """Whether its wish has lately changed. A probing step in PV's estimate is no change of the sun.

        A real inverter's step counts all the same, so that it waits for others whose response is not certain.
        """
        is_seen = self.is_real or self.reading.role != "pv" or self.recent.covered is not None
        return is_seen and self.recent_kw("supply") != self.recent_kw("demand")

    def wish_kw(self, direction: Direction | None) -> float:
        """Its wish in a worst case of the recent past, or for None at present."""
        reading = self.estimated
        if not (direction and reading.online):
            return reading.wish_kw
        wish_kw = self.recent_kw(direction)
        # Under a steady sun, the envelope must not cut other phases for a mere probe or presumption.
        # Their PV would then probe in turn, and the site would never rest.
        is_steady = self._is_by_phase and not self.has_moved
        if direction == self.own_direction:
            presumes = reading.role == "pv" and not (is_steady and self._available.is_known)
            return max(wish_kw, self._available.presumed_kw) if presumes else wish_kw
        # No other device can count on a bold probe, or on what the envelope withholds from this one.
        if reading.role == "pv":
            wish_kw = reading.wish_kw if is_steady else wish_kw
            wish_kw = min(wish_kw, self._available.seen_kw + FIRST_PROBE * self.nameplate.rated_kva)
        return clamp(wish_kw, -self.ceiling.cut_to_kw, self.ceiling.cut_to_kw)

    def reading_for(self, direction: Direction | None) -> DeviceReading:
        """The estimated reading, with the wish of a worst case and the range that goes with that."""
        reading = self.estimated
        wish_kw = self.wish_kw(direction)
        if wish_kw == reading.wish_kw:
            return reading
        if reading.role == "pv":
            return replace(reading, wish_kw=wish_kw, max_kw=wish_kw)
        if reading.role == "load":
            return replace(reading, wish_kw=wish_kw, min_kw=wish_kw, max_kw=max(reading.max_kw, wish_kw))
        return replace(reading, wish_kw=clamp(wish_kw, reading.min_kw, reading.max_kw))

    def freeze(self, direction: Direction | None, metered_kva: complex) -> None:
        self.frozen = replace(self.reading_for(direction), p_kw=metered_kva.real, q_kvar=metered_kva.imag)

    def power_levels(self, planned: DeviceSetPoint) -> PowerLevels:
        """What the device may come to do under this plan."""
        reading = self.estimated
        nameplate = self.nameplate
        # A simulated device holds a ceiling while it is off. A real one that is silent can be told nothing.
        is_absent = not reading.online and (self.is_real or not self.own_direction)
        if reading.forming or reading.role == "grid" or self.is_stuck or is_absent:
            return PowerLevels()
        q_kvar = (reading.wish_kvar if planned.q_kvar is None else planned.q_kvar) * reading.online
        worst_kw = {each: self._planned_kw(planned, each) for each in DIRECTIONS}
        move_kw = abs(worst_kw[self.own_direction or "supply"] - reading.p_kw)
        levels = PowerLevels(
            worst_kw=worst_kw,
            wirings=self.wirings,
            q_kvar=q_kvar if nameplate.rated_kva else None,
            kvar_per_kw=nameplate.kvar_per_kw,
            response_s=nameplate.response_s + move_kw / (nameplate.ramp_kw_per_s or math.inf),
            yields=planned.p_kw is not None,
            sheds=planned.p_kw is not None and move_kw > FOLLOWING * self.size_kva,
        )
        if not self.own_direction:
            return levels
        wanted_kw = abs(worst_kw[self.own_direction])
        levels.direction = self.own_direction
        levels.sheds &= wanted_kw < abs(reading.p_kw)
        if reading.role == "pv":
            levels.unlimited_kw = beside(nameplate.rated_kva, q_kvar)
            if planned.p_kw is None:
                levels.showing_kw = self._showing_kw(wanted_kw)
        else:
            levels.unlimited_kw = nameplate.rated_kw or math.inf
            levels.least_kw = min(-reading.max_kw, wanted_kw)
        most_kw = levels.unlimited_kw
        if most_kw == math.inf:
            most_kw = max(self._config.capacities_kw.values(), default=2 * wanted_kw)
        levels.most_kw = wanted_kw if planned.p_kw is not None else max(most_kw, wanted_kw)
        return levels

    def _planned_kw(self, planned: DeviceSetPoint, direction: Direction) -> float:
        if not self.reading.online:
            return 0.0
        wish_kw = self.wish_kw(direction)
        if planned.p_kw is None:
            return wish_kw
        if self.own_direction in (None, direction):
            return planned.p_kw
        return min(wish_kw, planned.p_kw, key=abs)

    def _showing_kw(self, wanted_kw: float) -> float:
        """How far PV's ceiling must lie above its output for the meter to show that it does not bind.

        A real inverter may stay some percent below its limit, which must not pass for a cloud.
        """
        if not self._available.is_known:
            return RESERVE * self.size_kva
        abilities = self.reading.abilities
        unsure_kw = abilities.step_kw + STUCK * wanted_kw if abilities else 0.0
        return RESERVE * self.size_kva + max(unsure_kw, min(2 * self.measured.noise, STUCK * wanted_kw))

    def staged_kw(self, *, most_cut: float, is_dispatch: bool) -> Span:
        """The ceilings that an island can bear now. With a dispatch, they must not move beyond its stage."""
        least_kw = (1 - most_cut) * abs(self.estimated.p_kw)
        if not is_dispatch:
            return Span(low=least_kw, high=math.inf)
        if self.planned.p_kw is not None:
            return Span(low=min(abs(self.planned.p_kw), abs(self.estimated.p_kw)), high=math.inf)
        asked_kw = self.wanted.p_kw
        if asked_kw is None or abs(self.estimated.wish_kw) < abs(asked_kw):
            return Span(low=least_kw, high=math.inf)
        return Span(low=least_kw, high=max(abs(asked_kw), abs(self.frozen.wish_kw), least_kw))

    def sheddable_kw(self, direction: Direction) -> float:
        return abs(self.estimated.p_kw) if direction == self.own_direction else 0.0

    @property
    def asks_for_more(self) -> bool:
        """Whether the device has used up half of its headroom, or wants more than it was granted."""
        if self.ceiling.is_provisional:
            return True
        if not (self.own_direction and self.reading.online) or self.planned.p_kw is not None or self.is_stuck:
            return False
        return abs(self.wish_kw(self.own_direction)) > self.ceiling.asks_from_kw + self._notable_kw

    @property
    def _notable_kw(self) -> float:
        return NOTABLE * self.size_kva + (5 * self.measured.error if self.reading.role == "pv" else 0.0)

    def constraints(self, reading: DeviceReading, *, on_mains: bool, leads: bool) -> DeviceConstraints | None:
        site = self._config.site
        assert site
        # A load that wishes for nothing has no size. The solve must still see what it stops drawing.
        stops = reading.role == "load" and not reading.min_kw and self.reading.min_kw < 0
        if stops:
            reading = replace(reading, min_kw=self.reading.min_kw)
        constraints = constraints_of(
            self.nameplate,
            reading,
            on_mains=on_mains,
            leads=leads,
            reserve_kw=site.policy.reserve_kw,
            by_phase=site.is_unbalanced,
        )
        if constraints and stops:
            constraints.min_kw = 0.0
        if constraints and self.reading.role == "pv":
            constraints.rated_kva = self._available.usable_kva
        if constraints and self._active.is_stuck:
            constraints.wish_kw = constraints.min_kw = constraints.max_kw = constraints.metered_kw
        if constraints and self._reactive.is_stuck:
            constraints.wish_kvar = constraints.min_kvar = constraints.max_kvar = constraints.metered_kvar
        return constraints and constraints.usable(self._lines_kva)

    def differs(self, now: DeviceConstraints | None, then: DeviceConstraints | None) -> bool:
        """Whether the device's constraints have changed by enough to matter."""
        if not (now and then):
            return now is not then
        notable_kw = self._notable_kw
        changes = (now.wish_kw - then.wish_kw, now.min_kw - then.min_kw, now.max_kw - then.max_kw)
        changes_kvar = (now.wish_kvar - then.wish_kvar, now.min_kvar - then.min_kvar)
        return any(abs(each) > notable_kw for each in (*changes, *changes_kvar))

    @property
    def is_held_at_its_wish(self) -> bool:
        frozen = self.frozen
        return frozen.role == "battery" and frozen.asked.p_kw != self.planned.p_kw == frozen.wish_kw

    @property
    def is_off_its_setpoint(self) -> bool:
        """Whether a forming device has left its set-point, as it does when the island's load changes."""
        reading = self.reading
        # If it stands where the last solve found it, another would change nothing.
        is_unmoved = self._stands_at(self.frozen.p_kw, self.frozen.q_kvar)
        return not (is_unmoved or self._stands_at(reading.setpoint_kw, reading.setpoint_kvar))

    def _stands_at(self, p_kw: float, q_kvar: float) -> bool:
        within = NOTABLE * self.size_kva
        return self._active.is_near(p_kw, within) and self._reactive.is_near(q_kvar, within)

    @property
    def start_kva(self) -> complex:
        """The power at which a move begins. A forming device moves its set-point, and droop does the rest.

        Any other may have come far during a slow solve, and a stage from its frozen power would pull it back.
        """
        frozen = self.frozen
        if frozen.forming:
            return complex(frozen.setpoint_kw, frozen.setpoint_kvar)
        now = self.estimated
        return complex(now.p_kw, now.q_kvar if self.nameplate.rated_kva else 0.0)

    def destination_kw(self, planned_kw: float) -> float:
        """Where a solve's power would take the device now, as its wish may not be that of the worst case."""
        frozen = self.frozen
        wish_kw = self.estimated.wish_kw
        if frozen.forming or frozen.wish_kw == wish_kw:
            return planned_kw
        if not self.own_direction:
            return wish_kw if planned_kw == frozen.wish_kw else planned_kw
        if planned_kw == frozen.wish_kw:
            planned_kw = max(planned_kw, self.estimated.p_kw, key=abs)
        return min(planned_kw, wish_kw, key=abs)

    @property
    def headroom(self) -> PerDirection:
        """How far a forming device can move before the island goes dark."""
        estimated = self.estimated
        rated_kva = self.nameplate.rated_kva
        range_kvar = kvar_range(self.nameplate, estimated)
        # A move may fall on its fullest phase alone.
        parts_kva = [complex(estimated.p_kw, estimated.q_kvar)]
        if estimated.phase_kw:
            parts_kva = list(compress(self.phase_kva, estimated.shares))
        part_kva = rated_kva / len(parts_kva)

        def room_kw(sign: float) -> float:
            return min(beside(part_kva, each.imag) - sign * each.real for each in parts_kva)

        def room_kvar(sign: float) -> float:
            return min(beside(part_kva, each.real) - sign * each.imag for each in parts_kva)

        return PerDirection(
            more_kw=max(min(estimated.max_kw - estimated.p_kw, room_kw(1.0)), 0.0),
            less_kw=max(min(estimated.p_kw - estimated.min_kw, room_kw(-1.0)), 0.0),
            more_kvar=max(min(range_kvar.high - estimated.q_kvar, room_kvar(1.0)), 0.0),
            less_kvar=max(min(estimated.q_kvar - range_kvar.low, room_kvar(-1.0)), 0.0),
        )

    def setpoint_for(self, *, p_kw: float, q_kvar: float) -> DeviceSetPoint:
        """The set-point for these powers."""
        frozen = self.frozen
        if frozen.role == "pv" and p_kw == frozen.wish_kw and q_kvar != frozen.wish_kvar:
            # Rounding up to the wish may have used the reserve in which more available power shows.
            room_kvar = beside(self._available.usable_kva, p_kw)
            q_kvar = clamp(q_kvar, -room_kvar, room_kvar)
        setpoint = setpoint_for(frozen, p_kw=p_kw, q_kvar=q_kvar)
        # A battery that is let go may at once wish for something else, so it is first held at its wish.
        is_let_go = frozen.role == "battery" and not frozen.forming and frozen.asked.p_kw not in (None, p_kw)
        if is_let_go:
            setpoint = replace(setpoint, p_kw=p_kw)
        if self._active.is_stuck:
            setpoint = replace(setpoint, p_kw=self.wanted.p_kw)
        if self._reactive.is_stuck:
            setpoint = replace(setpoint, q_kvar=self.wanted.q_kvar)
        return setpoint

    def would_change(self, setpoint: DeviceSetPoint) -> bool:
        planned = self.planned
        if setpoint.p_kw is None and abs(self.frozen.wish_kw) > self.ceiling.kw:
            return True
        if (setpoint.p_kw is None) != (planned.p_kw is None):
            return True
        return (setpoint.q_kvar is None) != (planned.q_kvar is None) or self.distance_to(setpoint) > SAME

    def distance_to(self, setpoint: DeviceSetPoint) -> float:
        """How far a set-point is from the plan, as a share of the device's size."""

        def power_kva(each: DeviceSetPoint) -> complex:
            p_kw = self.frozen.wish_kw if each.p_kw is None else each.p_kw
            return complex(p_kw, self.frozen.wish_kvar if each.q_kvar is None else each.q_kvar)

        return abs(power_kva(setpoint) - power_kva(self.planned)) / (self.size_kva or math.inf)

    def hold(self, now_s: float, setpoint: DeviceSetPoint) -> None:
        """Ask for exactly this set-point, outside any envelope."""
        self.planned = setpoint
        self.ceiling = Ceiling()
        self.actuate(now_s)

    def actuate(self, now_s: float) -> None:
        """Ask the device for its plan, within the ceiling that is in force now."""
        setpoint = self.planned
        if self.own_direction:
            self.ceiling.advance(now_s)
            if self.ceiling.kw < (math.inf if setpoint.p_kw is None else abs(setpoint.p_kw)):
                setpoint = replace(setpoint, p_kw=SIGNS[self.own_direction] * self.ceiling.kw + 0.0)
        if setpoint != self.wanted:
            self._ask(now_s, setpoint)
