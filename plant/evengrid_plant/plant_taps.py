"""The plant's tap changers as time passes, and the blocks that agents put on them."""

from typing import NamedTuple

from evengrid_grid.state import TapBlock
from evengrid_grid.tuning import fallback_after_s
from evengrid_plant.physics import Notify, Physics
from evengrid_plant.tap_control import TapControl


class _Block(NamedTuple):
    direction: TapBlock
    until_s: float


class PlantTaps:
    def __init__(self, physics: Physics, notify: Notify) -> None:
        self._physics = physics
        self._network = physics.network
        self._notify = notify
        self._control = TapControl(list(self._network.tap_changers.values()))
        self._blocks: dict[int, _Block] = {}
        """By the regulated bus, whose agent alone may block."""

    @property
    def due_in_s(self) -> float:
        return self._control.due_in_s / self._physics.equipment.clock.speed_up

    def block(self, bus: int, direction: TapBlock | None, now_s: float) -> None:
        """Set or end a block. It lapses by itself, so that a dead agent leaves the tap changer free."""
        if direction:
            self._blocks[bus] = _Block(direction, until_s=now_s + fallback_after_s(self._network))
        else:
            self._blocks.pop(bus, None)
        self.watch(now_s)

    def watch(self, now_s: float) -> None:
        """Read the voltages. A tap changer takes one that calls for a blocked step as on target."""
        network = self._network
        if not network.tap_changers:
            return
        voltages_pu = self._physics.regulated_pu
        for i, changer in enumerate(network.tap_changers.values()):
            block = self._blocks.get(network.regulated_buses[i])
            if block and changer.blocking and now_s < block.until_s and voltages_pu[i]:
                voltages_pu[i] = (max if block.direction == "raise" else min)(
                    voltages_pu[i], changer.target_pu
                )
        self._control.watch(voltages_pu)

    def advance(self, span_s: float) -> None:
        """Take the steps that are due after this time."""
        equipment = self._physics.equipment
        before = self._control.positions
        if not before or (after := self._control.wait(span_s * equipment.clock.speed_up)) == before:
            return
        equipment.set_taps(after)
        for line, old, new in zip(self._network.tap_changers, before, after, strict=True):
            if old != new:
                self._notify("scenario", f"the tap of {self._network.line_names[line]} steps to {new}")
