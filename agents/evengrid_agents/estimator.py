"""The maximum-downstream-flow estimator. Every law runs it, since operators see its estimate."""

import math
from collections.abc import Mapping

from evengrid_broker.protocol.messages import Link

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
            if link.beta and loadings[name] > ZERO_FLOW:
                target = max(target, loadings[name], link.phi)
        self.target = target
