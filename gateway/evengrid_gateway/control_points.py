"""Control points: what can be set on a device, whatever its protocol, and the writes that set it."""

import math
from typing import Literal, NamedTuple

from msgspec import Struct

from evengrid_gateway.modbus.registers import NumberType, nearest_count
from evengrid_grid.numeric import Span, clamp

ControlAction = Literal["ceiling", "power", "reactive"]
"""What a control point sets: an upper limit on active power, the active power, or the reactive power."""
WritePurpose = Literal["safeguard", "mode", "value", "enable"]


class WritablePoint(Struct, frozen=True, kw_only=True):
    """A register or a topic that can be written. `readback` is the count that it held when last read."""

    name: str
    address: int = 0
    kind: NumberType
    scale: float = 1.0
    """The kW, kvar or seconds that one count stands for."""
    readback: float | None

    @property
    def step(self) -> float:
        return 0.0 if self.kind == "float32" else abs(self.scale)

    def count_for(self, value: float, within: Span, *, rounds_down: bool) -> float:
        """Returns the count to write for a value. Rounding never takes it out of the range."""
        value = clamp(value, *within)
        if step := self.step:
            steps = math.floor(value / step + 1e-6) if rounds_down else round(value / step)
            most = math.floor(within.high / step + 1e-6)
            value = step * min(max(steps, math.ceil(within.low / step - 1e-6)), most)
        return nearest_count(value / self.scale, self.kind)


class PointWrite(NamedTuple):
    point: WritablePoint
    number: float
    purpose: WritePurpose

    @property
    def is_confirmed(self) -> bool:
        return self.point.readback == self.number


class ControlTarget(NamedTuple):
    value: float | None
    """The kW or kvar to set, or None to leave the device to its own control."""
    within: Span
    fallback: float | None
    timer_s: int
    """The time to put in the revert timer. 0 keeps the value for ever."""


class ControlPoint(Struct, frozen=True, kw_only=True):
    """One quantity that can be set, with the points that enable it and revert it if commands stop."""

    action: ControlAction
    source: str
    """Where it is found, for messages: such as "model 704" or "register 10"."""
    capability: Span
    value: WritablePoint
    mirror: WritablePoint | None = None
    """A second point that gets the same power. Model 124 has two bounds, which meet in a set-point."""
    enable: WritablePoint | None = None
    enabled_as: int = 1
    is_enable_in_flash: bool = False
    """Writing the enable flag wears the device's flash memory, so a refresh leaves it out."""
    modes: tuple[PointWrite, ...] = ()
    timer: WritablePoint | None = None
    fallback: WritablePoint | None = None
    fallback_enable: WritablePoint | None = None

    @property
    def has_fallback(self) -> bool:
        return bool(self.timer and self.fallback)

    @property
    def applied_value(self) -> float | None:
        """The kW or kvar that it is set to, or None if the device is under its own control."""
        is_enabled = not self.enable or self.enable.readback == self.enabled_as
        is_in_mode = all(each.is_confirmed for each in self.modes if each.purpose == "mode")
        if self.value.readback is None or not (is_enabled and is_in_mode):
            return None
        value = self.value.readback * self.value.scale
        if self.mirror and self.mirror.readback != -self.value.readback:
            return None
        return None if self.action == "ceiling" and value >= self.capability.high * (1 - 1e-6) else value

    def narrowed(self, span: Span) -> Span:
        """Returns the part of a range that is within the device's capability."""
        return Span(low=clamp(span.low, *self.capability), high=clamp(span.high, *self.capability))

    def plan(self, target: ControlTarget) -> list[PointWrite]:
        """Returns all the writes for a target, in order: the enable flag follows the timer and the value."""
        enable = self.enable
        will_revert = self.has_fallback and target.fallback is not None
        if target.value is None and enable and self.action != "ceiling":
            return [PointWrite(enable, 0, "enable")]
        if target.value is None and enable and not (enable.readback or will_revert):
            return []
        # A ceiling is lifted by its value, since some devices keep the enable in flash.
        within = self.narrowed(target.within)
        value = within.high if target.value is None else target.value

        def count(point: WritablePoint, of: float) -> float:
            return point.count_for(of, within, rounds_down=self.action == "ceiling")

        writes = []
        if self.fallback:
            reverted = within.high if self.action == "ceiling" else 0.0
            reverted = reverted if target.fallback is None else target.fallback
            writes.append(PointWrite(self.fallback, count(self.fallback, reverted), "safeguard"))
        if self.fallback_enable:
            writes.append(PointWrite(self.fallback_enable, int(will_revert), "safeguard"))
        if self.timer:
            timer_s = target.timer_s if target.value is not None or will_revert else 0
            timer_count = nearest_count(timer_s / self.timer.scale, self.timer.kind)
            writes.append(PointWrite(self.timer, timer_count, "safeguard"))
        writes += self.modes
        writes += [
            PointWrite(point, count(point, value), "value") for point in (self.value, self.mirror) if point
        ]
        return [*writes, PointWrite(enable, self.enabled_as, "enable")] if enable else writes


ControlPoints = dict[ControlAction, ControlPoint]


def active_power_point(control_points: ControlPoints) -> ControlPoint | None:
    """Returns the control point that sets a device's active power: a set-point, or else a limit."""
    return control_points.get("power") or control_points.get("ceiling")
