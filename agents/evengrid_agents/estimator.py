"""The paper's estimates: this bus's maximum downstream flow, and sums of it over the suppliers."""

import math
from collections.abc import Mapping

from evengrid_broker.protocol.messages import Link, Sums

ZERO_FLOW = 1e-7
"""A flow below this share of the capacity has no direction, so nothing lies downstream of it."""
ARRIVED = 1e-6
NO_SUMS = Sums()


class Estimator:
    """Estimates phi, the highest loading of a controllable line downstream of this bus (equation 4.1)."""

    def __init__(self, k_phi: float, now_s: float) -> None:
        self.phi = self.target = 0.0
        self.via: str | None = None
        """The neighbour on whose side the line lies that sets the target."""
        self._k_phi = k_phi
        self._time_s = now_s

    def advance(self, now_s: float) -> None:
        """Solve equation 5.5, d(phi)/dt = -k (phi - target). It is exact, since the target is constant."""
        if self.phi != self.target:
            gap = (self.phi - self.target) * math.exp(-self._k_phi * (now_s - self._time_s))
            self.phi = self.target + gap if abs(gap) > ARRIVED else self.target
        self._time_s = now_s

    def set_target(self, loadings: Mapping[str, float], heard: Mapping[str, Link]) -> None:
        """Set the target to the maximum of equation 5.1. `loadings` are positive away from this bus."""
        target = 0.0
        self.via = None
        for name, link in heard.items():
            if link.beta and loadings[name] > ZERO_FLOW:
                downstream = max(loadings[name], link.phi)
                if downstream > target:
                    target = downstream
                    self.via = name
        self.target = target


class NeighbourSums:
    """The sums of the neighbours that have suppliers on their side. Most steps bring no new ones."""

    def __init__(self) -> None:
        self.total = NO_SUMS
        self.missing: list[str] = []
        """The neighbours whose sums are expected and have not come yet."""
        self._heard: Mapping[str, Link] = {}
        self._is_relay = False
        self._by_neighbour: dict[str, Sums] = {}
        self._own: Sums | None = None
        """This bus's own sums as they went into `_outgoing`, or None if that is out of date."""
        self._outgoing: dict[str, Sums] = {}

    def take(self, heard: Mapping[str, Link], *, is_relay: bool) -> None:
        """Add up the neighbours' sums.

        Sums cross only controllable lines, and `is_relay` says that this bus has one. A bus on a branch
        without suppliers gets none, so it must not wait for any.
        """
        if heard == self._heard and is_relay == self._is_relay:
            return
        self._is_relay = is_relay
        self.total = NO_SUMS
        self.missing = []
        self._heard = heard
        self._by_neighbour = {}
        self._own = None
        for name, link in heard.items():
            if not link.beta:
                continue
            self._by_neighbour[name] = link.sums or NO_SUMS
            if link.sums:
                self.total = _add(self.total, link.sums)
            elif is_relay:
                self.missing.append(name)

    def leaving_each_out(self, own: Sums) -> dict[str, Sums]:
        """For each neighbour with a supplier, this bus's sums plus those of all the other neighbours."""
        if own == self._own:
            return self._outgoing
        self._own = own
        heard = self._by_neighbour
        outgoing = self._outgoing = {}
        before = own
        for name, sums in heard.items():
            outgoing[name] = before
            before = _add(before, sums)
        after = NO_SUMS
        for name in reversed(outgoing):
            outgoing[name] = _add(outgoing[name], after)
            after = _add(after, heard[name])
        return outgoing


def own_sums(phi: float, *, saturated: bool) -> Sums:
    if saturated:
        return Sums(total=phi, count=1, saturated_max=phi)
    return Sums(total=phi, count=1, unsaturated_total=phi, unsaturated_count=1)


def _add(one: Sums, other: Sums) -> Sums:
    if one is NO_SUMS:
        return other
    if other is NO_SUMS:
        return one
    return Sums(
        total=one.total + other.total,
        count=one.count + other.count,
        unsaturated_total=one.unsaturated_total + other.unsaturated_total,
        unsaturated_count=one.unsaturated_count + other.unsaturated_count,
        saturated_max=max(one.saturated_max, other.saturated_max),
    )
