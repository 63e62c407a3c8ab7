"""One of the bus's devices: its estimated output and capability, and the set-point that the law gives it."""

import math

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.newton.ceiling import NOTABLE, Ceiling, PowerLevels
from evengrid_agents.laws.newton.measurement import MeasurementFilter
from evengrid_agents.laws.newton.recent_range import RecentRange
from evengrid_agents.laws.newton.tracking import (
    ARRIVED,
    FIRST_PROBE,
    FOLLOWING,
    RESERVE,
    SAME,
    STUCK,
    AvailablePowerEstimator,
    PowerTracker,
)
from evengrid_broker.protocol.envelope import DIRECTIONS, SIGNS, Direction
from evengrid_broker.protocol.newton import PerDirection
from evengrid_grid.devices.nameplate import Nameplate
from evengrid_grid.newton.problem import (
    LEAST_USABLE_KVA,
    USABLE_OVER_LINES,
    DeviceConstraints,
    constraints_of,
    kvar_range,
    setpoint_for,
)
from evengrid_grid.numeric import Span, beside, clamp
from evengrid_grid.state import FREE, DeviceReading, DeviceSetPoint

OWN_DIRECTIONS: dict[str, Direction] = {"pv": "supply", "load": "demand"}
"""The direction in which a set-point is a ceiling, for the roles that take it as one."""


