"""The reflex: a bus that measures a grave violation has the devices behind it cut back, without a solve.

It takes one hop for each line outward. The envelope takes four times the tree's depth, and then replaces it.
"""

import math

from evengrid_agents.laws.newton.bus import OwnBus
from evengrid_broker.protocol.envelope import DIRECTIONS, BothWays, Direction, Reach, Reflex
from evengrid_broker.protocol.newton import SEVERE
from evengrid_grid.numeric import clamp

OVERCUT = 1.2
"""It cuts this many times the excess, since it knows only roughly what the devices behind it do."""
NO_REFLEX: Reflex = BothWays(1.0, 1.0)


class ReflexRelay:
    """Raises the bus's own reflex, and passes on the stronger of that and its parent's."""

    def __init__(self, bus: OwnBus) -> None:
        self.own = NO_REFLEX
        self._bus = bus
        self._raised_s = math.inf
        self._is_armed = True

    def watch(self, now_s: float, reach: BothWays[Reach], *, path_r_pu_per_kva: float) -> bool:
        """Raise the reflex once for each grave violation. Returns whether it has done so now."""
        excess_kw = self._grave_excess_kw(path_r_pu_per_kva)
        is_new = self._is_armed and bool(excess_kw)
        self._is_armed = not excess_kw
        if not is_new:
            return False
        shares = {
            name: clamp(1 - OVERCUT * kw / sheddable_kw, 0.0, 1.0)
            for name, kw in excess_kw.items()
            if (sheddable_kw := reach.of(name).sheddable_kw) > 0
        }
        if shares:
            self.own = BothWays(*(shares.get(each, 1.0) for each in DIRECTIONS))
            self._raised_s = now_s
        return bool(shares)

    def _grave_excess_kw(self, path_r_pu_per_kva: float) -> dict[Direction, float]:
        bus = self._bus
        uplink = bus.uplink
        excess_kw: dict[Direction, float] = {}

        def add(kw: float, *, is_supply: bool) -> None:
            direction: Direction = "supply" if is_supply else "demand"
            excess_kw[direction] = max(excess_kw.get(direction, 0.0), kw)

        if bus.mains and bus.mains.alarm == SEVERE:
            add(bus.mains.excess, is_supply=bus.mains.measured.value < bus.mains.limits.low)
        if not uplink:
            return excess_kw
        loading = uplink.loading
        if loading.alarm == SEVERE and loading.measured.value > 1 + loading.tolerances.severe:
            capacity_kw = bus.config.capacities_kw[uplink.neighbour]
            add((loading.measured.value - uplink.limit) * capacity_kw, is_supply=uplink.export_kw.value > 0)
        voltage = bus.voltage
        if voltage.alarm == SEVERE and path_r_pu_per_kva > 0:
            add(voltage.excess / path_r_pu_per_kva, is_supply=voltage.measured.value > voltage.limits.high)
        return excess_kw

    def release(self, surveyed_s: float) -> None:
        """End the bus's own reflex if a survey of this time has seen its cause."""
        if surveyed_s >= self._raised_s:
            self.own = NO_REFLEX
            self._raised_s = math.inf

    @property
    def is_raised(self) -> bool:
        return self.own != NO_REFLEX

    def relay(self, from_parent: Reflex | None) -> Reflex | None:
        """Cut the bus's own devices, and return what to tell its children."""
        reflex = self.own
        if from_parent:
            reflex = BothWays(*(min(reflex.of(each), from_parent.of(each)) for each in DIRECTIONS))
        for device in self._bus.devices.values():
            if direction := device.own_direction:
                device.ceiling.obey_reflex(reflex.of(direction), present_kw=device.sheddable_kw(direction))
        return None if reflex == NO_REFLEX else reflex
