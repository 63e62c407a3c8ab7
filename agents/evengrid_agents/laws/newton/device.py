"""One of the bus's devices: what the law believes it to do and to offer, and what it has asked of it."""

import math

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.newton.measurement import Gauge
from evengrid_broker.protocol.newton import Ways
from evengrid_grid.devices.nameplate import Nameplate
from evengrid_grid.newton.device_block import Terms
from evengrid_grid.newton.problem import kvar_range, setpoint_for, terms_of
from evengrid_grid.numeric import Span, beside, clamp
from evengrid_grid.state import FREE, DeviceReading, DeviceSetPoint

# As shares of the rating.
FIRST_PROBE = 0.03
"""Each further step is three times the last. The other devices count on a step, so the first is small."""
PEEP = 5e-5
"""Reactive power leaves the inverter this much, so that a rising sun can be seen."""


class Sun:
    def __init__(self, output: Gauge, rated_kva: float) -> None:
        self.kw = 0.0
        self.is_known = False
        """The inverter has shown it, and has not been held back since."""
        self.seen_kw = 0.0
        """The most that it has delivered since it last showed the sun."""
        self._output = output
        self._rated_kva = rated_kva
        self._probe = FIRST_PROBE

    @property
    def usable_kva(self) -> float:
        """Of the rating, by the solve."""
        rated_kva = self._rated_kva
        if self.kw >= (1 - FOLLOWING) * rated_kva:
            return rated_kva
        return rated_kva - min(PEEP * rated_kva + 4 * self._output.error, FOLLOWING * rated_kva)

    def follow(self, ceiling_kw: float, *, has_settled: bool, slack_kw: float = 0.0) -> None:
        """A real inverter's ceiling was meant, or is filled, `slack_kw` higher than it was written."""
        rated_kva = self._rated_kva
        output = self._output
        p_kw = clamp(output.value, 0.0, rated_kva)
        self.seen_kw = max(self.seen_kw, p_kw)
        clear_kw = PEEP * rated_kva / 2 if self.is_known else FOLLOWING * rated_kva + 4 * output.error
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


# As shares of a device's size.
SAME = 1e-6
ARRIVED = 3e-4
FOLLOWING = 0.01
"""A settled device this near its set-point counts as at it. So its meter's noise and bias drop out."""
STUCK = 0.05
LEAST_MISS = 0.002


class Power:
    def __init__(self, reading: float) -> None:
        self.gauge = Gauge(reading)
        self.settled_s = -math.inf
        self.is_stuck = False
        self.resting_s = math.inf
        """From then on its set-point has hardly changed, and it has not closed in on it."""
        self._resting_goal = math.nan
        self.miss = 0.0
        """By how much a real device has been seen to miss its set-point. The gauge leaves this out."""
        self._goal = math.nan

    def read(self, reading: float, *, goal: float | None, size: float, still_s: float) -> None:
        """A device that is slower than its nameplate says has until `still_s`, as long as it moves."""
        gauge = self.gauge
        if goal is None and self.miss:
            gauge.shift(self.miss)
            self.miss = 0.0
        reading -= self.miss
        gain = abs(goal - gauge.latest) - abs(goal - reading) if goal is not None else 0.0
        if gain > ARRIVED * size + 5 * gauge.noise and abs(reading - (goal or 0.0)) > ARRIVED * size:
            self.settled_s = max(self.settled_s, still_s)
        if goal is None:
            self.resting_s = math.inf
            self._resting_goal = math.nan
        elif gain > abs(goal - reading) / 3 or not abs(goal - self._resting_goal) <= FOLLOWING * size:
            self.resting_s = still_s
            self._resting_goal = goal
        gauge.read(reading)

    def allow_for_miss(self, goal: float, *, size: float) -> None:
        """It has settled. The solves then take it to be at its goal, and steer by the lines' meters."""
        more = self.gauge.value - goal
        if not self.is_near(goal, LEAST_MISS * size) and abs(self.miss + more) <= STUCK * size:
            self.miss += more
            self.gauge.shift(-more)

    def head_for(self, goal: float, *, move: float, size: float, settled_s: float) -> None:
        """The time does not start again for a device that has yet to make its last move the same way."""
        owed = self._goal - (goal - move)
        is_the_same = owed * move > 0 and STUCK * size < abs(move) < abs(owed) + STUCK * size
        self._goal = goal
        if not is_the_same:
            self.settled_s = settled_s
            self.gauge.expect(move)

    def is_near(self, goal: float, within: float) -> bool:
        return abs(self.gauge.value - goal) <= within + 4 * self.gauge.error


