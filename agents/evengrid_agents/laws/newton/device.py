"""One of the bus's devices: its estimated output and capability, and the set-point that the law gives it."""

import math

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.newton.measurement import MeasurementFilter
from evengrid_broker.protocol.newton import PerDirection
from evengrid_grid.devices.nameplate import Nameplate
from evengrid_grid.newton.problem import DeviceConstraints, constraints_of, kvar_range, setpoint_for
from evengrid_grid.numeric import beside, clamp
from evengrid_grid.state import FREE, DeviceReading, DeviceSetPoint

# The constants below are shares of a device's size.
FIRST_PROBE = 0.03
"""The first probing step. It is small, since other devices count on it; each further one is tripled."""
RESERVE = 5e-5
"""Reactive power leaves this much of the rating unused, so that a rise in available power shows."""
SAME = 1e-6
ARRIVED = 3e-4
FOLLOWING = 0.01
"""A settled device this near its set-point counts as at it. So its meter's noise and bias drop out."""
STUCK = 0.05
LEAST_MISS = 0.002
NOTABLE = 1e-3
"""A change in a device's constraints is worth a solve from this share of its size."""


class AvailablePowerEstimator:
    """Estimates the power that a PV inverter could deliver, which it does not report.

    Below its ceiling, that is its output. At its ceiling, it is the value that was last seen, and once the
    ceiling has risen to that, a probing step more.
    """

    def __init__(self, output: MeasurementFilter, rated_kva: float) -> None:
        self.kw = 0.0
        self.is_known = False
        """True if the inverter has shown its available power, and has not been curtailed since."""
        self.seen_kw = 0.0
        """The highest output since the inverter last showed its available power."""
        self._output = output
        self._rated_kva = rated_kva
        self._probe = FIRST_PROBE

    @property
    def usable_kva(self) -> float:
        """The part of the inverter's rating that a solve may use."""
        rated_kva = self._rated_kva
        if self.kw >= (1 - FOLLOWING) * rated_kva:
            return rated_kva
        return rated_kva - min(RESERVE * rated_kva + 4 * self._output.error, FOLLOWING * rated_kva)

    def follow(self, ceiling_kw: float, *, has_settled: bool, slack_kw: float = 0.0) -> None:
        """Update the estimate. A real inverter's ceiling may lie `slack_kw` above the written one."""
        rated_kva = self._rated_kva
        output = self._output
        p_kw = clamp(output.value, 0.0, rated_kva)
        self.seen_kw = max(self.seen_kw, p_kw)
        clear_kw = RESERVE * rated_kva / 2 if self.is_known else FOLLOWING * rated_kva + 4 * output.error
        if not has_settled or p_kw > ceiling_kw + STUCK * rated_kva:
            self.kw = max(self.kw, p_kw - 4 * output.noise)
        elif p_kw < ceiling_kw - clear_kw or ceiling_kw >= rated_kva:
            self.kw = self.seen_kw = p_kw
            self.is_known = True
            self._probe = FIRST_PROBE
        else:
            self.is_known = False
            meant_kw = ceiling_kw + slack_kw
            if self.kw <= meant_kw + SAME * rated_kva:
                self.kw = min(meant_kw + self._probe * rated_kva, rated_kva)
                self._probe = min(3 * self._probe, 1.0)


