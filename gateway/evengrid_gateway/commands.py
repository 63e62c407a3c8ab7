"""What a device is to do, as a goal for each of its levers, within the file's limits."""

import math
from typing import NamedTuple

from evengrid_gateway.control_points import ControlAction, ControlPoint, ControlPoints, ControlTarget
from evengrid_grid.devices.parts import Converter, Dispatchable, FlexibleLoad, SiteDevice
from evengrid_grid.numeric import Span, beside, clamp
from evengrid_grid.state import FREE, DeviceSetPoint

SAME_RATING = 0.999


class DeviceCommand(NamedTuple):
    setpoint: DeviceSetPoint
    is_fallback: bool = False
    """It is the fallback, which must stay even if the gateway goes. So no timer runs."""


def active_power_point(control_points: ControlPoints) -> ControlPoint | None:
    return control_points.get("power") or control_points.get("ceiling")


class CommandLimits:
    """Of one device. A lever's numbers count a load's draw as positive, and set-points do not."""

    def __init__(self, part: SiteDevice, *, revert_s: float, least_share: float = 0.0) -> None:
        self._part = part
        self._sign = -1.0 if isinstance(part, FlexibleLoad) else 1.0
        self._timer_s = math.ceil(revert_s)
        self._least_share = least_share
        self._schedule_kw = part.schedule_kw if isinstance(part, Dispatchable) else None
        self.fallback = self._fallback()

    def _fallback(self) -> DeviceSetPoint:
        part = self._part
        if part.fallback_kw is None:
            return FREE
        limit_kw = abs(part.fallback_kw)
        if isinstance(part, Dispatchable):
            return DeviceSetPoint(p_kw=clamp(part.schedule_kw or 0.0, -limit_kw, limit_kw) + 0.0)
        return DeviceSetPoint(p_kw=self._sign * limit_kw + 0.0)

    def range_kw(self, control_point: ControlPoint | None) -> Span:
        """In the lever's sign."""
        part = self._part
        if isinstance(part, FlexibleLoad):
            span = Span(low=min(part.floor_kw, part.size_kva), high=part.size_kva)
        elif isinstance(part, Dispatchable):
            span = Span(low=max(part.min_kw, -part.rated_kva), high=min(part.max_kw, part.rated_kva))
        else:
            span = Span(
                low=self._least_share * control_point.capability.high if control_point else 0.0,
                high=part.size_kva,
            )
        capability = control_point.capability if control_point else span
        return Span(low=clamp(min(span), *capability), high=clamp(span.high, *capability))

    def range_kvar(self, control_points: ControlPoints) -> Span | None:
        part = self._part
        span = part.kvar_range if isinstance(part, Converter) else None
        control_point = control_points.get("reactive")
        return (
            Span(
                low=clamp(span.low, *control_point.capability),
                high=clamp(span.high, *control_point.capability),
            )
            if span and control_point
            else None
        )

    def targets(
        self, command: DeviceCommand, control_points: ControlPoints
    ) -> dict[ControlAction, ControlTarget]:
        active = active_power_point(control_points)
        if not active:
            return {}
        timer_s = 0 if command.is_fallback else self._timer_s
        within = self.range_kw(active)
        p_kw = self._on_lever(command.setpoint.p_kw, within)
        size_kva = self._part.size_kva
        reactive: dict[ControlAction, ControlTarget] = {}
        q_kvar = None
        if span := self.range_kvar(control_points):
            room_kvar = beside(size_kva, p_kw or 0.0)
            span = Span(low=max(span.low, -room_kvar), high=min(span.high, room_kvar))
            q_kvar = None if command.setpoint.q_kvar is None else clamp(command.setpoint.q_kvar, *span)
            reactive["reactive"] = ControlTarget(value=q_kvar, within=span, fallback=None, timer_s=timer_s)
        if p_kw is None and active.action == "ceiling" and within.high < SAME_RATING * active.capability.high:
            p_kw = min(within.high, beside(size_kva, q_kvar or 0.0))  # the file allows less than it could
        fallback_kw = self._on_lever(self.fallback.p_kw, within)
        return {
            active.action: ControlTarget(value=p_kw, within=within, fallback=fallback_kw, timer_s=timer_s)
        } | reactive

    def as_written(self, command: DeviceCommand, control_points: ControlPoints) -> DeviceSetPoint:
        targets = self.targets(command, control_points)
        values = {
            "q_kvar" if action == "reactive" else "p_kw": target.value for action, target in targets.items()
        }
        p_kw = values.get("p_kw")
        return DeviceSetPoint(
            p_kw=None if p_kw is None else self._sign * p_kw + 0.0, q_kvar=values.get("q_kvar")
        )

    def _on_lever(self, p_kw: float | None, within: Span) -> float | None:
        """The file's schedule stands in for a wish."""
        p_kw = self._schedule_kw if p_kw is None else p_kw
        return None if p_kw is None else clamp(self._sign * p_kw, *within) + 0.0

    def applied_value(self, control_points: ControlPoints, *, p_kw: float) -> DeviceSetPoint:
        """What an earlier gateway has left it at. A limit that the device plainly ignores is none."""
        active = active_power_point(control_points)
        value_kw = active.applied_value if active else None
        if (
            active and active.value.readback is None
        ):  # it does not say, so it takes no more until its agent allows
            value_kw = max(self._sign * p_kw, abs(self.fallback.p_kw or 0.0))
        if active and value_kw is not None:
            size_kva = self._part.size_kva
            is_ignored = active.action == "ceiling" and self._sign * p_kw > value_kw + 0.2 * size_kva
            is_lifted = (
                active.action == "ceiling" and value_kw >= self.range_kw(active).high - active.value.step
            )
            value_kw = None if is_ignored or is_lifted else self._sign * value_kw + 0.0
        q_kvar = control_points["reactive"].applied_value if self.range_kvar(control_points) else None
        return DeviceSetPoint(p_kw=value_kw, q_kvar=q_kvar)