class ControlledDevice:
    def __init__(self, nameplate: Nameplate, reading: DeviceReading, config: AgentConfig) -> None:
        self.nameplate = nameplate
        self.reading = reading
        self.estimated = reading
        """The latest reading with filtered powers. PV's wish is its estimated available power."""
        self.planned = reading.asked
        """The set-point of the last solve. A power that it leaves free may still be under the `ceiling`."""
        self.ceiling = Ceiling()
        self.wanted = reading.asked
        """What is asked of the device: the plan, within the ceiling."""
        self.recent = RecentRange()
        """The range of its wish."""
        self.is_real = False
        self.is_obeyed = True
        """False if a gateway only shows the set-points, while the device goes on following its wish."""
        self._config = config
        self._lines_kva = sum(config.capacities_kw.values())
        self._active = PowerTracker(reading.p_kw)
        self._reactive = PowerTracker(reading.q_kvar)
        self._available = AvailablePowerEstimator(self._active.measured, nameplate.rated_kva)
        self._taken_s = -math.inf
        self.frozen = reading
        """The reading as the latest solve takes it."""
        self.own_direction = OWN_DIRECTIONS.get(reading.role)

    @property
    def size_kva(self) -> float:
        """The size by which its tolerances go. A demand far beyond the bus's lines must not widen them."""
        most_kva = max(USABLE_OVER_LINES * self._lines_kva, LEAST_USABLE_KVA, abs(self.reading.p_kw))
        return min(self.nameplate.rated_kva or -self.reading.min_kw, most_kva)

    @property
    def measured(self) -> MeasurementFilter:
        return self._active.measured

    @property
    def filters(self) -> list[MeasurementFilter]:
        return [self._active.measured, self._reactive.measured]

    @property
    def settled_s(self) -> float:
        return max(self._active.settled_s, self._reactive.settled_s)

    @property
    def is_stuck(self) -> bool:
        return self._active.is_stuck or self._reactive.is_stuck

    @property
    def setpoint(self) -> DeviceSetPoint:
        """The set-point that the law wants, within the device's present limits."""
        wanted = self.wanted
        if wanted == FREE:
            return wanted
        reading = self.reading
        # A ceiling may lie beyond what the device wishes for now.
        least_kw = -math.inf if reading.role == "load" else reading.min_kw
        most_kw = self.nameplate.rated_kva if reading.role == "pv" else reading.max_kw
        range_kvar = kvar_range(self.nameplate, reading)
        p_kw = None if wanted.p_kw is None else clamp(wanted.p_kw, least_kw, most_kw)
        if wanted.q_kvar is None or range_kvar.low == range_kvar.high:
            return DeviceSetPoint(p_kw=p_kw)
        room_kvar = beside(self.nameplate.rated_kva, p_kw or 0.0)
        q_kvar = clamp(wanted.q_kvar, *range_kvar)
        return DeviceSetPoint(p_kw=p_kw, q_kvar=clamp(q_kvar, -room_kvar, room_kvar) + 0.0)

    def read(self, now_s: float, reading: DeviceReading) -> None:
        asked = reading.asked
        still_s = now_s + 2.5 * self._config.interval_s
        if reading.abilities and reading.online and not self.reading.online:
            self.ceiling = Ceiling()
            self.planned = self.wanted = asked  # a real device that is back is taken up where it stands
        self.reading = reading
        goal_kw = None if asked.p_kw is None else self._within_demand(asked.p_kw)
        self._active.read(reading.p_kw, goal=goal_kw, size=self.size_kva, still_s=still_s)
        self._reactive.read(reading.q_kvar, goal=asked.q_kvar, size=self.size_kva, still_s=still_s)

    def _within_demand(self, asked_kw: float) -> float:
        """A load draws no more than it wishes for, whatever its ceiling."""
        return max(asked_kw, self.reading.min_kw) if self.reading.role == "load" else asked_kw

    def remember(self, clock_s: float) -> None:
        """Add the latest wish to its recent range."""
        if not self.reading.online:
            return
        wish_kw = self.estimated.wish_kw
        is_pv = self.reading.role == "pv"
        known_kw = self._available.bounds_kw if is_pv else Span(low=wish_kw, high=wish_kw)
        noise_kw = 4 * self.measured.noise if is_pv or self.is_real else 0.0
        self.recent.read(clock_s, known_kw, noise=noise_kw)

    def estimate(self, now_s: float) -> None:
        reading = self.reading
        if reading.abilities and reading.online and self.is_obeyed and reading.asked == self.setpoint:
            self._allow_for_misses(now_s)
        p_kw = self._active.measured.value
        q_kvar = self._reactive.measured.value
        if reading.forming or not reading.online:
            self._active.is_stuck = self._reactive.is_stuck = False
        elif not self.is_obeyed:
            if reading.role == "pv":
                self._available.follow(self.nameplate.rated_kva, self.recent.highest, has_settled=True)
                reading = replace(reading, wish_kw=self._available.kw, max_kw=self._available.kw)
        else:
            setpoint = self.setpoint
            goal_kvar = reading.wish_kvar if setpoint.q_kvar is None else setpoint.q_kvar
            if self.nameplate.rated_kva:
                is_asked = setpoint.q_kvar is not None
                q_kvar = self._followed(now_s, self._reactive, goal_kvar, is_asked=is_asked)
            goal_kw = reading.wish_kw if setpoint.p_kw is None else self._as_taken(setpoint.p_kw)
            if reading.role == "pv":
                goal_kw = self._track_available_power(now_s, setpoint.p_kw, goal_kvar)
                reading = replace(reading, wish_kw=self._available.kw, max_kw=self._available.kw)
            p_kw = self._followed(now_s, self._active, goal_kw, is_asked=self._is_held(goal_kw))
        self.estimated = replace(reading, p_kw=p_kw, q_kvar=q_kvar)

    def _is_held(self, goal_kw: float) -> bool:
        """Whether a set-point decides its power. A load below its ceiling may do as it likes."""
        asked_kw = self.wanted.p_kw
        return asked_kw is not None and (self.reading.role != "load" or goal_kw > self.reading.min_kw)

    def _allow_for_misses(self, now_s: float) -> None:
        """Learn the offsets of a real device, which may settle some percent off its set-point."""
        asked = self.reading.asked
        if asked.q_kvar is not None and self._has_settled(now_s, self._reactive):
            self._reactive.allow_for_miss(asked.q_kvar, size=self.size_kva)
        if asked.p_kw is not None and self._has_settled(now_s, self._active):
            goal_kw = self._as_taken(asked.p_kw)
            may_lack_power = self.reading.role == "pv" and goal_kw > self._available.seen_kw
            if not may_lack_power:
                self._active.allow_for_miss(goal_kw, size=self.size_kva)

    def _has_settled(self, now_s: float, power: PowerTracker) -> bool:
        """Whether the move is over. A real device may rest earlier, as its misses cause solve after solve."""
        rests = bool(self.reading.abilities) and now_s >= power.resting_s + self.nameplate.response_s
        return rests or now_s >= power.settled_s

    def _as_taken(self, limit_kw: float) -> float:
        abilities = self.reading.abilities
        if abilities and abilities.step_kw:
            limit_kw = math.trunc(limit_kw / abilities.step_kw * (1 + 1e-9)) * abilities.step_kw
        return self._within_demand(limit_kw)

    def _followed(self, now_s: float, power: PowerTracker, goal: float, *, is_asked: bool) -> float:
        size_kva = self.size_kva
        is_late = now_s >= power.settled_s + self._config.timeout_s
        power.is_stuck = is_asked and is_late and not power.is_near(goal - power.miss, STUCK * size_kva)
        is_there = self._has_settled(now_s, power) and power.is_near(goal, FOLLOWING * size_kva)
        return goal if is_there and self.reading.asked == self.setpoint else power.measured.value

    def _track_available_power(self, now_s: float, asked_kw: float | None, q_kvar: float) -> float:
        """Update the estimate of PV's available power, and return what the inverter should be delivering."""
        room_kw = beside(self.nameplate.rated_kva, q_kvar)
        meant_kw = room_kw if asked_kw is None else min(room_kw, asked_kw)
        ceiling_kw = room_kw if asked_kw is None else min(room_kw, self._as_taken(asked_kw))
        has_settled = self._has_settled(now_s, self._active) and self.reading.asked.p_kw == asked_kw
        slack_kw = max(meant_kw, self.measured.value) - ceiling_kw if self.reading.abilities else 0.0
        near_kw = FOLLOWING * self.nameplate.rated_kva
        if self.reading.abilities and asked_kw is not None and self.measured.value > asked_kw - near_kw:
            self._available.is_known = False  # a real inverter never stands exactly at its limit
        self._available.follow(ceiling_kw, self.recent.highest, has_settled=has_settled, slack_kw=slack_kw)
        return min(self._available.kw, ceiling_kw)

    def is_stale(self, now_s: float) -> bool:
        """Whether it is too soon to tell what the device does with its set-point."""
        return now_s < self._taken_s or self.reading.asked != self.setpoint

    def recent_kw(self, direction: Direction) -> float:
        """The extreme of its recent wishes, unless it is off or holds an island."""
        reading = self.estimated
        if reading.forming or not reading.online:
            return reading.wish_kw
        return self.recent.extreme(reading.wish_kw, SIGNS[direction])

    def wish_kw(self, direction: Direction | None) -> float:
        """Its wish in a worst case of the recent past, or for None at present."""
        reading = self.estimated
        if not direction:
            return reading.wish_kw
        wish_kw = self.recent_kw(direction)
        if direction == self.own_direction:
            return max(wish_kw, self._available.presumed_kw) if reading.role == "pv" else wish_kw
        # No other device can count on a bold probe, or on what the envelope withholds from this one.
        if reading.role == "pv":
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

    def power_levels(self, planned: DeviceSetPoint, *, has_arrived: bool = True) -> PowerLevels:
        """What the device may come to do under this plan. No other counts on it until it `has_arrived`."""
        reading = self.estimated
        nameplate = self.nameplate
        # A simulated device holds a ceiling while it is off. A real one that is silent can be told nothing.
        is_absent = not reading.online and (self.is_real or not self.own_direction)
        if reading.forming or reading.role == "grid" or self.is_stuck or is_absent:
            return PowerLevels()
        q_kvar = (reading.wish_kvar if planned.q_kvar is None else planned.q_kvar) * reading.online
        worst_kw = {each: self._planned_kw(planned, each) for each in DIRECTIONS}
        move_kw = abs(worst_kw[self.own_direction or "supply"] - reading.p_kw)
        if not has_arrived:
            for direction in set(DIRECTIONS) - {self.own_direction}:
                sign = SIGNS[direction]
                worst_kw[direction] = sign * max(sign * worst_kw[direction], sign * reading.p_kw)
        levels = PowerLevels(
            worst_kw=worst_kw,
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
        if not self.own_direction or self.planned.p_kw is not None or self.is_stuck:
            return False
        notable_kw = NOTABLE * self.size_kva + (5 * self.measured.error if self.reading.role == "pv" else 0.0)
        return abs(self.wish_kw(self.own_direction)) > self.ceiling.asks_from_kw + notable_kw

    def constraints(self, reading: DeviceReading, *, on_mains: bool, leads: bool) -> DeviceConstraints | None:
        reserve_kw = self._config.site.policy.reserve_kw if self._config.site else 0.0
        # A load that wishes for nothing has no size. The solve must still see what it stops drawing.
        stops = reading.role == "load" and not reading.min_kw and self.reading.min_kw < 0
        if stops:
            reading = replace(reading, min_kw=self.reading.min_kw)
        constraints = constraints_of(
            self.nameplate, reading, on_mains=on_mains, leads=leads, reserve_kw=reserve_kw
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
        notable_kw = NOTABLE * now.size_kva + (5 * self.measured.error if self.reading.role == "pv" else 0.0)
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
        """The power at which a move begins. A forming device moves its set-point, and droop does the rest."""
        frozen = self.frozen
        if frozen.forming:
            return complex(frozen.setpoint_kw, frozen.setpoint_kvar)
        return complex(frozen.p_kw, frozen.q_kvar if self.nameplate.rated_kva else 0.0)

    def destination_kw(self, planned_kw: float) -> float:
        """Where a solve's power would take the device now, as its wish may not be that of the worst case."""
        frozen = self.frozen
        wish_kw = self.estimated.wish_kw
        if frozen.forming or frozen.wish_kw == wish_kw:
            return planned_kw
        if not self.own_direction:
            return wish_kw if planned_kw == frozen.wish_kw else planned_kw
        if planned_kw == frozen.wish_kw:
            planned_kw = max(planned_kw, frozen.p_kw, key=abs)
        return min(planned_kw, wish_kw, key=abs)

    @property
    def headroom(self) -> PerDirection:
        """How far a forming device can move before the island goes dark."""
        estimated = self.estimated
        rated_kva = self.nameplate.rated_kva
        beside_kw = beside(rated_kva, estimated.q_kvar)
        beside_kvar = beside(rated_kva, estimated.p_kw)
        range_kvar = kvar_range(self.nameplate, estimated)
        return PerDirection(
            more_kw=max(min(estimated.max_kw, beside_kw) - estimated.p_kw, 0.0),
            less_kw=max(estimated.p_kw - max(estimated.min_kw, -beside_kw), 0.0),
            more_kvar=max(min(range_kvar.high, beside_kvar) - estimated.q_kvar, 0.0),
            less_kvar=max(estimated.q_kvar - max(range_kvar.low, -beside_kvar), 0.0),
        )

    def time_for_s(self, move: float, *, is_active: bool) -> float:
        """The time that the device needs to all but complete a move of this size."""
        nameplate = self.nameplate
        tenfolds = math.log10(max(abs(move) / (ARRIVED * self.size_kva or math.inf), 1.0))
        ramp_s = abs(move) / nameplate.ramp_kw_per_s if is_active and nameplate.ramp_kw_per_s else 0.0
        return nameplate.response_s * min(tenfolds, 2.5) + ramp_s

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
        frees = (setpoint.p_kw is None) != (planned.p_kw is None) or (setpoint.q_kvar is None) != (
            planned.q_kvar is None
        )
        return frees or self.distance_to(setpoint) > SAME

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

    def _goal_kw(self, setpoint: DeviceSetPoint) -> float:
        wish_kw = self.estimated.wish_kw
        if setpoint.p_kw is None:
            return wish_kw
        return min(setpoint.p_kw, wish_kw, key=abs) if self.own_direction else setpoint.p_kw

    def _ask(self, now_s: float, setpoint: DeviceSetPoint) -> None:
        estimated = self.estimated
        taken_s = self._taken_s = now_s + 2.5 * self._config.interval_s
        goal_kw = self._goal_kw(setpoint)
        stays_free = goal_kw == self._goal_kw(self.wanted) == estimated.wish_kw and self.own_direction
        if setpoint.p_kw != self.wanted.p_kw and not stays_free:
            self._available.is_known &= goal_kw == estimated.wish_kw
            move_kw = goal_kw - estimated.p_kw
            settled_s = taken_s + self.time_for_s(move_kw, is_active=True)
            self._active.head_for(goal_kw, move=move_kw, size=self.size_kva, settled_s=settled_s)
        if setpoint.q_kvar != self.wanted.q_kvar:
            goal_kvar = estimated.wish_kvar if setpoint.q_kvar is None else setpoint.q_kvar
            move_kvar = goal_kvar - estimated.q_kvar
            settled_s = taken_s + self.time_for_s(move_kvar, is_active=False)
            self._reactive.head_for(goal_kvar, move=move_kvar, size=self.size_kva, settled_s=settled_s)
        self.wanted = setpoint
