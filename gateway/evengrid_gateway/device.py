"""One real device as its agent and the operators see it, and whether what is written has any effect."""

import math

from msgspec.structs import replace

from evengrid_gateway.commands import CommandLimits, DeviceCommand, active_power_point
from evengrid_gateway.control_points import ControlAction
from evengrid_gateway.driver import Driver
from evengrid_gateway.readings import DeviceError, RawReading
from evengrid_gateway.writer import SetPointWriter
from evengrid_grid.devices.parts import Battery, Converter, Dispatchable, FlexibleLoad, SiteDevice
from evengrid_grid.notes import listed
from evengrid_grid.numeric import Span, clamp
from evengrid_grid.state import FREE, Abilities, DeviceReading, DeviceSetPoint

# As shares of a device's size.
DEAD_BAND = 0.005
"""A wish that followed every flicker would have the agents solve without end."""
AT_ITS_LIMIT = 0.05
# As shares of a full charge.
STOPS_WITHIN = 0.005
RECOVERS_BEYOND = 0.02


class BaselineEstimator:
    def __init__(self, part: SiteDevice) -> None:
        self.kw = 0.0
        self.kvar = 0.0
        self._part = part
        self._is_full = False
        self._is_empty = False

    def follow(
        self, sample: RawReading, kva: complex, *, held_kw: float | None, held_kvar: float | None
    ) -> None:
        """`kva` is what it delivers. It is held, or was until a moment ago, unless that is None."""
        part = self._part
        if held_kvar is None and not isinstance(part, FlexibleLoad):  # a load's follows from its power
            self.kvar = self._steadied(self.kvar, kva.imag)
        if isinstance(part, FlexibleLoad) and sample.demand_kw is not None:
            self.kw = self._steadied(
                self.kw, -min(abs(sample.demand_kw), part.size_kva or abs(sample.demand_kw))
            )
        elif isinstance(part, Dispatchable) and part.schedule_kw is not None:
            self.kw = part.schedule_kw
        elif held_kw is None:
            self.kw = self._steadied(self.kw, kva.real)
        elif not isinstance(part, Dispatchable):
            self.kw = self._behind_a_limit(kva.real, limit_kw=abs(held_kw))

    def _behind_a_limit(self, p_kw: float, *, limit_kw: float) -> float:
        part = self._part
        near_kw = AT_ITS_LIMIT * part.size_kva
        if abs(p_kw) < limit_kw - near_kw:
            return self._steadied(self.kw, p_kw)
        if not isinstance(part, FlexibleLoad):
            return max(self.kw, p_kw)
        # A load that fills its limit may want all that it can draw, unless it was seen to want less.
        return self.kw if -self.kw >= -p_kw - DEAD_BAND * part.size_kva else -part.size_kva

    def _steadied(self, old: float, new: float) -> float:
        return new + 0.0 if abs(new - old) > DEAD_BAND * self._part.size_kva or not new else old

    def range_kw(self, sample: RawReading, allowed: Span) -> Span:
        """`allowed` is in the lever's sign, and the result positive into the grid."""
        part = self._part
        if isinstance(part, FlexibleLoad):
            wish_kw = min(self.kw, 0.0)
            return Span(low=wish_kw, high=max(0.0 - allowed.low, wish_kw))
        if not isinstance(part, Dispatchable):
            return Span(low=0.0, high=max(self.kw, 0.0))
        if isinstance(part, Battery) and sample.soc is not None:
            self._is_full = sample.soc > 1 - (RECOVERS_BEYOND if self._is_full else STOPS_WITHIN)
            left = sample.soc - sample.reserve_soc
            self._is_empty = left < (RECOVERS_BEYOND if self._is_empty else STOPS_WITHIN)
        idle_kw = clamp(0.0, *allowed)
        return Span(
            low=idle_kw if self._is_full else allowed.low, high=idle_kw if self._is_empty else allowed.high
        )


IGNORED_BEYOND = 0.05
"""As a share of its size."""
MOST_OF_RATING = 2.0
NO_ADDRESS = DeviceError("it has no address")


