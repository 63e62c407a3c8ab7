"""The central system without I/O: what each charge point has said, and the replies to its calls."""

import math
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass

from evengrid_gateway.ocpp.link import OcppLink, Payload, timestamp_of, utc_s_of
from evengrid_gateway.ocpp.meter_values import LARGEST_PLAUSIBLE, NO_DRAW, MeterSample, sample_of
from evengrid_grid.errors import printable, suggestion

HEARTBEAT_S = 60
DRAWING = "Charging"
IN_SESSION = (DRAWING, "SuspendedEVSE", "SuspendedEV")
_WITHOUT_SESSION = ("Available", "Finishing", "Reserved")
ID_EPOCH_S = 1_700_000_000
"""A transaction's id is its start in seconds from this time, so a gateway that restarts knows its age."""
LONGEST_SESSION_S = 7 * 86400
NEWER_COUNTS_FOR_S = 30.0
"""For this long after a sample, an older one is a late replay. Later, the charger's clock was set back."""
LARGEST_RISE_KWH = 100.0
"""A register that jumps by more has changed its zero, as between a session's and its lifetime's count."""
MOST_STRANGERS = 10
REDIAL_WITHIN_S = 90
_ACCEPTED = {"idTagInfo": {"status": "Accepted"}}


@dataclass
class Transaction:
    began_s: float
    id: int | None = None
    """None until a message names it, if it began before the gateway did."""
    register_kwh: float | None = None
    delivered_kwh: float = 0.0


@dataclass
class ConnectorState:
    """One socket of a charge point. Its times are on the gateway's clock."""

    status: str | None = None
    error_code: str = "NoError"
    changed_s: float = -math.inf
    """The last time that its status changed."""
    transaction: Transaction | None = None
    sample: MeterSample | None = None
    sampled_s: float = -math.inf
    stamped_utc_s: float = -math.inf
    """The time that the charger has put on the sample."""
    reports: int = 0
    """The number of its status messages and samples so far."""

    def take_status(self, now_s: float, status: str) -> None:
        self.reports += 1
        if status != self.status:
            self.changed_s = now_s
            if status != DRAWING:
                self.sample = NO_DRAW
            if self.sample is NO_DRAW:  # a car that starts counts as that until its first sample is due
                self.sampled_s = now_s
        self.status = status
        if status in _WITHOUT_SESSION:
            self.transaction = None
        elif status in IN_SESSION:
            self.transaction = self.transaction or Transaction(began_s=now_s)


