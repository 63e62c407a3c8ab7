"""One of the bus's devices as its meter shows it: its output, its wish, and how it follows what is asked."""

import math

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.newton.measurement import MeasurementFilter
from evengrid_agents.laws.newton.recent_range import RecentRange
from evengrid_agents.laws.newton.tracking import (
    ARRIVED,
    FOLLOWING,
    STUCK,
    AvailablePowerEstimator,
    PowerTracker,
)
from evengrid_broker.protocol.envelope import ALL_PHASES, Direction
from evengrid_grid.devices.nameplate import Nameplate
from evengrid_grid.newton.problem import (
    LEAST_USABLE_KVA,
    USABLE_OVER_LINES,
    kvar_range,
)
from evengrid_grid.numeric import Span, beside, clamp
from evengrid_grid.phases import PHASES
from evengrid_grid.state import FREE, DeviceReading, DeviceSetPoint

CLOUD_EDGE = 0.15
"""A rise of this share of the rating within seconds is the edge of a cloud."""
OWN_DIRECTIONS: dict[str, Direction] = {"pv": "supply", "load": "demand"}
"""The direction in which a set-point is a ceiling, for the roles that take it as one."""


class TrackedDevice:
    def __init__(self, nameplate: Nameplate, reading: DeviceReading, config: AgentConfig) -> None:
        self.nameplate = nameplate
        self.reading = reading
        self.estimated = reading
        """The latest reading with filtered powers. PV's wish is its estimated available power."""
        self.wanted = reading.asked
        """What is asked of the device."""
        self.recent = RecentRange()
        """The range of its wish."""
        self.is_real = False
        self.is_obeyed = True
        """False if a gateway only shows the set-points, while the device goes on following its wish."""
        self._config = config
        self._is_by_phase = bool(config.site and config.site.is_unbalanced)
        self._lines_kva = sum(config.capacities_kw.values())
        self._active = PowerTracker(reading.p_kw)
        self._reactive = PowerTracker(reading.q_kvar)
        self._available = AvailablePowerEstimator(self._active.measured, nameplate.rated_kva)
        self._taken_s = -math.inf
        self.own_direction = OWN_DIRECTIONS.get(reading.role)

    @property
    def size_kva(self) -> float:
        """The size by which its tolerances go. A demand far beyond the bus's lines must not widen them."""
        most_kva = max(USABLE_OVER_LINES * self._lines_kva, LEAST_USABLE_KVA, abs(self.reading.p_kw))
        return min(self.nameplate.rated_kva or -self.reading.min_kw, most_kva)

    @property
    def wirings(self) -> tuple[int, ...]:
        """The parts that its power is in now, in equal shares."""
        phases = self.reading.phases
        if not (phases and self._is_by_phase) or len(phases) == len(PHASES):
            return (ALL_PHASES,)
        return tuple(PHASES.index(each) + 1 for each in phases)

    @property
    def phase_kva(self) -> list[complex]:
        """Its power on each phase. Only the sum is filtered."""
        reading = self.reading
        phases = zip(
            reading.shares, reading.phase_kw or (0.0,) * 3, reading.phase_kvar or (0.0,) * 3, strict=True
        )
        rest_kva = complex(
            self.estimated.p_kw - sum(reading.phase_kw or ()),
            self.estimated.q_kvar - sum(reading.phase_kvar or ()),
        )
        return [complex(p_kw, q_kvar) + share * rest_kva for share, p_kw, q_kvar in phases]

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
        self._available.advance(clock_s)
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

    @property
    def sun_breaks_out(self) -> bool:
        return self.reading.role == "pv" and self.recent.highest.growth > CLOUD_EDGE * self.size_kva

    def expect_full_sun(self) -> None:
        """Ask for the rating if a ceiling hides the sun, or a roof that it reaches late would starve."""
        if self.reading.role == "pv":
            self._available.presume_rating()

    def is_stale(self, now_s: float) -> bool:
        """Whether it is too soon to tell what the device does with its set-point."""
        return now_s < self._taken_s or self.reading.asked != self.setpoint

    def time_for_s(self, move: float, *, is_active: bool) -> float:
        """The time that the device needs to all but complete a move of this size."""
        nameplate = self.nameplate
        tenfolds = math.log10(max(abs(move) / (ARRIVED * self.size_kva or math.inf), 1.0))
        ramp_s = abs(move) / nameplate.ramp_kw_per_s if is_active and nameplate.ramp_kw_per_s else 0.0
        return nameplate.response_s * min(tenfolds, 2.5) + ramp_s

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