class PowerTracker:
    """Tracks a device's active or reactive power on its way to the set-point."""

    def __init__(self, reading: float) -> None:
        self.measured = MeasurementFilter(reading)
        self.settled_s = -math.inf
        self.is_stuck = False
        self.resting_s = math.inf
        """The time from which the set-point has hardly changed, and the device has not closed in on it."""
        self._resting_goal = math.nan
        self.miss = 0.0
        """The offset by which a real device has been seen to miss its set-point. The filter leaves it out."""
        self._goal = math.nan

    def read(self, reading: float, *, goal: float | None, size: float, still_s: float) -> None:
        """Take a reading. A device that still moves has until `still_s`, whatever its nameplate says."""
        measured = self.measured
        if goal is None and self.miss:
            measured.shift(self.miss)
            self.miss = 0.0
        reading -= self.miss
        gain = abs(goal - measured.latest) - abs(goal - reading) if goal is not None else 0.0
        if gain > ARRIVED * size + 5 * measured.noise and abs(reading - (goal or 0.0)) > ARRIVED * size:
            self.settled_s = max(self.settled_s, still_s)
        if goal is None:
            self.resting_s = math.inf
            self._resting_goal = math.nan
        elif gain > abs(goal - reading) / 3 or not abs(goal - self._resting_goal) <= FOLLOWING * size:
            self.resting_s = still_s
            self._resting_goal = goal
        measured.read(reading)

    def allow_for_miss(self, goal: float, *, size: float) -> None:
        """Take a settled device's small miss as an offset. Solves then rely on the lines' meters for it."""
        more = self.measured.value - goal
        if not self.is_near(goal, LEAST_MISS * size) and abs(self.miss + more) <= STUCK * size:
            self.miss += more
            self.measured.shift(-more)

    def head_for(self, goal: float, *, move: float, size: float, settled_s: float) -> None:
        """Begin a move. The settling time does not restart if the last move that way is still to come."""
        owed = self._goal - (goal - move)
        is_the_same = owed * move > 0 and STUCK * size < abs(move) < abs(owed) + STUCK * size
        self._goal = goal
        if not is_the_same:
            self.settled_s = settled_s
            self.measured.expect(move)

    def is_near(self, goal: float, within: float) -> bool:
        return abs(self.measured.value - goal) <= within + 4 * self.measured.error


