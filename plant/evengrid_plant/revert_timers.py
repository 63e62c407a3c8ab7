"""Devices that hear no set-point for too long go to their fallback by themselves, as real inverters can."""

import math
from collections import defaultdict

from evengrid_broker.protocol.messages import FallbackOrder
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.notes import listed
from evengrid_grid.tuning import fallback_after_s
from evengrid_plant.equipment import Equipment
from evengrid_plant.physics import Notify


class RevertTimers:
    """One timer a bus. A set-point that names a fallback restarts it, and any other stops it."""

    def __init__(self, equipment: Equipment, notify: Notify) -> None:
        self.due_s = math.inf
        """A time before which no timer runs out."""
        self._equipment = equipment
        self._notify = notify
        self._fallbacks: dict[int, FallbackOrder] = {}
        self._ends_s: dict[int, float] = {}

    def start(self, now_s: float) -> None:
        """Arm the fallback limits that the file states, which hold even if their agent never comes."""
        network = self._equipment.network
        if not (network.devices and CONTROLLERS[network.control.law].fails_safe):
            return
        stated: dict[int, dict[str, float]] = defaultdict(dict)
        for name, device in self._equipment.by_id.items():
            if device.part.fallback_kw is not None and device.bus not in self._fallbacks:
                stated[device.bus][name] = abs(device.part.fallback_kw)
        after_s = fallback_after_s(network)
        for bus, limits_kw in stated.items():
            self.restart(bus, now_s, FallbackOrder(after_s=after_s, limits_kw=limits_kw))

    def restart(self, bus: int, now_s: float, fallback: FallbackOrder | None) -> None:
        if fallback:
            self._fallbacks[bus] = fallback
            self._ends_s[bus] = now_s + fallback.after_s
            self.due_s = min(self.due_s, self._ends_s[bus])
        else:
            self._ends_s.pop(bus, None)

    def run(self, now_s: float) -> None:
        if now_s < self.due_s - 1e-9:
            return
        equipment = self._equipment
        reverted = []
        for bus in [bus for bus, end_s in self._ends_s.items() if end_s <= now_s + 1e-9]:
            del self._ends_s[bus]
            limits_kw = self._fallbacks[bus].limits_kw
            aggregate = equipment.aggregates[bus]
            if limits_kw or aggregate.is_asked:
                readings = {each.part.id: each.reading() for each in aggregate.members}
                held = {
                    name: each.held_to(limits_kw[name])
                    for name, each in readings.items()
                    if name in limits_kw
                }
                equipment.request_each(bus, held)
                reverted.append(equipment.bus_ids[bus])
        self.due_s = min(self._ends_s.values(), default=math.inf)
        if reverted:
            self._notify("fault", f"without set-points, devices go to their fallback at {listed(reverted)}")
