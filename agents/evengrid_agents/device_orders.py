"""The set-points that a law gives a site's devices one by one, sent until the meter shows them taken."""

import math
from collections.abc import Mapping

from evengrid_agents.config import AgentConfig
from evengrid_agents.outbox import NEVER
from evengrid_broker.protocol.messages import FallbackOrder
from evengrid_grid.state import DeviceReading, DeviceSetPoint

Orders = dict[str, DeviceSetPoint]
_FREE = DeviceSetPoint()
REFRESHES = 4
"""Within the time after which the devices would go to their fallback."""


class DeviceOrders:
    def __init__(self, config: AgentConfig, *, fails_safe: bool) -> None:
        self.fallback = _fallback_of(config) if fails_safe else None
        self.stuck = False
        """Set-points have gone out for a time-out, and the meter has shown none of them."""
        self.wake_s = math.inf
        self._config = config
        self._standing: Orders = {}
        """By the meter."""
        self._sent: Orders | None = None
        self._sent_s = NEVER
        self._ignored_s = 0.0
        self._read_s = 0.0

    def release(self) -> None:
        self._sent = None
        self._ignored_s = 0.0

    def read(self, now_s: float, devices: Mapping[str, DeviceReading]) -> None:
        standing = _without_free({name: each.asked for name, each in devices.items()})
        # A gap in the readings is no evidence: the set-points were probably lost with them.
        elapsed_s = min(now_s - self._read_s, self._config.heartbeat_s)
        if self._sent is None or standing == self._sent or standing != self._standing:
            self._ignored_s = 0.0
        else:
            self._ignored_s += elapsed_s
        self.stuck = self._ignored_s >= self._config.timeout_s - 1e-6
        self._standing = standing
        self._read_s = now_s

    def due(self, now_s: float, wanted: Mapping[str, DeviceSetPoint]) -> Orders | None:
        """What to send now, if anything. Sets `wake_s`."""
        orders = _without_free(wanted)
        self.wake_s = math.inf
        if orders != self._standing or self._sent not in (None, orders):
            is_news = orders != self._sent
            due_s = self._sent_s + (self._config.interval_s if is_news else self._config.patience_s)
        elif self.fallback and (orders or self.fallback.limits_kw):
            due_s = self._sent_s + self.fallback.after_s / REFRESHES
        else:
            return None
        if now_s < due_s - 1e-9:
            self.wake_s = due_s
            return None
        self._sent = orders
        self._sent_s = now_s
        self.wake_s = now_s + self._config.patience_s
        return orders


def _fallback_of(config: AgentConfig) -> FallbackOrder | None:
    site = config.site
    if not site:
        return None
    limits_kw = {
        name: each.fallback_kw for name, each in site.devices.items() if each.fallback_kw is not None
    }
    return FallbackOrder(after_s=site.fallback_after_s, limits_kw=limits_kw)


def _without_free(orders: Mapping[str, DeviceSetPoint]) -> Orders:
    return {name: each for name, each in orders.items() if each != _FREE}
