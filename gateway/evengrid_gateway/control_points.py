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
    is_write_only: bool = False
    """Its `readback` can only be what was last sent to it, so it is sent again from time to time."""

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


class Direction(NamedTuple):
    """A point that says which way a battery's power goes, with its code for each."""

    point: WritablePoint
    charge: int
    discharge: int
    idle: int | None = None

    def code_for(self, p_kw: float) -> int:
        if not p_kw and self.idle is not None:
            return self.idle
        return self.charge if p_kw < 0 else self.discharge


class ControlTarget(NamedTuple):
    value: float | None
    """The kW or kvar to set, or None to leave the device to its own control."""
    within: Span
    fallback: float | None
    timer_s: int
    """The time to put in the revert timer. 0 keeps the value for ever."""
    is_release: bool = False


class ControlPoint(Struct, frozen=True, kw_only=True):
    """One quantity that can be set, with the points that enable it and revert it if commands stop."""

    action: ControlAction
    source: str
    """Where it is found, for messages: such as "model 704" or "register 10"."""
    capability: Span
    value: WritablePoint
    mirror: WritablePoint | None = None
    """A second point that gets the same power. Model 124 has two bounds, which meet in a set-point."""
    charging: WritablePoint | None = None
    """The point for a battery's charging power. With it, `value` takes only the discharging power."""
    direction: Direction | None = None
    offset_kw: float = 0.0
    """Other power that a ceiling also counts: that of the battery in a hybrid inverter."""
    enable: WritablePoint | None = None
    enabled_as: int = 1
    is_enable_in_flash: bool = False
    """Writing the enable flag wears the device's flash memory, so a refresh leaves it out."""
    acts_on_enable: bool = False
    """A new value takes effect only when the enable flag is written again."""
    modes: tuple[PointWrite, ...] = ()
    releases: tuple[PointWrite, ...] = ()
    """The writes that end a set-point, and give the device back to its own control."""
    timer: WritablePoint | None = None
    is_timer_unstoppable: bool = False
    """Once the timer has a period, the device does not keep a 0 in its place."""
    watchdog_s: float | None = None
    """The period of a timer that cannot be set."""
    fallback: WritablePoint | None = None
    fallback_enable: WritablePoint | None = None
    clearing: WritablePoint | None = None
    """A point that takes away both the value and the fallback value, for a release."""
    lapse: str = ""
    """How a value that has no timer ends all the same, if it does."""

    @property
    def has_fallback(self) -> bool:
        return bool(self.timer and self.fallback)

    @property
    def lasts_s(self) -> float:
        """The time for which the device keeps a value that is not written again, by the last readback."""
        timer = self.timer
        timer_s = timer.readback * timer.scale if timer and timer.readback else math.inf
        return min(timer_s, self.watchdog_s or math.inf)

    @property
    def _is_switched_off(self) -> bool:
        """Whether its enable flag or a mode is known to keep its value from acting."""
        switches = [each for each in self.modes if each.purpose == "mode"]
        switches += [PointWrite(self.enable, self.enabled_as, "enable")] if self.enable else []
        return any(each.point.readback not in (None, each.number) for each in switches)

    @property
    def applied_value(self) -> float | None:
        """The kW or kvar that it is set to, or None if that is unknown or it is under its own control."""
        if self.value.readback is None or self._is_switched_off:
            return None
        value = self.value.readback * self.value.scale
        if self.mirror and self.mirror.readback != -self.value.readback:
            return None
        if self.charging:
            return self._signed_kw(
                discharge_kw=value, charge_kw=(self.charging.readback or 0) * self.charging.scale
            )
        if self.action != "ceiling":
            return value
        return None if value >= self.capability.high * (1 - 1e-6) else max(value - self.offset_kw, 0.0)

    def _signed_kw(self, *, discharge_kw: float, charge_kw: float) -> float | None:
        if not (direction := self.direction):
            return discharge_kw - charge_kw
        by_code = {direction.idle: 0.0, direction.charge: -charge_kw, direction.discharge: discharge_kw}
        code = direction.point.readback
        return None if code is None else by_code.get(int(code))

    def narrowed(self, span: Span) -> Span:
        """Returns the part of a range that is within the device's capability."""
        return Span(low=clamp(span.low, *self.capability), high=clamp(span.high, *self.capability))

    def plan(self, target: ControlTarget) -> list[PointWrite]:
        """Returns all the writes for a target, in order: the enable flag follows the timer and the value."""
        if target.is_release and self.clearing:
            return [PointWrite(self.clearing, 1, "enable")]
        is_ceiling = self.action == "ceiling"
        will_revert = self.has_fallback and target.fallback is not None
        if target.value is None and self._is_switched_off and is_ceiling and not will_revert:
            return []
        if target.value is None and self.releases and not is_ceiling:
            return list(self.releases)
        # A ceiling is lifted by its value, since some devices keep the enable in flash.
        within = self.narrowed(target.within)
        unasked = within.high if is_ceiling else 0.0
        writes = []
        if self.fallback:
            reverted = unasked if target.fallback is None else target.fallback
            count = self.fallback.count_for(reverted, within, rounds_down=is_ceiling)
            writes.append(PointWrite(self.fallback, count, "safeguard"))
        if self.fallback_enable:
            writes.append(PointWrite(self.fallback_enable, int(will_revert), "safeguard"))
        if timer := self.timer:
            timer_s: float = target.timer_s if target.value is not None or will_revert else 0
            if not timer_s and self.is_timer_unstoppable and timer.readback:
                timer_s = math.inf
            writes.append(PointWrite(timer, nearest_count(timer_s / timer.scale, timer.kind), "safeguard"))
        writes += self.modes
        writes += self._value_writes(
            unasked if target.value is None else target.value + self.offset_kw, within
        )
        return [*writes, PointWrite(self.enable, self.enabled_as, "enable")] if self.enable else writes

    def _value_writes(self, value: float, within: Span) -> list[PointWrite]:
        if not self.charging:
            rounds_down = self.action == "ceiling"
            return [
                PointWrite(point, point.count_for(value, within, rounds_down=rounds_down), "value")
                for point in (self.value, self.mirror)
                if point
            ]
        used, unused = (self.charging, self.value) if value < 0 else (self.value, self.charging)
        most_kw = -within.low if value < 0 else within.high
        count = used.count_for(abs(value), Span(low=0.0, high=max(most_kw, 0.0)), rounds_down=False)
        power = PointWrite(used, count, "value")
        if self.direction:
            return [
                power,
                PointWrite(self.direction.point, self.direction.code_for(count and value), "value"),
            ]
        return [PointWrite(unused, 0, "value"), power]


ControlPoints = dict[ControlAction, ControlPoint]


def active_power_point(control_points: ControlPoints) -> ControlPoint | None:
    """Returns the control point that sets a device's active power: a set-point, or else a limit."""
    return control_points.get("power") or control_points.get("ceiling")
