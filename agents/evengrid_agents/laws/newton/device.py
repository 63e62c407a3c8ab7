"""One of the bus's devices: what the law believes it to do and to offer, and what it has asked of it.

A PV inverter does not say what the sun would allow. Below its ceiling, that is what it delivers. At its
ceiling, it is what was last seen, and once the ceiling has risen to that, a step more.
"""

import math

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig, OwnDevice
from evengrid_agents.laws.newton.gauge import Gauge
from evengrid_agents.laws.newton.terms import kvar_range, setpoint_for, terms_of
from evengrid_broker.protocol.messages import DeviceReading, DeviceSetPoint
from evengrid_broker.protocol.newton import Ways
from evengrid_grid.newton.device_block import Terms
from evengrid_grid.sweeps.balance import Span, clamp

# As shares of a device's size.
SAME = 1e-6
ARRIVED = 3e-4
FOLLOWING = 0.01
"""A settled device this near its set-point counts as at it. So its meter's noise and bias drop out."""
STUCK = 0.05
NOTABLE = 1e-3
FIRST_PROBE = 0.03
"""Each further step is three times the last. The others count on a step, so the first is small."""
PEEP = 5e-5
"""Reactive power leaves a PV inverter this much of its rating, so that a rising sun can be seen."""
FREE = DeviceSetPoint()


class _Power:
    """Active or reactive, on its way to what was asked."""

    def __init__(self, reading: float) -> None:
        self.gauge = Gauge(reading)
        self.settled_s = -math.inf
        self.is_stuck = False

    def read(self, reading: float, *, goal: float | None, size: float, still_s: float) -> None:
        """A device that is slower than its nameplate says has until `still_s`, as long as it moves."""
        gauge = self.gauge
        gain = abs(goal - gauge.latest) - abs(goal - reading) if goal is not None else 0.0
        if gain > ARRIVED * size + 5 * gauge.noise and abs(reading - (goal or 0.0)) > ARRIVED * size:
            self.settled_s = max(self.settled_s, still_s)
        gauge.read(reading)

    def is_near(self, goal: float, within: float) -> bool:
        return abs(self.gauge.value - goal) <= within + 4 * self.gauge.error


