"""The reflex: a bus that measures a grave violation has the devices behind it cut back, without a solve.

It takes one hop for each line outward. The envelope takes four times the tree's depth, and then replaces it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from evengrid_agents.laws.newton.bus import OwnBus
from evengrid_broker.protocol.envelope import ALL_PHASES, CeilingGroup, Reach, Reflex, of_groups
from evengrid_broker.protocol.newton import SEVERE
from evengrid_grid.numeric import clamp

OVERCUT = 1.2
"""It cuts this many times the excess, since it knows only roughly what the devices behind it do."""


class _Violation(NamedTuple):
    excess: float
    per_kw: dict[int, float]
    """By wiring, what a kW more into the grid adds to the excess."""

    @property
    def reliefs(self) -> dict[CeilingGroup, float]:
        """The groups whose cut helps, each with the relief for a kW."""
        return {
            CeilingGroup("supply" if per_kw > 0 else "demand", wiring): abs(per_kw)
            for wiring, per_kw in self.per_kw.items()
        }


class ReflexRelay:
    """Raises the bus's own reflex, and passes on the stronger of that and its parent's."""

    def __init__(self, bus: OwnBus) -> None:
        self._none: Reflex = (1.0,) * len(bus.groups)
        self.own = self._none
        self._bus = bus
        self._raised_s = math.inf
        self._violated: set[int] = set()
        """The wirings that had a part in a grave violation when last watched."""

    def watch(self, now_s: float, reaches: Sequence[Reach], *, path: complex, zero_path: complex) -> bool:
        """Raise the reflex once for each grave violation. Returns whether it has done so now."""
        violations = self._grave_violations(path.real, zero_path.real)
        violated = {wiring for each in violations for wiring in each.per_kw}
        is_new = not violated <= self._violated
        self._violated = violated
        if not is_new:
            return False
        by_group = dict(zip(self._bus.groups, reaches, strict=True))
        shares: dict[CeilingGroup, float] = {}
        for violation in violations:
            reliefs = violation.reliefs
            if (relief := sum(by_group[group].sheddable_kw * each for group, each in reliefs.items())) > 0:
                share = clamp(1 - OVERCUT * violation.excess / relief, 0.0, 1.0)
                shares |= {group: min(shares.get(group, 1.0), share) for group in reliefs}
        if shares:
            self.own = tuple(
                min(shares.get(group, 1.0), own) for group, own in zip(by_group, self.own, strict=True)
            )
            self._raised_s = now_s
        return bool(shares)

    def _grave_violations(self, path_r: float, zero_path_r: float) -> list[_Violation]:
        bus = self._bus
        uplink = bus.uplink
        violations = []
        if bus.mains and bus.mains.alarm == SEVERE:
            sign = 1.0 if bus.mains.measured.value < bus.mains.limits.low else -1.0
            violations.append(_Violation(bus.mains.excess, {each.wiring: sign for each in bus.groups}))
        if not uplink:
            return violations
        for conductor, loading in enumerate(uplink.loadings):
            if loading.alarm == SEVERE and loading.measured.value > 1 + loading.tolerances.severe:
                violations.append(
                    _Violation(
                        loading.measured.value - uplink.limits[conductor], uplink.loads_per_kw(conductor)
                    )
                )
        for phase, voltage in enumerate(bus.voltages):
            if voltage.alarm == SEVERE and path_r > 0:
                sign = 1.0 if voltage.measured.value > voltage.limits.high else -1.0
                per_kw = {ALL_PHASES: sign * path_r}
                if bus.site.is_unbalanced:
                    per_kw[phase + 1] = sign * (2 * path_r + zero_path_r)
                violations.append(_Violation(voltage.excess, per_kw))
        return violations

    def release(self, surveyed_s: float) -> None:
        """End the bus's own reflex if a survey of this time has seen its cause."""
        if surveyed_s >= self._raised_s:
            self.own = self._none
            self._raised_s = math.inf

    @property
    def is_raised(self) -> bool:
        return self.own != self._none

    def relay(self, from_parent: Reflex | None) -> Reflex | None:
        """Cut the bus's own devices, and return what to tell its children."""
        reflex = self.own
        if from_parent and len(from_parent) == len(reflex):
            reflex = tuple(map(min, reflex, from_parent))
        for device in self._bus.devices.values():
            if direction := device.own_direction:
                share = min(of_groups(reflex, direction, device.wirings))
                device.ceiling.obey_reflex(share, present_kw=device.sheddable_kw(direction))
        return None if reflex == self._none else reflex
