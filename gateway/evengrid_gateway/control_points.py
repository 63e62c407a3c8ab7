"""A way to set a device's power, and the writes that bring it to a goal. SunSpec or not, all look alike."""

import math
from typing import Literal, NamedTuple

from msgspec import Struct

from evengrid_gateway.modbus.registers import NumberType, fitted
from evengrid_grid.numeric import Span, clamp

Action = Literal["ceiling", "power", "reactive"]
"""The most that it delivers or draws; its active power; its reactive power."""
Role = Literal["safeguard", "mode", "value", "enable"]


class Slot(Struct, frozen=True, kw_only=True):
    """A register or a topic that can be written, with what it held when it was last read."""

    name: str
    address: int = 0
    kind: NumberType
    worth: float = 1.0
    """Of one count, in kW, kvar or seconds."""
    held: float | None

    @property
    def step(self) -> float:
        return 0.0 if self.kind == "float32" else abs(self.worth)

    def count_for(self, value: float, within: Span, *, rounds_down: bool) -> float:
        """Rounding never takes it out of the span."""
        value = clamp(value, *within)
        if step := self.step:
            steps = math.floor(value / step + 1e-6) if rounds_down else round(value / step)
            most = math.floor(within.high / step + 1e-6)
            value = step * min(max(steps, math.ceil(within.low / step - 1e-6)), most)
        return fitted(value / self.worth, self.kind)


class Write(NamedTuple):
    slot: Slot
    number: float
    role: Role

    @property
    def is_held(self) -> bool:
        return self.slot.held == self.number


class Goal(NamedTuple):
    value: float | None
    """None leaves the device to itself."""
    within: Span
    fallback: float | None
    timer_s: int
    """0 keeps the value for ever."""


class Lever(Struct, frozen=True, kw_only=True):
    action: Action
    source: str
    """Such as "model 704"."""
    reach: Span
    value: Slot
    mirror: Slot | None = None
    """It gets the same value. Model 124 has two bounds, and a set-point is where they meet."""
    enable: Slot | None = None
    enabled_as: int = 1
    spares_enable: bool = False
    """The enable is in flash, so a refresh leaves it out."""
    modes: tuple[Write, ...] = ()
    timer: Slot | None = None
    fallback: Slot | None = None
    fallback_enable: Slot | None = None

    @property
    def has_fallback(self) -> bool:
        return bool(self.timer and self.fallback)

    @property
    def standing(self) -> float | None:
        """What it is set to; None if the device is left to itself."""
        is_enabled = not self.enable or self.enable.held == self.enabled_as
        is_in_mode = all(each.is_held for each in self.modes if each.role == "mode")
        if self.value.held is None or not (is_enabled and is_in_mode):
            return None
        value = self.value.held * self.value.worth
        if self.mirror and self.mirror.held != -self.value.held:
            return None
        return None if self.action == "ceiling" and value >= self.reach.high * (1 - 1e-6) else value

    def plan(self, goal: Goal) -> list[Write]:
        """All that must hold, in the order to write it: nothing is enabled before its timer and value."""
        enable = self.enable
        will_revert = self.has_fallback and goal.fallback is not None
        if goal.value is None and enable and self.action != "ceiling":
            return [Write(enable, 0, "enable")]
        if goal.value is None and enable and not (enable.held or will_revert):
            return []
        # A ceiling is lifted by its value, since some devices keep the enable in flash.
        within = Span(low=clamp(goal.within.low, *self.reach), high=clamp(goal.within.high, *self.reach))
        value = within.high if goal.value is None else goal.value

        def count(slot: Slot, of: float) -> float:
            return slot.count_for(of, within, rounds_down=self.action == "ceiling")

        writes = []
        if self.fallback:
            reverted = within.high if self.action == "ceiling" else 0.0
            reverted = reverted if goal.fallback is None else goal.fallback
            writes.append(Write(self.fallback, count(self.fallback, reverted), "safeguard"))
        if self.fallback_enable:
            writes.append(Write(self.fallback_enable, int(will_revert), "safeguard"))
        if self.timer:
            timer_s = goal.timer_s if goal.value is not None or will_revert else 0
            writes.append(Write(self.timer, fitted(timer_s / self.timer.worth, self.timer.kind), "safeguard"))
        writes += self.modes
        writes += [Write(slot, count(slot, value), "value") for slot in (self.value, self.mirror) if slot]
        return [*writes, Write(enable, self.enabled_as, "enable")] if enable else writes


Levers = dict[Action, Lever]