class SteeredDevice:
    def __init__(self, nameplate: OwnDevice, reading: DeviceReading, config: AgentConfig) -> None:
        self.nameplate = nameplate
        self.reading = reading
        self.believed = reading
        """With averaged powers, and for PV the wish that has been inferred."""
        self.wanted = reading.asked
        self._config = config
        self._active = _Power(reading.p_kw)
        self._reactive = _Power(reading.q_kvar)
        self._sun_kw = 0.0
        self._sun_is_known = False
        self._probe = FIRST_PROBE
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
        has_kvar = wanted.q_kvar is not None and range_kvar.low < range_kvar.high
        return DeviceSetPoint(
            p_kw=None if wanted.p_kw is None else clamp(wanted.p_kw, reading.min_kw, most_kw),
            q_kvar=clamp(wanted.q_kvar or 0.0, *range_kvar) if has_kvar else None,
        )

    def read(self, now_s: float, reading: DeviceReading) -> None:
        asked = reading.asked
        still_s = now_s + 2.5 * self._config.interval_s
        self.reading = reading
        self._active.read(reading.p_kw, goal=asked.p_kw, size=self.size_kva, still_s=still_s)
        self._reactive.read(reading.q_kvar, goal=asked.q_kvar, size=self.size_kva, still_s=still_s)

    def believe(self, now_s: float) -> None:
        reading = self.reading
        p_kw = self._active.gauge.value
        q_kvar = self._reactive.gauge.value
        if reading.forming or not reading.online:
            self._active.is_stuck = self._reactive.is_stuck = False
        else:
            setpoint = self.setpoint
            goal_kvar = reading.wish_kvar if setpoint.q_kvar is None else setpoint.q_kvar
            if self.nameplate.rated_kva:
                q_kvar = self._followed(
                    now_s, self._reactive, goal_kvar, is_asked=setpoint.q_kvar is not None
                )
            goal_kw = reading.wish_kw if setpoint.p_kw is None else setpoint.p_kw
            if reading.kind == "pv":
                goal_kw = self._follow_the_sun(now_s, setpoint.p_kw, goal_kvar)
                reading = replace(reading, wish_kw=self._sun_kw, max_kw=self._sun_kw)
            p_kw = self._followed(now_s, self._active, goal_kw, is_asked=setpoint.p_kw is not None)
        self.believed = replace(reading, p_kw=p_kw, q_kvar=q_kvar)

    def _followed(self, now_s: float, power: _Power, goal: float, *, is_asked: bool) -> float:
        size_kva = self.size_kva
        is_late = now_s >= power.settled_s + self._config.timeout_s
        power.is_stuck = is_asked and is_late and not power.is_near(goal, STUCK * size_kva)
        is_there = now_s >= power.settled_s and power.is_near(goal, FOLLOWING * size_kva)
        return goal if is_there and self.reading.asked == self.setpoint else power.gauge.value

    def _follow_the_sun(self, now_s: float, asked_kw: float | None, q_kvar: float) -> float:
        """Returns what it should be delivering."""
        rated_kva = self.nameplate.rated_kva
        active = self._active
        p_kw = clamp(active.gauge.value, 0.0, rated_kva)
        beside_kw = math.sqrt(max(rated_kva**2 - q_kvar**2, 0.0))
        ceiling_kw = beside_kw if asked_kw is None else min(asked_kw, beside_kw)
        is_on_its_way = now_s < active.settled_s or self.reading.asked.p_kw != asked_kw
        clear_kw = (
            PEEP * rated_kva / 2 if self._sun_is_known else FOLLOWING * rated_kva + 4 * active.gauge.error
        )
        if is_on_its_way or p_kw > ceiling_kw + STUCK * rated_kva:
            self._sun_kw = max(self._sun_kw, p_kw - 4 * active.gauge.noise)
        elif p_kw < ceiling_kw - clear_kw or ceiling_kw >= rated_kva:
            self._sun_kw = p_kw
            self._sun_is_known = True
            self._probe = FIRST_PROBE
        else:
            self._sun_is_known = False
            if self._sun_kw <= ceiling_kw + SAME * rated_kva:
                self._sun_kw = min(ceiling_kw + self._probe * rated_kva, rated_kva)
                self._probe = min(3 * self._probe, 1.0)
        return min(self._sun_kw, ceiling_kw)

    def is_stale(self, now_s: float) -> bool:
        """It is too soon to say what it does with its set-point."""
        return now_s < self._taken_s or self.reading.asked != self.setpoint

    def freeze(self) -> None:
        self.frozen = self.believed
        self._sun_was_known = self._sun_is_known

    def terms(self, *, on_mains: bool, leads: bool) -> Terms | None:
        terms = terms_of(self.nameplate, self.believed, on_mains=on_mains, leads=leads)
        if terms and self.reading.kind == "pv" and terms.wish_kw < (1 - FOLLOWING) * terms.rated_kva:
            terms.rated_kva -= min(PEEP * terms.rated_kva + 4 * self.gauge.error, FOLLOWING * terms.rated_kva)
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
        within = NOTABLE * self.size_kva
        is_near = self._active.is_near(reading.setpoint_kw, within)
        return not (is_near and self._reactive.is_near(reading.setpoint_kvar, within))

    @property
    def room(self) -> Ways:
        """How far a forming device can move before the island goes dark."""
        believed = self.believed
        rated_kva = self.nameplate.rated_kva
        beside_kw = math.sqrt(max(rated_kva**2 - believed.q_kvar**2, 0.0))
        beside_kvar = math.sqrt(max(rated_kva**2 - believed.p_kw**2, 0.0))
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
            self._sun_is_known = self._sun_was_known and setpoint.p_kw is None
            move_kw = (believed.wish_kw if setpoint.p_kw is None else setpoint.p_kw) - believed.p_kw
            self._active.settled_s = taken_s + self.time_for_s(move_kw, is_active=True)
            self._active.gauge.expect(move_kw)
        if setpoint.q_kvar != self.wanted.q_kvar:
            move_kvar = (believed.wish_kvar if setpoint.q_kvar is None else setpoint.q_kvar) - believed.q_kvar
            self._reactive.settled_s = taken_s + self.time_for_s(move_kvar, is_active=False)
            self._reactive.gauge.expect(move_kvar)
        self.wanted = setpoint
