"""Devices that hear no set-point for too long go to their fallback by themselves, as real inverters can."""

import math
from collections import defaultdict

from evengrid_broker.protocol.messages import FallbackOrder
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.notes import listed
from evengrid_grid.tuning import fallback_after_s
from evengrid_plant.notices import Notify
from evengrid_plant.site.equipment import SiteEquipment


class RevertTimers:
    """One for each bus. A set-point that names a fallback winds it up, and any other stops it."""

    def __init__(self, equipment: SiteEquipment, notify: Notify) -> None:
        self.due_s = math.inf
        """No timer runs out sooner."""
        self._gear = equipment
        self._notify = notify
        self._fallbacks: dict[int, FallbackOrder] = {}
        self._ends_s: dict[int, float] = {}

    def start(self, now_s: float) -> None:
        """A limit that the file states is built into its device, and holds even if its agent never comes."""
        site = self._gear.grid
        if not CONTROLLERS[site.control.law].fails_safe:
            return
        stated: dict[int, dict[str, float]] = defaultdict(dict)
        for name, device in self._gear.by_id.items():
            if device.part.fallback_kw is not None and device.bus not in self._fallbacks:
                stated[device.bus][name] = abs(device.part.fallback_kw)
        after_s = fallback_after_s(site)
        for bus, limits_kw in stated.items():
            self.wind(bus, now_s, FallbackOrder(after_s=after_s, limits_kw=limits_kw))

    def wind(self, bus: int, now_s: float, fallback: FallbackOrder | None) -> None:
        if fallback:
            self._fallbacks[bus] = fallback
            self._ends_s[bus] = now_s + fallback.after_s
            self.due_s = min(self.due_s, self._ends_s[bus])
        else:
            self._ends_s.pop(bus, None)

    def run(self, now_s: float) -> None:
        if now_s < self.due_s - 1e-9:
            return
        gear = self._gear
        reverted = []
        for bus in [bus for bus, end_s in self._ends_s.items() if end_s <= now_s + 1e-9]:
            del self._ends_s[bus]
            limits_kw = self._fallbacks[bus].limits_kw
            if limits_kw or gear.banks[bus].is_asked:
                gear.fall_back(bus, limits_kw)
                reverted.append(gear.bus_ids[bus])
        self.due_s = min(self._ends_s.values(), default=math.inf)
        if reverted:
            self._notify("fault", f"without set-points, devices go to their fallback at {listed(reverted)}")
