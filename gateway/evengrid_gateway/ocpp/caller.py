"""The calls that one connector's driver makes, and the bound on those that write."""

from collections.abc import Callable

from evengrid_gateway.ocpp.central import ChargePointState
from evengrid_gateway.ocpp.link import OcppLink, Payload
from evengrid_gateway.readings import NotConnected, RequestRefused

DAY_S = 86400
RESERVED_WRITES = 4
"""These are kept for leaving the charger at its fallback."""
LEAST_BURST = 15
REPORT_WITHIN_S = 0.3
"""The wait for a message that was asked for. One that comes later counts at the next poll."""


class WriteBudget:
    """A token bucket, as a charger may keep each write in flash. No 24 hours hold more than `per_day`."""

    def __init__(self, per_day: int, clock: Callable[[], float]) -> None:
        self.per_day = per_day
        self.written = 0
        self._clock = clock
        self._owed = 0.0
        self._counted_s = clock()
        self._is_spent = False

    @property
    def _burst(self) -> float:
        return max(self.per_day / 6, LEAST_BURST)

    def _left(self) -> float:
        now_s = self._clock()
        repaid = (self.per_day - self._burst) * (now_s - self._counted_s) / DAY_S
        self._owed = max(self._owed - repaid, 0.0)
        self._counted_s = now_s
        return self._burst - self._owed

    @property
    def is_low(self) -> bool:
        return self._left() < self._burst / 2

    @property
    def is_spent(self) -> bool:
        """Whether only the reserve is left. That lasts until a quarter of the rest has come back."""
        above_reserve = self._left() - RESERVED_WRITES
        self._is_spent = above_reserve < ((self._burst - RESERVED_WRITES) / 4 if self._is_spent else 1)
        return self._is_spent

    def spend(self) -> None:
        """Counts a write that is about to be sent. Raises `RequestRefused` if there is none left."""
        if self._left() < 1:
            raise RequestRefused(f"not sent, as its {self.per_day} writes a day are spent")
        self._owed += 1
        self.written += 1


class ChargerCaller:
    """Each coroutine raises `DeviceError` if the charger is not connected, or does not answer."""

    def __init__(self, charge_point: ChargePointState, budget: WriteBudget, *, timeout_s: float) -> None:
        self.clock = charge_point.clock
        self.utc = charge_point.utc
        self.budget = budget
        self._charge_point = charge_point
        self._timeout_s = timeout_s

    def connected_link(self) -> OcppLink:
        if not self._charge_point.link:
            raise NotConnected(self._charge_point.why_absent)
        return self._charge_point.link

    async def ask(self, action: str, payload: Payload) -> Payload:
        """Returns the reply, which is empty if it was an error."""
        try:
            reply = await self.connected_link().call(action, payload, timeout_s=self._timeout_s)
        except RequestRefused:
            reply = {}
        self._charge_point.heard_s = self.clock()
        return reply

    async def trigger(self, message: str, connector: int | None, has_come: Callable[[], bool]) -> bool:
        """Asks for a message, and briefly waits for it. Returns whether the charger has agreed to send it."""
        where = {} if connector is None else {"connectorId": connector}
        reply = await self.ask("TriggerMessage", {"requestedMessage": message, **where})
        if is_accepted := reply.get("status") == "Accepted":
            await self.connected_link().until(has_come, timeout_s=REPORT_WITHIN_S)
        return is_accepted

    async def write(self, action: str, payload: Payload) -> str | None:
        """Returns the reply's status, or None if it was an error."""
        self.connected_link()
        self.budget.spend()
        return (await self.ask(action, payload)).get("status")
