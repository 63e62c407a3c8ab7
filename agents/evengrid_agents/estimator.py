"""The maximum-downstream-flow estimator. Every law runs it, since operators see its estimate."""

import math
from collections.abc import Mapping

from evengrid_broker.protocol.messages import Link

ZERO_FLOW = 1e-7
"""As a share of capacity. A smaller flow has no direction, so nothing lies downstream of it."""
ARRIVED = 1e-6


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

    def aim(self, loadings: Mapping[str, float], heard: Mapping[str, Link]) -> None:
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
