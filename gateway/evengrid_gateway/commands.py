"""A device's set-point as a target for each of its control points, within the file's and its own limits."""

import math
from typing import NamedTuple

from evengrid_gateway.control_points import (
    ControlAction,
    ControlPoint,
    ControlPoints,
    ControlTarget,
    active_power_point,
)
from evengrid_gateway.entries import AddressEntry, AnyEntry, OcppEntry, SunSpecEntry
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.flexible_load import Consumer
from evengrid_grid.devices.generator import Dispatchable
from evengrid_grid.devices.kind import Converter, DevicePart
from evengrid_grid.numeric import Span, clamp
from evengrid_grid.state import FREE, DeviceSetPoint

SAME_RATING = 0.999
"""A device is held to its file's rating if that is less than this share of its own."""
IGNORED_LIMIT = 0.2
"""A limit found at the start is not in force if the power is above it by this share of the device's size."""


class DeviceCommand(NamedTuple):
    setpoint: DeviceSetPoint
    is_fallback: bool = False
    """The fallback must outlast the gateway, so it is written with no revert timer running."""
    is_release: bool = False
    """The device goes back to its own control for good, whatever its schedule."""


RELEASE = DeviceCommand(FREE, is_fallback=True, is_release=True)


class CommandLimits:
    """The limits of one device. A load's draw is positive on a control point, negative in a set-point."""

    def __init__(
        self, part: DevicePart, entry: AnyEntry | None, *, fallback_after_s: float, poll_s: float = 0.0
    ) -> None:
        """`entry` is the one that the device is written through."""
        sunspec = entry if isinstance(entry, SunSpecEntry) else None
        self.revert_s = 0 if sunspec and not sunspec.revert else math.ceil(fallback_after_s)
        if isinstance(entry, OcppEntry):
            self.revert_s = entry.lease_s
        self._part = part
        self._sign = -1.0 if part.role == "load" else 1.0
        self.lapses_after_s = max(fallback_after_s * 2 / 3, 3 * poll_s)
        """After this long without a refresh, a revert timer may have run out."""
        pv_entry = entry if part.role == "pv" and isinstance(entry, AddressEntry) else None
        self._least_share = pv_entry.least_percent / 100 if pv_entry else 0.0
        self._most_percent = pv_entry.most_percent if pv_entry else 100.0
        """The highest limit that may be written. It is None until a standing limit has been looked for."""
        self.standing_percent: float | None = None
        """The standing limit that was found in the device, if the file states none."""
        self.schedule_kw = part.schedule_kw if isinstance(part, Dispatchable) else None
        """The file's schedule, or an outside program's. The fallback always goes by the file's."""
        self._rated_kw = self._rated_range_kw()
        self.fallback = self._fallback()

    def _rated_range_kw(self) -> Span:
        """Returns the widest range that the file allows: in full sun, or at a load's full demand."""
        part = self._part
        if isinstance(part, Consumer) and part.pauses:
            return Span(low=0.0, high=part.size_kva)
        values = part.stated_values()
        values.setdefault("schedule_kw", 0.0)
        for quantity in ("available_kw", "demand_kw", "max_import_kw", "max_export_kw"):
            values[quantity] = part.size_kva
        rated = part.power_range(values)
        return Span(*sorted([self._sign * rated.min_kw + 0.0, self._sign * rated.max_kw + 0.0]))

    def _fallback(self) -> DeviceSetPoint:
        part = self._part
        if part.fallback_kw is None:
            return FREE
        limit_kw = abs(part.fallback_kw)
        if isinstance(part, Dispatchable):
            return DeviceSetPoint(p_kw=clamp(part.schedule_kw or 0.0, -limit_kw, limit_kw) + 0.0)
        return DeviceSetPoint(p_kw=self._sign * limit_kw + 0.0)

    @property
    def _is_capped(self) -> bool:
        return self._most_percent is not None and self._most_percent < 100

    def runs_timer(self, control: ControlPoint) -> bool:
        """A timer without a fallback value would lift a standing limit, so it is not used beside one."""
        lifts_cap = self._is_capped and control.action == "ceiling" and not control.has_fallback
        return bool(control.timer and self.revert_s) and not lifts_cap

    def range_kw(self, control: ControlPoint | None) -> Span:
        """Returns the active power that both the file and the control point allow, in the latter's sign."""
        low_kw, high_kw = self._rated_kw
        if not control:
            return self._rated_kw
        if self._is_capped:
            high_kw = min(high_kw, (self._most_percent or 0.0) / 100 * control.capability.high)
        if self._least_share:
            low_kw = min(self._least_share * control.capability.high, high_kw)
        return control.narrowed(Span(low=low_kw, high=high_kw))

    def range_kvar(self, control_points: ControlPoints) -> Span | None:
        """Returns the reactive power that both the file and the device allow, or None if it cannot be set."""
        span = self._part.kvar_range if isinstance(self._part, Converter) else None
        control = control_points.get("reactive")
        return control.narrowed(span) if span and control else None

    def targets(
        self, command: DeviceCommand, control_points: ControlPoints
    ) -> dict[ControlAction, ControlTarget]:
        """Returns a target for active power, and then one for reactive power if that can be set."""
        part = self._part
        active = active_power_point(control_points)
        if not active:
            return {}
        timer_s = 0 if command.is_fallback else self.revert_s
        within = self.range_kw(active)
        asked_kw = command.setpoint.p_kw
        if isinstance(part, Charger) and command.setpoint.current_a is not None:
            asked_kw = -part.rating.power_kw(command.setpoint.current_a, phases=len(part.terminals))
        p_kw = None if command.is_release else self._control_kw(asked_kw, within)
        reactive: dict[ControlAction, ControlTarget] = {}
        q_kvar = None
        if span := self.range_kvar(control_points):
            span = Span(*(part.feasible_kvar(p_kw or 0.0, end_kvar) for end_kvar in span))
            q_kvar = None if command.setpoint.q_kvar is None else clamp(command.setpoint.q_kvar, *span)
            reactive["reactive"] = ControlTarget(value=q_kvar, within=span, fallback=None, timer_s=timer_s)
        is_held_below_rating = (
            active.action == "ceiling" and within.high < SAME_RATING * active.capability.high
        )
        if p_kw is None and is_held_below_rating:
            p_kw = part.feasible_power(within.high, q_kvar or 0.0, min_kw=0.0, max_kw=within.high).p_kw
        fallback_kw = self._control_kw(self.fallback.p_kw, within)
        if fallback_kw is None and self._is_capped:
            fallback_kw = within.high
        timer_s *= self.runs_timer(active)
        target = ControlTarget(
            value=p_kw, within=within, fallback=fallback_kw, timer_s=timer_s, is_release=command.is_release
        )
        return {active.action: target, **reactive}

    def as_written(self, command: DeviceCommand, control_points: ControlPoints) -> DeviceSetPoint:
        """Returns the command's set-point after all limits have been applied."""
        values = {action: each.value for action, each in self.targets(command, control_points).items()}
        p_kw = values.get("power", values.get("ceiling"))
        return DeviceSetPoint(
            p_kw=None if p_kw is None else self._sign * p_kw + 0.0, q_kvar=values.get("reactive")
        )

    def _control_kw(self, p_kw: float | None, within: Span) -> float | None:
        """Converts a set-point to a control point's sign and range. None becomes the schedule."""
        p_kw = self.schedule_kw if p_kw is None else p_kw
        if p_kw is None:
            return None
        part = self._part
        is_off = isinstance(part, Consumer) and part.pauses and -p_kw < part.least_kw * (1 - 1e-6)
        return clamp(0.0 if is_off else self._sign * p_kw, *within) + 0.0

    def found_setpoint(self, control_points: ControlPoints, *, p_kw: float) -> DeviceSetPoint:
        """Returns the set-point that is in force on a device that delivers `p_kw`, as it is taken over."""
        active = active_power_point(control_points)
        q_kvar = control_points["reactive"].applied_value if self.range_kvar(control_points) else None
        value_kw = active.applied_value if active else None
        if active and active.action == "ceiling" and active.value.readback is None:
            # Its limit is unknown, so it gets no more than it takes now until its agent allows that.
            value_kw = max(self._sign * p_kw, abs(self.fallback.p_kw or 0.0))
        if active and active.action == "ceiling" and value_kw is not None:
            is_ignored = self._sign * p_kw > value_kw + IGNORED_LIMIT * self._part.size_kva
            if is_ignored or value_kw >= self.range_kw(active).high - active.value.step:
                value_kw = None
        return DeviceSetPoint(p_kw=None if value_kw is None else self._sign * value_kw + 0.0, q_kvar=q_kvar)

    def keep_standing_limit(self, control_points: ControlPoints, *, p_kw: float) -> None:
        """At the first contact, makes a standing limit the most, unless it is an earlier run's fallback."""
        if self._most_percent is not None or not (control := control_points.get("ceiling")):
            return
        percent = standing_percent(control, p_kw=p_kw)
        fallback_kw = self._control_kw(self.fallback.p_kw, self.range_kw(control))
        is_fallback = fallback_kw is not None and math.isclose(
            control.applied_value or 0.0, fallback_kw, rel_tol=1e-6, abs_tol=control.value.step
        )
        self.standing_percent = None if is_fallback else percent
        self._most_percent = self.standing_percent or 100.0


def step_a_of(charger: Charger) -> float:
    """Many chargers take only whole amperes, and a coarse step spares writes."""
    return 1.0 if charger.min_a % 1 == 0 else 0.1


def written_a(charger: Charger, setpoint: DeviceSetPoint) -> float:
    """The current that a real charger gets for a set-point, whose power counts over all its terminals."""
    step_a = step_a_of(charger)
    return round(step_a * math.floor(charger.offered_a(setpoint, car_phases=None) / step_a + 1e-6), 1)


def standing_percent(control: ControlPoint, *, p_kw: float) -> float | None:
    """Returns a limit that PV follows and that no timer will end, as a grid operator's is. Else None."""
    count = control.value.readback
    if (
        not count
        or control.applied_value is None
        or control.value.is_write_only
        or control.lasts_s < math.inf
    ):
        return None
    # A gateway that stops leaves the same number in the value and in the fallback value.
    if control.fallback and control.fallback.readback == count:
        return None
    rated_kw = control.capability.high
    is_ignored = p_kw > control.applied_value + IGNORED_LIMIT * rated_kw
    return None if is_ignored else round(100 * count * control.value.scale / rated_kw, 6)
