"""What a device is to do, as a goal for each of its levers, within the file's limits."""

import math
from typing import NamedTuple

from evengrid_gateway.control_points import Action, Goal, Lever, Levers
from evengrid_grid.devices.parts import Converter, Dispatchable, FlexibleLoad, SiteDevice
from evengrid_grid.numeric import Span, beside, clamp
from evengrid_grid.state import FREE, DeviceSetPoint

SAME_RATING = 0.999


class DeviceCommand(NamedTuple):
    setpoint: DeviceSetPoint
    is_lasting: bool = False
    """It is the fallback, which must stay even if the gateway goes. So no timer runs."""


def active_lever(levers: Levers) -> Lever | None:
    return levers.get("power") or levers.get("ceiling")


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

    def range_kw(self, lever: Lever | None) -> Span:
        """In the lever's sign."""
        part = self._part
        if isinstance(part, FlexibleLoad):
            span = Span(low=min(part.floor_kw, part.size_kva), high=part.size_kva)
        elif isinstance(part, Dispatchable):
            span = Span(low=max(part.min_kw, -part.rated_kva), high=min(part.max_kw, part.rated_kva))
        else:
            span = Span(low=self._least_share * lever.reach.high if lever else 0.0, high=part.size_kva)
        reach = lever.reach if lever else span
        return Span(low=clamp(min(span), *reach), high=clamp(span.high, *reach))

    def range_kvar(self, levers: Levers) -> Span | None:
        part = self._part
        span = part.kvar_range if isinstance(part, Converter) else None
        lever = levers.get("reactive")
        return (
            Span(low=clamp(span.low, *lever.reach), high=clamp(span.high, *lever.reach))
            if span and lever
            else None
        )

    def goals(self, order: DeviceCommand, levers: Levers) -> dict[Action, Goal]:
        active = active_lever(levers)
        if not active:
            return {}
        timer_s = 0 if order.is_lasting else self._timer_s
        within = self.range_kw(active)
        p_kw = self._on_lever(order.setpoint.p_kw, within)
        size_kva = self._part.size_kva
        reactive: dict[Action, Goal] = {}
        q_kvar = None
        if span := self.range_kvar(levers):
            room_kvar = beside(size_kva, p_kw or 0.0)
            span = Span(low=max(span.low, -room_kvar), high=min(span.high, room_kvar))
            q_kvar = None if order.setpoint.q_kvar is None else clamp(order.setpoint.q_kvar, *span)
            reactive["reactive"] = Goal(value=q_kvar, within=span, fallback=None, timer_s=timer_s)
        if p_kw is None and active.action == "ceiling" and within.high < SAME_RATING * active.reach.high:
            p_kw = min(within.high, beside(size_kva, q_kvar or 0.0))  # the file allows less than it could
        fallback_kw = self._on_lever(self.fallback.p_kw, within)
        return {
            active.action: Goal(value=p_kw, within=within, fallback=fallback_kw, timer_s=timer_s)
        } | reactive

    def as_written(self, order: DeviceCommand, levers: Levers) -> DeviceSetPoint:
        goals = self.goals(order, levers)
        values = {"q_kvar" if action == "reactive" else "p_kw": goal.value for action, goal in goals.items()}
        p_kw = values.get("p_kw")
        return DeviceSetPoint(
            p_kw=None if p_kw is None else self._sign * p_kw + 0.0, q_kvar=values.get("q_kvar")
        )

    def _on_lever(self, p_kw: float | None, within: Span) -> float | None:
        """The file's schedule stands in for a wish."""
        p_kw = self._schedule_kw if p_kw is None else p_kw
        return None if p_kw is None else clamp(self._sign * p_kw, *within) + 0.0

    def standing(self, levers: Levers, *, p_kw: float) -> DeviceSetPoint:
        """What an earlier gateway has left it at. A limit that the device plainly ignores is none."""
        active = active_lever(levers)
        value_kw = active.standing if active else None
        if (
            active and active.value.held is None
        ):  # it does not say, so it takes no more until its agent allows
            value_kw = max(self._sign * p_kw, abs(self.fallback.p_kw or 0.0))
        if active and value_kw is not None:
            size_kva = self._part.size_kva
            is_ignored = active.action == "ceiling" and self._sign * p_kw > value_kw + 0.2 * size_kva
            is_lifted = (
                active.action == "ceiling" and value_kw >= self.range_kw(active).high - active.value.step
            )
            value_kw = None if is_ignored or is_lifted else self._sign * value_kw + 0.0
        q_kvar = levers["reactive"].standing if self.range_kvar(levers) else None
        return DeviceSetPoint(p_kw=value_kw, q_kvar=q_kvar)