class ChargePointState:
    """One charge point, which outlasts its connections."""

    def __init__(self, clock: Callable[[], float], utc: Callable[[], float]) -> None:
        self.clock = clock
        self.utc = utc
        self.link: OcppLink | None = None
        self.why_absent = "it has not dialled in"
        self.connections = 0
        """Grows with each connection and each restart, after which it may have lost its profiles."""
        self.heard_s = -math.inf
        self.make = ""
        self.connectors: dict[int, ConnectorState] = {}
        """The connectors that the site's file names. What it says of others is answered and left aside."""
        self.expects_boot = False
        """A BootNotification has been asked for, so the next one is no restart."""
        self.on_session: Callable[[], None] = lambda: None
        """Called when a transaction starts, since its car has the fallback current until it gets a limit."""
        self._last_id = 0

    def connect(self, link: OcppLink) -> None:
        self.link = link
        self.connections += 1
        self.heard_s = self.clock()

    def disconnect(self, link: OcppLink, why: str) -> None:
        """Does nothing if the charger has already replaced this link."""
        if self.link is link:
            self.link = None
            self.why_absent = why

    @property
    def handlers(self) -> dict[str, Callable[[Payload], Payload]]:
        """Every card is accepted, since the gateway limits currents and keeps no accounts."""
        return {
            "BootNotification": self._on_boot,
            "Heartbeat": lambda _: {"currentTime": timestamp_of(self.utc())},
            "StatusNotification": self._on_status,
            "Authorize": lambda _: _ACCEPTED,
            "StartTransaction": self._on_start,
            "StopTransaction": self._on_stop,
            "MeterValues": self._on_meter_values,
            "DataTransfer": lambda _: {"status": "UnknownVendorId"},
            "DiagnosticsStatusNotification": lambda _: {},
            "FirmwareStatusNotification": lambda _: {},
            "SecurityEventNotification": lambda _: {},
        }

    def _on_boot(self, payload: Payload) -> Payload:
        self.make = printable(f"{payload['chargePointVendor'][:20]} {payload['chargePointModel'][:20]}")
        self.connections += not self.expects_boot
        self.expects_boot = False
        return {"status": "Accepted", "currentTime": timestamp_of(self.utc()), "interval": HEARTBEAT_S}

    def _on_status(self, payload: Payload) -> Payload:
        self.heard_s = now_s = self.clock()
        if connector := self.connectors.get(payload["connectorId"]):
            connector.take_status(now_s, payload["status"])
            connector.error_code = payload["errorCode"]
        return {}

    def _on_start(self, payload: Payload) -> Payload:
        self._last_id = max(int(self.utc()) - ID_EPOCH_S, self._last_id + 1)
        if connector := self.connectors.get(payload["connectorId"]):
            first_wh = payload["meterStart"]
            kwh = first_wh / 1000 if 0 <= first_wh < 1000 * LARGEST_PLAUSIBLE else None
            connector.transaction = Transaction(began_s=self.clock(), id=self._last_id, register_kwh=kwh)
            connector.changed_s = self.clock()
            self.on_session()
        return {"transactionId": self._last_id, **_ACCEPTED}

    def _on_stop(self, payload: Payload) -> Payload:
        for connector in self.connectors.values():
            if connector.transaction and connector.transaction.id == payload["transactionId"]:
                connector.transaction = None
                connector.sample = NO_DRAW
        return _ACCEPTED

    def _on_meter_values(self, payload: Payload) -> Payload:
        self.heard_s = now_s = self.clock()
        connector = self.connectors.get(payload["connectorId"])
        if not connector:
            return {}
        for values in payload["meterValue"]:
            stamped_utc_s = utc_s_of(values["timestamp"]) or self.utc()
            if stamped_utc_s < connector.stamped_utc_s and now_s < connector.sampled_s + NEWER_COUNTS_FOR_S:
                continue
            sample = sample_of(values["sampledValue"])
            self._follow_transaction(connector, payload.get("transactionId"), sample.energy_kwh)
            if sample.tells_the_draw:
                connector.reports += 1
                connector.sample = sample
                connector.sampled_s = now_s
                connector.stamped_utc_s = stamped_utc_s
        return {}

    def _follow_transaction(self, connector: ConnectorState, number: int | None, kwh: float | None) -> None:
        if connector.status in (None, *IN_SESSION) and number is not None:
            connector.transaction = connector.transaction or Transaction(began_s=self.clock())
        transaction = connector.transaction
        if not transaction:
            return
        # A transaction that began without a central system has the id -1.
        if number is not None and 0 <= number < 2**31 and number != transaction.id:
            age_s = self.utc() - ID_EPOCH_S - number
            began_s = self.clock() - age_s * (0 <= age_s < LONGEST_SESSION_S)
            transaction = connector.transaction = Transaction(began_s=began_s, id=number)
        if kwh is not None:
            rise_kwh = 0.0 if transaction.register_kwh is None else kwh - transaction.register_kwh
            transaction.delivered_kwh += rise_kwh * (0 < rise_kwh < LARGEST_RISE_KWH)
            transaction.register_kwh = kwh


class CentralSystem:
    def __init__(self, ids: Iterable[str], *, clock: Callable[[], float], utc: Callable[[], float]) -> None:
        """`utc` gives the seconds since 1970, by which chargers set their clocks."""
        self.charge_points = {name: ChargePointState(clock, utc) for name in ids}
        self.strangers: dict[str, str] = {}
        """The first few unknown ids that have dialled in, each with a phrase on its refusal."""

    async def until_dialled_in(self, sleep: Callable[[float], Awaitable[None]]) -> None:
        """Waits for all the chargers, but for no longer than they usually take to redial."""
        for _ in range(2 * REDIAL_WITHIN_S):
            if all(each.link for each in self.charge_points.values()):
                return
            await sleep(0.5)

    def note_stranger(self, name: str) -> None:
        name = repr(name[:48])
        if len(self.strangers) < MOST_STRANGERS and name not in self.strangers:
            hint = suggestion(name[1:-1], self.charge_points)
            self.strangers[name] = f"is refused, as no charger of the site's file has that OCPP id{hint}"