class RealDevice:
    """`look` takes in what its station has last read. All else is as of then."""

    def __init__(
        self,
        part: SiteDevice,
        limits: CommandLimits,
        *,
        driver: Driver | None,
        writer: SetPointWriter | None,
        poll_s: float,
        writes: bool,
    ) -> None:
        self.part = part
        self.limits = limits
        self.driver = driver
        self.writer = writer
        self.latest: RawReading | DeviceError = NO_ADDRESS
        self.kva: complex | None = None
        """What it delivers."""
        self.is_steered = False
        """It has a reading, and can be set."""
        self.is_at_fallback = False
        self._asked = FREE
        self._shown = FREE
        self._writes = writes
        self._wishes = BaselineEstimator(part)
        ramp_s = part.size_kva / (part.ramp_kw_per_s or math.inf)
        self._settles_in_s = 2.5 * part.response_s + ramp_s + poll_s
        self._patience_s = 2 * self._settles_in_s + 3 * poll_s
        self._held = FREE
        self._held_until_s = {"p_kw": -math.inf, "q_kvar": -math.inf}
        self._held_lately_kw: dict[float, float] = {}
        """By the time."""
        self._astray_since_s: dict[ControlAction, float] = {}
        self._ineffective: dict[ControlAction, str] = {}

    def ask(self, setpoint: DeviceSetPoint) -> None:
        self.is_at_fallback = False
        self._asked = setpoint
        self._give_order()

    def fall_back(self) -> None:
        self.is_at_fallback = True
        self._give_order()

    def _give_order(self) -> None:
        if self.writer:
            is_safe = self.is_steered and not self.is_at_fallback
            self.writer.command = (
                DeviceCommand(self._asked)
                if is_safe
                else DeviceCommand(self.limits.fallback, is_fallback=True)
            )

    def look(self, now_s: float) -> None:
        latest = self.latest = self._plausible(self.driver.latest if self.driver else NO_ADDRESS)
        self.kva = self._delivered(latest) if isinstance(latest, RawReading) else None
        writer = self.writer
        if writer and writer.confirmed:
            self._shown = writer.confirmed.setpoint
        if not isinstance(latest, RawReading) or self.kva is None:
            self._astray_since_s.clear()
            self._ineffective.clear()
            return
        if (
            not self.is_steered
            and writer
            and writer.control_points
            and not writer.failure
            and latest.state != "fault"
        ):
            # It is taken up where it stands, so that a restart or a loose plug is no jump to full power.
            self.is_steered = True
            self._shown = (
                self.limits.applied_value(writer.control_points, p_kw=self.kva.real) if self._writes else FREE
            )
            self._asked = self._shown
            writer.confirmed = None
            self._give_order()
        self._follow_wishes(now_s, latest, self.kva)
        if self._writes and self.is_steered:
            self._check_effect(now_s, latest, self.kva)

    @property
    def is_lost(self) -> bool:
        """Just now, it cannot be read or cannot be set."""
        is_broken = isinstance(self.latest, RawReading) and self.latest.state == "fault"
        return self.kva is None or is_broken or bool(self.writer and self.writer.failure)

    def give_up(self) -> None:
        """Its agent is to plan without it, so it goes to its fallback if it can still be written."""
        self.is_steered = False
        self._give_order()

    def _plausible(self, latest: RawReading | DeviceError) -> RawReading | DeviceError:
        size_kva = self.part.size_kva if isinstance(self.part, Converter) else math.inf
        if (
            isinstance(latest, RawReading)
            and math.hypot(latest.p_kw, latest.q_kvar or 0.0) > MOST_OF_RATING * size_kva
        ):
            return DeviceError(f"it reads {latest.p_kw:.4g} kW, far beyond its rating")
        return latest

    def _delivered(self, sample: RawReading) -> complex:
        part = self.part
        if isinstance(part, FlexibleLoad):
            q_kvar = sample.p_kw * part.kvar_per_kw if sample.q_kvar is None else sample.q_kvar
            return complex(0.0 - sample.p_kw, 0.0 - q_kvar)
        unasked_kvar = part.schedule_kvar if isinstance(part, Converter) else 0.0
        return complex(sample.p_kw, unasked_kvar if sample.q_kvar is None else sample.q_kvar)

    def _follow_wishes(self, now_s: float, sample: RawReading, kva: complex) -> None:
        """A device that has just been let go does not show its wish yet."""
        held = {}
        for name in self._held_until_s:
            value = getattr(self._shown, name) if self._writes and self.is_steered else None
            if value is not None:
                self._held_until_s[name] = now_s + self._settles_in_s
            elif now_s < self._held_until_s[name]:
                value = getattr(self._held, name)
            held[name] = value
        self._held = DeviceSetPoint(**held)
        self._wishes.follow(sample, kva, held_kw=self._lowest_lately_kw(now_s), held_kvar=self._held.q_kvar)

    def _lowest_lately_kw(self, now_s: float) -> float | None:
        """On its way up to a raised limit, a device does not show its wish either."""
        since_s = now_s - self._settles_in_s
        self._held_lately_kw = {at_s: kw for at_s, kw in self._held_lately_kw.items() if at_s > since_s}
        if self._held.p_kw is None:
            return None
        self._held_lately_kw[now_s] = self._held.p_kw
        return min(self._held_lately_kw.values(), key=abs)

    def _check_effect(self, now_s: float, sample: RawReading, kva: complex) -> None:
        writer = self.writer
        targets = (
            self.limits.targets(writer.confirmed, writer.control_points)
            if writer and writer.confirmed and writer.control_points
            else {}
        )
        self._ineffective = {}
        for action, target in targets.items():
            seen = {"ceiling": abs(kva.real), "power": kva.real, "reactive": kva.imag}[action]
            # A battery that is full or empty cannot follow, and is not at fault.
            can = self._wishes.range_kw(sample, target.within) if action == "power" else target.within
            beyond = 0.0 if target.value is None else seen - clamp(target.value, *can)
            if (beyond if action == "ceiling" else abs(beyond)) <= IGNORED_BEYOND * self.part.size_kva:
                self._astray_since_s.pop(action, None)
            elif now_s > self._astray_since_s.setdefault(action, now_s) + self._patience_s:
                is_mirrored = action == "reactive" and abs(seen + (target.value or 0.0)) < abs(beyond) / 4
                what = (
                    "limit" if action == "ceiling" else "reactive power" if action == "reactive" else "power"
                )
                hint = ", and it does the opposite" if is_mirrored else ""
                self._ineffective[action] = f"the {what} that was written has no effect{hint}"

    @property
    def ignores_writes(self) -> bool:
        """Of its active power."""
        return bool(self._ineffective.keys() - {"reactive"})

    @property
    def troubles(self) -> list[str]:
        texts = list(self._ineffective.values())
        writer = self.writer
        if isinstance(self.latest, RawReading) and self.latest.state == "fault":
            texts.append("it reports a fault")
        if writer and self.kva is not None:
            if writer.failure and not self.is_steered:
                texts.append(f"its controls cannot be reached ({writer.failure})")
            elif writer.unconfirmed:
                texts.append(f"it does not keep what is written to {listed(writer.unconfirmed, 4)}")
        return [f"{self.part.id}: {text}" for text in texts]

    def reading(self) -> DeviceReading | None:
        """For operators."""
        sample = self.latest
        kva = self.kva
        if not isinstance(sample, RawReading) or kva is None:
            return None
        control_points = (self.writer.control_points if self.writer and self.is_steered else None) or {}
        active = active_power_point(control_points)
        wishes = self._wishes
        range_kw = wishes.range_kw(sample, self.limits.range_kw(active))
        wish_kw = clamp(wishes.kw, *range_kw)
        if active and active.action == "ceiling":
            range_kw = Span(low=min(range_kw.low, wish_kw), high=range_kw.high if wish_kw < 0 else wish_kw)
        range_kvar = self.limits.range_kvar(control_points) or Span(low=0.0, high=0.0)
        asked = self._shown if self.is_steered else FREE
        followed = asked if self._writes else FREE
        unasked_kvar = kva.imag + 0.0 if isinstance(self.part, FlexibleLoad) else wishes.kvar
        return DeviceReading(
            kind=self.part.kind,
            online=True,
            forming=False,
            p_kw=kva.real + 0.0,
            q_kvar=kva.imag + 0.0,
            setpoint_kw=wish_kw if followed.p_kw is None else clamp(followed.p_kw, *range_kw),
            setpoint_kvar=unasked_kvar if followed.q_kvar is None else followed.q_kvar,
            wish_kw=wish_kw,
            wish_kvar=wishes.kvar,
            min_kw=range_kw.low,
            max_kw=range_kw.high,
            asked=asked,
            soc=sample.soc,
            abilities=Abilities(
                min_kvar=range_kvar.low,
                max_kvar=range_kvar.high,
                step_kw=active.value.step if active and active.action == "ceiling" else 0.0,
            ),
        )

    def reading_for_agent(self) -> DeviceReading:
        """One that cannot be set is off to its agent, which then takes its power for a part of the load."""
        reading = self.reading()
        if reading and self.is_steered:
            return reading
        return replace(reading or blank_reading(self.part), online=False, asked=self._asked)


def blank_reading(part: SiteDevice) -> DeviceReading:
    """Its numbers mean nothing."""
    return DeviceReading(
        kind=part.kind,
        online=False,
        forming=False,
        p_kw=0.0,
        q_kvar=0.0,
        setpoint_kw=0.0,
        setpoint_kvar=0.0,
        wish_kw=0.0,
        min_kw=0.0,
        max_kw=0.0,
    )
