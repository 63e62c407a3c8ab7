"""The maximum-downstream-flow estimator, and the sums from which the consensus values follow."""

import math
from collections.abc import Mapping

from evengrid_broker.protocol.messages import Link, Sums

NO_SUMS = Sums()
ZERO_FLOW = 1e-7
"""As a share of capacity. A smaller flow has no direction, so nothing lies downstream of it."""
ARRIVED = 1e-6


class Estimator:
    """d(phi)/dt = -k (phi - target). The target is constant between messages, so each step is exact."""

    def __init__(self, k_phi: float, now_s: float) -> None:
        self.phi = self.target = 0.0
        self._k_phi = k_phi
        self._time_s = now_s

    def advance(self, now_s: float) -> None:
        if self.phi != self.target:
            gap = (self.phi - self.target) * math.exp(-self._k_phi * (now_s - self._time_s))
            self.phi = self.target + gap if abs(gap) > ARRIVED else self.target
        self._time_s = now_s

    def aim(self, loadings: Mapping[str, float], heard: Mapping[str, Link]) -> None:
        """`loadings` are signed: positive where power leaves this bus."""
        target = 0.0
        for name, link in heard.items():
            if link.beta and (loading := loadings[name]) > ZERO_FLOW:
                target = max(target, loading, link.phi)
        self.target = target


def own_sums(phi: float, saturated: bool) -> Sums:
    return Sums(phi, 1, 0.0, 0, phi) if saturated else Sums(phi, 1, phi, 1, 0.0)


def add_sums(one: Sums, other: Sums) -> Sums:
    if one is NO_SUMS or other is NO_SUMS:
        return other if one is NO_SUMS else one
    return Sums(
        one.total + other.total,
        one.count + other.count,
        one.unsaturated_total + other.unsaturated_total,
        one.unsaturated_count + other.unsaturated_count,
        max(one.saturated_max, other.saturated_max),
    )


def sums_leaving_out(own: Sums, heard: Mapping[str, Sums]) -> dict[str, Sums]:
    """For each neighbour, this bus's sums plus those of all the other neighbours."""
    told = {}
    running = own
    for name, sums in heard.items():
        told[name] = running
        running = add_sums(running, sums)
    running = NO_SUMS
    for name in reversed(told):
        told[name] = add_sums(told[name], running)
        running = add_sums(running, heard[name])
    return told