NOTABLE = 1e-3
"""As a share of a device's size: a change in what it offers that is worth a solve."""


class SteeredDevice:
    def __init__(self, nameplate: Nameplate, reading: DeviceReading, config: AgentConfig) -> None:
        self.nameplate = nameplate
        self.reading = reading
        self.believed = reading
        """With averaged powers, and for PV the wish that has been inferred."""
        self.wanted = reading.asked
        self.is_obeyed = True
        """If not, a gateway only shows its set-points, and the device goes on doing as it wishes."""
        self._config = config
        self._active = Power(reading.p_kw)
        self._reactive = Power(reading.q_kvar)
        self._sun = Sun(self._active.gauge, nameplate.rated_kva)
        """Only PV follows it."""
        self._taken_s = -math.inf
        self.frozen = reading
        """What was believed when the latest solve began."""
        self._sun_was_known = False

    @property
    def size_kva(self) -> float:
        return self.nameplate.rated_kva or -self.reading.min_kw

    @property
    def gauge(self) -> Gauge:
        return self._active.gauge

    @property
    def settled_s(self) -> float:
        return max(self._active.settled_s, self._reactive.settled_s)

    @property
    def is_stuck(self) -> bool:
        return self._active.is_stuck or self._reactive.is_stuck

    @property
    def setpoint(self) -> DeviceSetPoint:
        """What the law wants, within the device's present limits."""
        wanted = self.wanted
        if wanted == FREE:
            return wanted
        reading = self.reading
        most_kw = self.nameplate.rated_kva if reading.kind == "pv" else reading.max_kw
        range_kvar = kvar_range(self.nameplate, reading)
        p_kw = None if wanted.p_kw is None else clamp(wanted.p_kw, reading.min_kw, most_kw)
        if wanted.q_kvar is None or range_kvar.low == range_kvar.high:
            return DeviceSetPoint(p_kw=p_kw)
        room_kvar = beside(self.nameplate.rated_kva, p_kw or 0.0)
        return DeviceSetPoint(
            p_kw=p_kw, q_kvar=clamp(clamp(wanted.q_kvar, *range_kvar), -room_kvar, room_kvar) + 0.0
        )

    def read(self, now_s: float, reading: DeviceReading) -> None:
        asked = reading.asked
        still_s = now_s + 2.5 * self._config.interval_s
        if reading.abilities and reading.online and not self.reading.online:
            self.wanted = asked  # a real device that is back is taken up where it stands
        self.reading = reading
        self._active.read(reading.p_kw, goal=asked.p_kw, size=self.size_kva, still_s=still_s)
        self._reactive.read(reading.q_kvar, goal=asked.q_kvar, size=self.size_kva, still_s=still_s)

    def believe(self, now_s: float) -> None:
        reading = self.reading
        if reading.abilities and reading.online and self.is_obeyed and reading.asked == self.setpoint:
            self._allow_for_misses(now_s)
        p_kw = self._active.gauge.value
        q_kvar = self._reactive.gauge.value
        if reading.forming or not reading.online:
            self._active.is_stuck = self._reactive.is_stuck = False
        elif not self.is_obeyed:
            if reading.kind == "pv":
                self._sun.follow(self.nameplate.rated_kva, has_settled=True)
                reading = replace(reading, wish_kw=self._sun.kw, max_kw=self._sun.kw)
        else:
            setpoint = self.setpoint
            goal_kvar = reading.wish_kvar if setpoint.q_kvar is None else setpoint.q_kvar
            if self.nameplate.rated_kva:
                q_kvar = self._followed(
                    now_s, self._reactive, goal_kvar, is_asked=setpoint.q_kvar is not None
                )
            goal_kw = reading.wish_kw if setpoint.p_kw is None else self._as_taken(setpoint.p_kw)
            if reading.kind == "pv":
                goal_kw = self._follow_the_sun(now_s, setpoint.p_kw, goal_kvar)
                reading = replace(reading, wish_kw=self._sun.kw, max_kw=self._sun.kw)
            p_kw = self._followed(now_s, self._active, goal_kw, is_asked=setpoint.p_kw is not None)
        self.believed = replace(reading, p_kw=p_kw, q_kvar=q_kvar)

    def _allow_for_misses(self, now_s: float) -> None:
        """A real device may settle some percent off its set-point."""
        asked = self.reading.asked
        if asked.q_kvar is not None and self._has_settled(now_s, self._reactive):
            self._reactive.allow_for_miss(asked.q_kvar, size=self.size_kva)
        if asked.p_kw is not None and self._has_settled(now_s, self._active):
            goal_kw = self._as_taken(asked.p_kw)
            may_lack_sun = self.reading.kind == "pv" and goal_kw > self._sun.seen_kw
            if not may_lack_sun:
                self._active.allow_for_miss(goal_kw, size=self.size_kva)

    def _has_settled(self, now_s: float, power: Power) -> bool:
        """A real device that misses its set-point causes solve after solve, and each restarts its time."""
        rests = bool(self.reading.abilities) and now_s >= power.resting_s + self.nameplate.response_s
        return rests or now_s >= power.settled_s

    def _as_taken(self, limit_kw: float) -> float:
        abilities = self.reading.abilities
        if not (abilities and abilities.step_kw):
            return limit_kw
        return math.trunc(limit_kw / abilities.step_kw * (1 + 1e-9)) * abilities.step_kw

    def _followed(self, now_s: float, power: Power, goal: float, *, is_asked: bool) -> float:
        size_kva = self.size_kva
        is_late = now_s >= power.settled_s + self._config.timeout_s
        power.is_stuck = is_asked and is_late and not power.is_near(goal - power.miss, STUCK * size_kva)
        is_there = self._has_settled(now_s, power) and power.is_near(goal, FOLLOWING * size_kva)
        return goal if is_there and self.reading.asked == self.setpoint else power.gauge.value

    def _follow_the_sun(self, now_s: float, asked_kw: float | None, q_kvar: float) -> float:
        """Returns what it should be delivering."""
        room_kw = beside(self.nameplate.rated_kva, q_kvar)
        meant_kw = room_kw if asked_kw is None else min(room_kw, asked_kw)
        ceiling_kw = room_kw if asked_kw is None else min(room_kw, self._as_taken(asked_kw))
        has_settled = self._has_settled(now_s, self._active) and self.reading.asked.p_kw == asked_kw
        slack_kw = max(meant_kw, self.gauge.value) - ceiling_kw if self.reading.abilities else 0.0
        self._sun.follow(ceiling_kw, has_settled=has_settled, slack_kw=slack_kw)
        return min(self._sun.kw, ceiling_kw)

    def is_stale(self, now_s: float) -> bool:
        """It is too soon to say what it does with its set-point."""
        return now_s < self._taken_s or self.reading.asked != self.setpoint

    def freeze(self) -> None:
        self.frozen = self.believed
        self._sun_was_known = self._sun.is_known

    def terms(self, *, on_mains: bool, leads: bool) -> Terms | None:
        terms = terms_of(self.nameplate, self.believed, on_mains=on_mains, leads=leads)
        if terms and self.reading.kind == "pv":
            terms.rated_kva = self._sun.usable_kva
        if terms and self._active.is_stuck:
            terms.wish_kw = terms.min_kw = terms.max_kw = terms.metered_kw
        if terms and self._reactive.is_stuck:
            terms.wish_kvar = terms.min_kvar = terms.max_kvar = terms.metered_kvar
        return terms

    def differs(self, now: Terms | None, then: Terms | None) -> bool:
        """Whether what it offers has changed by enough to matter."""
        if not (now and then):
            return now is not then
        notable_kw = NOTABLE * now.size_kva + (5 * self.gauge.error if self.reading.kind == "pv" else 0.0)
        changes = (now.wish_kw - then.wish_kw, now.min_kw - then.min_kw, now.max_kw - then.max_kw)
        changes_kvar = (now.wish_kvar - then.wish_kvar, now.min_kvar - then.min_kvar)
        return any(abs(each) > notable_kw for each in (*changes, *changes_kvar))

    @property
    def is_held_at_its_wish(self) -> bool:
        frozen = self.frozen
        return frozen.kind == "battery" and frozen.asked.p_kw != self.wanted.p_kw == frozen.wish_kw

    @property
    def is_off_its_setpoint(self) -> bool:
        """Of a forming device: the island's load has changed, and the frequency with it."""
        reading = self.reading
        # If it stands where the last solve found it, another would change nothing.
        return not (
            self._stands_at(reading.setpoint_kw, reading.setpoint_kvar)
            or self._stands_at(self.frozen.p_kw, self.frozen.q_kvar)
        )

    def _stands_at(self, p_kw: float, q_kvar: float) -> bool:
        within = NOTABLE * self.size_kva
        return self._active.is_near(p_kw, within) and self._reactive.is_near(q_kvar, within)

    @property
    def start_kva(self) -> complex:
        """Where a move begins. A forming device moves its set-point, and its droop does the rest."""
        frozen = self.frozen
        if frozen.forming:
            return complex(frozen.setpoint_kw, frozen.setpoint_kvar)
        return complex(frozen.p_kw, frozen.q_kvar if self.nameplate.rated_kva else 0.0)

    @property
    def room(self) -> Ways:
        """How far a forming device can move before the island goes dark."""
        believed = self.believed
        rated_kva = self.nameplate.rated_kva
        beside_kw = beside(rated_kva, believed.q_kvar)
        beside_kvar = beside(rated_kva, believed.p_kw)
        range_kvar: Span = kvar_range(self.nameplate, believed)
        return Ways(
            more_kw=max(min(believed.max_kw, beside_kw) - believed.p_kw, 0.0),
            less_kw=max(believed.p_kw - max(believed.min_kw, -beside_kw), 0.0),
            more_kvar=max(min(range_kvar.high, beside_kvar) - believed.q_kvar, 0.0),
            less_kvar=max(believed.q_kvar - max(range_kvar.low, -beside_kvar), 0.0),
        )

    def time_for_s(self, move: float, *, is_active: bool) -> float:
        """Until it has all but arrived."""
        nameplate = self.nameplate
        tenfolds = math.log10(max(abs(move) / (ARRIVED * self.size_kva or math.inf), 1.0))
        ramp_s = abs(move) / nameplate.ramp_kw_per_s if is_active and nameplate.ramp_kw_per_s else 0.0
        return nameplate.response_s * min(tenfolds, 2.5) + ramp_s

    def setpoint_for(self, *, p_kw: float, q_kvar: float) -> DeviceSetPoint:
        """PV stays under a ceiling until it has shown what the sun allows."""
        frozen = self.frozen
        if frozen.kind == "pv" and p_kw == frozen.wish_kw and q_kvar != frozen.wish_kvar:
            # Rounding up to the wish may have used the room in which a rising sun is seen.
            room_kvar = beside(self._sun.usable_kva, p_kw)
            q_kvar = clamp(q_kvar, -room_kvar, room_kvar)
        setpoint = setpoint_for(frozen, p_kw=p_kw, q_kvar=q_kvar)
        is_unproven = frozen.kind == "pv" and not self._sun_was_known and p_kw < self.nameplate.rated_kva
        # A battery that is let go may at once wish for something else, so it is first held at its wish.
        is_let_go = frozen.kind == "battery" and not frozen.forming and frozen.asked.p_kw not in (None, p_kw)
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

        return has_changed(setpoint.p_kw, self.wanted.p_kw) or has_changed(
            setpoint.q_kvar, self.wanted.q_kvar
        )

    def ask(self, now_s: float, setpoint: DeviceSetPoint) -> None:
        believed = self.believed
        taken_s = now_s + 2.5 * self._config.interval_s
        if setpoint != self.wanted:
            self._taken_s = taken_s
        if setpoint.p_kw != self.wanted.p_kw:
            self._sun.is_known = self._sun_was_known and setpoint.p_kw is None
            goal_kw = believed.wish_kw if setpoint.p_kw is None else setpoint.p_kw
            move_kw = goal_kw - believed.p_kw
            settled_s = taken_s + self.time_for_s(move_kw, is_active=True)
            self._active.head_for(goal_kw, move=move_kw, size=self.size_kva, settled_s=settled_s)
        if setpoint.q_kvar != self.wanted.q_kvar:
            goal_kvar = believed.wish_kvar if setpoint.q_kvar is None else setpoint.q_kvar
            move_kvar = goal_kvar - believed.q_kvar
            settled_s = taken_s + self.time_for_s(move_kvar, is_active=False)
            self._reactive.head_for(goal_kvar, move=move_kvar, size=self.size_kva, settled_s=settled_s)
        self.wanted = setpoint
