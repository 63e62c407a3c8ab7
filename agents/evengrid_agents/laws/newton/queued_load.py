"""A charger or a load that can pause. The law sees it as a load that wishes for its grant from the queue."""

import math

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.newton.device import ControlledDevice
from evengrid_agents.laws.newton.tracking import STUCK
from evengrid_grid.charging.claims import PERIOD_H, PHASES_IN, Claim, claim_in, narrowed_to
from evengrid_grid.devices.nameplate import Nameplate
from evengrid_grid.phases import PHASES
from evengrid_grid.sessions import STEPS_PER_A
from evengrid_grid.state import FREE, DeviceReading, DeviceSetPoint

NOTABLE_CHANGE = 0.02
"""A wish that has changed by this share is worth a new claim."""
SPARE_A = 1.0
"""A car that takes less than it is offered keeps this much above what it takes, to show if it wants more."""
TAKES_LESS_AFTER_S = 30.0
"""A car may need this long to come up to its offer."""
NEARLY = 0.9
"""A load that is held where it was metered keeps its least, if the meter showed this share of that."""


class QueuedLoad(ControlledDevice):
    def __init__(self, nameplate: Nameplate, reading: DeviceReading, config: AgentConfig) -> None:
        super().__init__(nameplate, reading, config)
        self.metered = reading
        """The reading with the load's own wish."""
        self.is_alone = False
        """True while the bus is cut off, so that no grant holds."""
        self.short_kwh = 0.0
        self.rises_s = math.inf
        self.disobeyed_kw = 0.0
        """What it has long drawn beyond its set-point, which the queue must count as other demand."""
        self._judged = reading
        """The reading from which its slack is judged, until the queue's next period."""
        self._takes_kw = math.inf
        self._offered_s = 0.0
        self._obeyed_s = math.inf
        self._alone_most_a = math.inf
        self._starts_by_s = math.inf
        """Until this time, a start waits for the law's limit to allow it, as a battery may have to move."""
        self._granted_kw = self._due_kw = 0.0
        """On each of its phases. The grant in force rises to the one that is due at `rises_s`."""
        self._shown_for: tuple[object, ...] = ()
        self.take_up()

    @property
    def _phases(self) -> int:
        return len(self.metered.phases or PHASES)

    def take_up(self) -> None:
        """Go on from the power that it is heading for, until the queue grants another."""
        self.is_alone = False
        self._granted_kw = self._due_kw = max(-self.metered.setpoint_kw, 0.0) / self._phases
        self.rises_s = math.inf
        self._show()

    def read(self, now_s: float, reading: DeviceReading) -> None:
        before = self.metered
        self.metered = reading
        gains_phases = self._phases > len(before.phases or PHASES)
        if self.is_real and reading.online and not before.online and not self.is_alone:
            self.take_up()
        elif (gains_phases or not reading.wish_kw) if reading.online else not self.is_real:
            self._granted_kw = self._due_kw = self.short_kwh = 0.0
            self._takes_kw = math.inf
        if _differ(reading, self._judged):
            self._judged = reading
        self._watch_power(now_s, has_new_offer=reading.asked != before.asked)
        self._shown_for = ()
        self._show()
        super().read(now_s, self.reading)

    def _watch_power(self, now_s: float, *, has_new_offer: bool) -> None:
        """Notice a car that takes less than it is offered, and a load that takes more than it may."""
        reading = self.metered
        drawn_kw = -reading.p_kw
        offered_kw = -reading.setpoint_kw
        beyond_kw = drawn_kw - self._phases * self._granted_kw
        slow_s = self.time_for_s(-reading.min_kw, is_active=True)
        if self.is_alone or not (reading.online and self.is_obeyed) or beyond_kw <= STUCK * -reading.min_kw:
            self._obeyed_s = now_s
        self._obeyed_s = min(self._obeyed_s, now_s)
        self.disobeyed_kw = beyond_kw if now_s > self._obeyed_s + self._config.timeout_s + slow_s else 0.0
        if not (reading.charging and reading.online):
            return
        spare_kw = reading.charging.rating.power_kw(SPARE_A, phases=self._phases)
        if drawn_kw > self._takes_kw - spare_kw / 2:
            self._takes_kw = math.inf
        if has_new_offer or drawn_kw > offered_kw - 2 * spare_kw:
            self._offered_s = now_s
        elif now_s > self._offered_s + TAKES_LESS_AFTER_S + slow_s:
            self._takes_kw = max(drawn_kw, 0.0) + spare_kw
            self._offered_s = now_s

    def judge(self, hours_since_reading: float) -> None:
        """Judge its slack anew, as a new period of the queue begins."""
        reading = self._judged = self.metered
        if reading.charging and (session := reading.charging.present):
            session = session.after(hours_since_reading, drawn_kw=max(-reading.p_kw, 0.0))
            self._judged = replace(reading, charging=replace(reading.charging, session=session))

    @property
    def is_waiting(self) -> bool:
        wants = self.metered.online and self.metered.wish_kw < 0
        return wants and not (self.is_alone or self._due_kw)

    @property
    def claim(self) -> Claim | None:
        return claim_in(self._judged, self.nameplate, is_running=self._due_kw > 0, most_kw=self._takes_kw)

    def take_grant(self, claim: Claim, power_kw: float, *, rises_s: float) -> None:
        """Take the answer to a claim, unless another car has come since."""
        phases = len(PHASES_IN[claim.phases])
        if phases < self._phases or not self.metered.wish_kw:
            return
        goal_kw = power_kw / phases
        if goal_kw > self._granted_kw and (goal_kw > self._due_kw or self.rises_s == math.inf):
            self.rises_s = rises_s
        self._due_kw = goal_kw
        self._granted_kw = min(self._granted_kw, goal_kw)

    def estimate(self, now_s: float) -> None:
        if now_s >= self._starts_by_s or self._limit_kw >= (self.metered.least_kw or 0.0):
            self._starts_by_s = math.inf
        if now_s >= self.rises_s:
            if not self._granted_kw:
                self._starts_by_s = now_s + self._config.timeout_s
            self._granted_kw = self._due_kw
            self.rises_s = math.inf
        self._show()
        super().estimate(now_s)

    def _show(self) -> None:
        """Bring `reading` up to date, which is what the law sees."""
        causes = (self.metered, self._granted_kw, self.wanted, self.is_alone, self._starts_by_s)
        if causes == self._shown_for:
            return
        self._shown_for = causes
        metered = self.reading = self.metered
        if not self.is_alone:
            self.reading = narrowed_to(metered, -(self._at_most(self._phases * self._granted_kw).p_kw or 0.0))
        if metered.asked == self.command:
            self.reading = replace(self.reading, asked=self.setpoint)

    def _as_taken(self, limit_kw: float) -> float:
        """A charger's limit goes in steps. A solve that did not know would keep asking for less than one."""
        return super()._as_taken(self._at_most(-limit_kw).p_kw or 0.0)

    def _is_held(self, goal_kw: float) -> bool:
        """A load that has yet to take up its grant is not stuck. Only one that draws too much is."""
        return self.disobeyed_kw > 0

    def remember(self, clock_s: float) -> None:
        """Its wish is a grant, which moves only once there is room. So no worst case need hold it."""

    def hold(self, now_s: float, setpoint: DeviceSetPoint) -> None:
        if not self.is_alone:
            self._alone_most_a = self.command.current_a or 0.0
            self.is_alone = True
            self.short_kwh = 0.0
        if setpoint.current_a is not None:
            self._alone_most_a = setpoint.current_a
        self._show()
        super().hold(now_s, setpoint)

    @property
    def _limit_kw(self) -> float:
        return math.inf if self.wanted.p_kw is None else max(-self.wanted.p_kw, 0.0)

    @property
    def command(self) -> DeviceSetPoint:
        """The lesser of its grant and the law's limit: off, or at least its least."""
        limit_kw = self._limit_kw
        least_kw = self.metered.least_kw or 0.0
        if not self.is_alone:
            if self._starts_by_s < math.inf and limit_kw < least_kw:
                return self._at_most(0.0)
            return self._at_most(min(self._phases * self._granted_kw, max(limit_kw, least_kw)))
        if limit_kw == math.inf:
            return FREE
        if self.wanted.current_a is not None:
            return self.metered.at_current(self.wanted.current_a)
        held = self._at_most(max(limit_kw, least_kw) if limit_kw >= NEARLY * least_kw else 0.0)
        return (
            self.metered.at_current(self._alone_most_a)
            if (held.current_a or 0.0) > self._alone_most_a
            else held
        )

    def _at_most(self, limit_kw: float) -> DeviceSetPoint:
        reading = self.metered
        if not reading.charging:
            return reading.held_to(limit_kw)
        rating = reading.charging.rating
        limit_a = rating.current_a(limit_kw, phases=self._phases)
        if limit_kw >= -reading.wish_kw * (1 - 1e-9) > 0:  # the car's own most may lie between two steps
            limit_a = max(math.ceil(limit_a * STEPS_PER_A - 1e-6) / STEPS_PER_A, rating.min_a)
        return reading.at_current(limit_a)


def _differ(now: DeviceReading, then: DeviceReading) -> bool:
    """Whether anything but the passing of time has changed a load's claim."""
    if (now.online, now.phases) != (then.online, then.phases):
        return True
    changes_kw = (now.wish_kw - then.wish_kw, (now.least_kw or 0.0) - (then.least_kw or 0.0))
    if max(map(abs, changes_kw)) > NOTABLE_CHANGE * -now.wish_kw:
        return True
    session, former = (each.charging.present if each.charging else None for each in (now, then))
    if not (session and former):
        return session is not former
    terms, former_terms = ((each.wanted_kwh, each.departure, each.pauses) for each in (session, former))
    passed_h = (former.leaves_in_s - session.leaves_in_s) / 3600
    return terms != former_terms or abs(passed_h) > (1 - NOTABLE_CHANGE) * PERIOD_H