class ControlledDevice:
    def __init__(self, nameplate: Nameplate, reading: DeviceReading, config: AgentConfig) -> None:
        self.nameplate = nameplate
        self.reading = reading
        self.estimated = reading
        """The latest reading with filtered powers. PV's wish is its estimated available power."""
        self.wanted = reading.asked
        self.is_obeyed = True
        """False if a gateway only shows the set-points, while the device goes on following its wish."""
        self._config = config
        self._active = PowerTracker(reading.p_kw)
        self._reactive = PowerTracker(reading.q_kvar)
        self._available = AvailablePowerEstimator(self._active.measured, nameplate.rated_kva)
        self._taken_s = -math.inf
        self.frozen = reading
        """The estimated reading when the latest solve began."""
        self._was_known = False
        """True if PV's available power was known when the latest solve began."""

    @property
    def size_kva(self) -> float:
        return self.nameplate.rated_kva or -self.reading.min_kw

    @property
    def measured(self) -> MeasurementFilter:
        return self._active.measured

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
        most_kw = self.nameplate.rated_kva if reading.role == "pv" else reading.max_kw
        range_kvar = kvar_range(self.nameplate, reading)
        p_kw = None if wanted.p_kw is None else clamp(wanted.p_kw, reading.min_kw, most_kw)
        if wanted.q_kvar is None or range_kvar.low == range_kvar.high:
            return DeviceSetPoint(p_kw=p_kw)
        room_kvar = beside(self.nameplate.rated_kva, p_kw or 0.0)
        q_kvar = clamp(wanted.q_kvar, *range_kvar)
        return DeviceSetPoint(p_kw=p_kw, q_kvar=clamp(q_kvar, -room_kvar, room_kvar) + 0.0)

    def read(self, now_s: float, reading: DeviceReading) -> None:
        asked = reading.asked
        still_s = now_s + 2.5 * self._config.interval_s
        if reading.abilities and reading.online and not self.reading.online:
            self.wanted = asked  # a real device that is back is taken up where it stands
        self.reading = reading
        self._active.read(reading.p_kw, goal=asked.p_kw, size=self.size_kva, still_s=still_s)
        self._reactive.read(reading.q_kvar, goal=asked.q_kvar, size=self.size_kva, still_s=still_s)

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
                self._available.follow(self.nameplate.rated_kva, has_settled=True)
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
            p_kw = self._followed(now_s, self._active, goal_kw, is_asked=setpoint.p_kw is not None)
        self.estimated = replace(reading, p_kw=p_kw, q_kvar=q_kvar)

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
        if not (abilities and abilities.step_kw):
            return limit_kw
        return math.trunc(limit_kw / abilities.step_kw * (1 + 1e-9)) * abilities.step_kw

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
        self._available.follow(ceiling_kw, has_settled=has_settled, slack_kw=slack_kw)
        return min(self._available.kw, ceiling_kw)

    def is_stale(self, now_s: float) -> bool:
        """Whether it is too soon to tell what the device does with its set-point."""
        return now_s < self._taken_s or self.reading.asked != self.setpoint

    def freeze(self) -> None:
        self.frozen = self.estimated
        self._was_known = self._available.is_known

    def constraints(self, *, on_mains: bool, leads: bool) -> DeviceConstraints | None:
        constraints = constraints_of(self.nameplate, self.estimated, on_mains=on_mains, leads=leads)
        if constraints and self.reading.role == "pv":
            constraints.rated_kva = self._available.usable_kva
        if constraints and self._active.is_stuck:
            constraints.wish_kw = constraints.min_kw = constraints.max_kw = constraints.metered_kw
        if constraints and self._reactive.is_stuck:
            constraints.wish_kvar = constraints.min_kvar = constraints.max_kvar = constraints.metered_kvar
        return constraints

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
        return frozen.role == "battery" and frozen.asked.p_kw != self.wanted.p_kw == frozen.wish_kw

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
        """The set-point for these powers. PV stays under a ceiling until it has shown its available power."""
        frozen = self.frozen
        if frozen.role == "pv" and p_kw == frozen.wish_kw and q_kvar != frozen.wish_kvar:
            # Rounding up to the wish may have used the reserve in which more available power shows.
            room_kvar = beside(self._available.usable_kva, p_kw)
            q_kvar = clamp(q_kvar, -room_kvar, room_kvar)
        setpoint = setpoint_for(frozen, p_kw=p_kw, q_kvar=q_kvar)
        is_unproven = frozen.role == "pv" and not self._was_known and p_kw < self.nameplate.rated_kva
        # A battery that is let go may at once wish for something else, so it is first held at its wish.
        is_let_go = frozen.role == "battery" and not frozen.forming and frozen.asked.p_kw not in (None, p_kw)
        if is_let_go or (is_unproven and (frozen.asked.p_kw is not None or p_kw > frozen.p_kw)):
            setpoint = replace(setpoint, p_kw=p_kw)
        if self._active.is_stuck:
            setpoint = replace(setpoint, p_kw=self.wanted.p_kw)
        if self._reactive.is_stuck:
            setpoint = replace(setpoint, q_kvar=self.wanted.q_kvar)
        return setpoint

    def would_change(self, setpoint: DeviceSetPoint) -> bool:
        def has_changed(new: float | None, old: float | None) -> bool:
            return new is not old if new is None or old is None else abs(new - old) > SAME * self.size_kva

        wanted = self.wanted
        return has_changed(setpoint.p_kw, wanted.p_kw) or has_changed(setpoint.q_kvar, wanted.q_kvar)

    def ask(self, now_s: float, setpoint: DeviceSetPoint) -> None:
        estimated = self.estimated
        taken_s = now_s + 2.5 * self._config.interval_s
        if setpoint != self.wanted:
            self._taken_s = taken_s
        if setpoint.p_kw != self.wanted.p_kw:
            self._available.is_known = self._was_known and setpoint.p_kw is None
            goal_kw = estimated.wish_kw if setpoint.p_kw is None else setpoint.p_kw
            move_kw = goal_kw - estimated.p_kw
            settled_s = taken_s + self.time_for_s(move_kw, is_active=True)
            self._active.head_for(goal_kw, move=move_kw, size=self.size_kva, settled_s=settled_s)
        if setpoint.q_kvar != self.wanted.q_kvar:
            goal_kvar = estimated.wish_kvar if setpoint.q_kvar is None else setpoint.q_kvar
            move_kvar = goal_kvar - estimated.q_kvar
            settled_s = taken_s + self.time_for_s(move_kvar, is_active=False)
            self._reactive.head_for(goal_kvar, move=move_kvar, size=self.size_kva, settled_s=settled_s)
        self.wanted = setpoint
