"""Keeps a connector's status and measurements fresh, and turns them into a reading."""

import math

from evengrid_gateway.entries import OcppEntry
from evengrid_gateway.ocpp.caller import ChargerCaller
from evengrid_gateway.ocpp.central import DRAWING, ChargePointState, ConnectorState
from evengrid_gateway.ocpp.meter_values import CURRENT, NO_DRAW, MeterSample
from evengrid_gateway.readings import DeviceError, RawReading, TransactionReading
from evengrid_grid.phases import PHASES, PhaseName

SILENT_FOR_S = 30.0
"""After this long without a message it is asked for its status, since a dead connection may look open."""
STALE_AFTER_SAMPLES = 2.5
MOST_SKEW_S = 60.0
PLAUSIBLE_PU = (0.7, 1.3)


class ConnectorSampler:
    def __init__(
        self,
        entry: OcppEntry,
        charge_point: ChargePointState,
        caller: ChargerCaller,
        *,
        terminals: tuple[PhaseName, ...],
        volts: float,
        settling_s: float,
        poll_s: float,
    ) -> None:
        """`terminals` has the grid's phase at each of the charger's, and `volts` is nominal, to neutral."""
        self.connector = charge_point.connectors.setdefault(entry.connector, ConnectorState())
        self.every_s = float(entry.meter_every_s)
        """The time between the samples that it sends unasked."""
        self.skew_s = 0.0
        """How far its clock is ahead, if that is by more than `MOST_SKEW_S`."""
        self.takes_triggers = True
        self._began_s = caller.clock()
        self._asked_s = -math.inf
        self._entry = entry
        self._charge_point = charge_point
        self._caller = caller
        self._terminals = terminals
        self._volts = volts
        self.settling_s = settling_s
        self._poll_s = poll_s

    async def ask_for(self, message: str) -> bool:
        reports = self.connector.reports
        return await self._caller.trigger(
            message, self._entry.connector, lambda: self.connector.reports > reports
        )

    def _settles_s(self, limited_s: float | None) -> float:
        """The time by which the car has followed the last change of its status or its limit."""
        return self.settling_s + max(self.connector.changed_s, self._began_s, limited_s or self._began_s)

    @property
    def _may_draw(self) -> bool:
        return self.connector.status in (DRAWING, None)

    async def refresh(self, now_s: float, *, limited_s: float | None) -> None:
        """Asks for a sample at each poll while a car follows a change, and else when one is overdue."""
        connector = self.connector
        if now_s > self._charge_point.heard_s + SILENT_FOR_S:
            await self.ask_for("StatusNotification")
        tried_s = max(connector.sampled_s, self._asked_s)
        is_due = self._may_draw and now_s > tried_s + self.every_s + self._poll_s
        is_due |= (self._may_draw or bool(connector.transaction)) and tried_s < self._settles_s(limited_s)
        if is_due and self.takes_triggers:
            self._asked_s = now_s
            self.takes_triggers = await self.ask_for("MeterValues")
            if connector.sampled_s >= now_s and connector.sample is not NO_DRAW:
                skew_s = connector.stamped_utc_s - self._caller.utc()
                self.skew_s = skew_s if abs(skew_s) > MOST_SKEW_S + self.every_s else 0.0

    def reading(self, now_s: float, *, limited_s: float | None) -> RawReading:
        """Raises `DeviceError` if a car may be drawing, and there is no fresh sample."""
        connector = self.connector
        age_s = now_s - connector.sampled_s
        sample = connector.sample if age_s <= STALE_AFTER_SAMPLES * self.every_s else None
        if not sample and self._may_draw:
            since = "" if age_s == math.inf else f" for {STALE_AFTER_SAMPLES * self.every_s:g} s"
            advice = f"; its MeterValuesSampledData needs {CURRENT}" if age_s == math.inf else ""
            what = "a current nor a power" if connector.status else "its status nor a current"
            raise DeviceError(f"it has sent neither {what}{since}{advice}")
        sample = sample or NO_DRAW
        currents_a = self._currents_a(sample)
        p_kw = sample.p_kw if sample.p_kw is not None else self._power_kw(sample, currents_a)
        transaction = None
        if running := connector.transaction:
            transaction = TransactionReading(
                began_s=running.began_s,
                delivered_kwh=running.delivered_kwh,
                is_car_idle=connector.status == "SuspendedEV",
            )
        is_behind = connector.sampled_s < self._settles_s(limited_s) and age_s > 2 * self._poll_s
        return RawReading(
            p_kw=p_kw,
            currents_a=currents_a,
            fault=f"it reports the fault {connector.error_code}" if connector.status == "Faulted" else None,
            lag_s=self.every_s,
            is_behind=self._may_draw and is_behind,
            transaction=transaction,
        )

    def _named_at(self, terminal: int) -> int:
        """The phase by which the charger calls one of its terminals."""
        return PHASES.index(self._terminals[terminal]) if self._entry.rotated else terminal

    def _currents_a(self, sample: MeterSample) -> tuple[float, ...]:
        """Returns the current at each terminal, or () if the sample does not tell them apart."""
        count = len(self._terminals)
        if count == 1 and (sample.currents_a or sample.unnamed_a is not None):
            return (max(sample.currents_a.values(), default=sample.unnamed_a or 0.0),)
        if not sample.currents_a:
            return ()
        return tuple(sample.currents_a.get(self._named_at(n), 0.0) for n in range(count))

    def _power_kw(self, sample: MeterSample, currents_a: tuple[float, ...]) -> float:
        if not currents_a:
            raise DeviceError("it sends a current without its phase, and no power")
        low_v, high_v = (self._volts * each for each in PLAUSIBLE_PU)
        volts = (sample.volts.get(self._named_at(n), 0.0) for n in range(len(currents_a)))
        pairs = zip(currents_a, volts, strict=True)
        return sum(amps * (each if low_v < each < high_v else self._volts) for amps, each in pairs) / 1000
