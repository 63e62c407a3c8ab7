"""An emulated charger's socket and its car: status, transaction, meter, and the current that is drawn."""

import math
from collections.abc import Set

from evengrid_gateway.emulator.profile_stack import TOP_LEVEL, ProfileStack
from evengrid_gateway.entries import OcppEntry
from evengrid_gateway.ocpp.link import Payload
from evengrid_gateway.ocpp.meter_values import CURRENT, ENERGY, POWER, VOLTAGE
from evengrid_grid.state import DeviceSetPoint
from evengrid_plant.devices.charger import SimulatedCharger

PAUSES_BEFORE_GIVING_UP = 5
FUSSY_CAR_A = 8.0
UNNUMBERED = -1
"""The id of a transaction that no central system has yet answered."""


class EmulatedConnector:
    def __init__(self, entry: OcppEntry, device: SimulatedCharger, quirks: Set[str]) -> None:
        self.number = entry.connector
        self.quirks = quirks
        self.stack = ProfileStack(quirks, kw_per_a=device.part.rating.kw_per_a)
        self.transaction_id: int | None = None
        self.is_authorised = False
        self.status = "Available"
        self.sampled_s = -math.inf
        self._is_rotated = entry.rotated
        self._device = device
        self._began_utc_s = 0.0
        self._offered_a = 0.0
        self._earlier_kwh = 1000.0
        self._session_kwh = 0.0
        if "leftover" in quirks:
            period = {"startPeriod": 0, "limit": device.part.max_a}
            schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": [period]}
            kinds = {"chargingProfilePurpose": "TxDefaultProfile", "chargingProfileKind": "Relative"}
            self.stack.take(
                {"chargingProfileId": 7, "stackLevel": TOP_LEVEL, "chargingSchedule": schedule, **kinds}
            )

    @property
    def register_wh(self) -> int:
        return round(1000 * (self._earlier_kwh + self._session_kwh))

    @property
    def must_stop(self) -> bool:
        """Whether the transaction's car has left, or another has taken its place."""
        car = self._device.present
        return self.transaction_id is not None and not (car and car.delivered_kwh >= self._session_kwh)

    @property
    def may_start(self) -> bool:
        is_allowed = self.is_authorised or "needs-start" not in self.quirks
        return self.transaction_id is None and self._device.present is not None and is_allowed

    def start(self, utc_s: float) -> None:
        self.transaction_id = UNNUMBERED
        self._began_utc_s = utc_s

    def stop(self) -> None:
        self.transaction_id = None
        self.is_authorised = False
        self._earlier_kwh += self._session_kwh
        self._session_kwh = 0.0
        self.stack.clear({"chargingProfilePurpose": "TxProfile"})

    def follow(self, utc_s: float) -> None:
        """Works out what it offers and its status, at this time of its own clock."""
        car = self._device.present
        self._offered_a = 0.0
        if not car or self.transaction_id is None:
            self.status = "Preparing" if car else "Available"
            return
        self._session_kwh = car.delivered_kwh
        limit_a = self.stack.limit_a(utc_s, began_utc_s=self._began_utc_s)
        offered_a = self._device.part.rating.offered_a(math.inf if "no-effect" in self.quirks else limit_a)
        is_refusing = "gives-up" in self.quirks and car.pauses >= PAUSES_BEFORE_GIVING_UP
        is_refusing |= "needs-8-a" in self.quirks and offered_a < FUSSY_CAR_A
        self._offered_a = 0.0 if is_refusing else offered_a
        is_drawing = bool(self._offered_a and car.wanted_kw)
        self.status = "Charging" if is_drawing else "SuspendedEV" if offered_a else "SuspendedEVSE"

    @property
    def setpoints(self) -> dict[str, DeviceSetPoint]:
        return {self._device.part.id: DeviceSetPoint(current_a=self._offered_a)}

    def sampled_values(self, measurands: Set[str]) -> list[Payload]:
        """The plant's cars hold their power, so a current is that at the nominal voltage."""
        device = self._device
        kw_per_a = device.part.rating.kw_per_a
        p_kw = 0.0 - device.delivered.p_kw
        kilo = "k" if "kilo-units" in self.quirks else ""
        per_kilo = 1 if kilo else 1000
        rows: list[Payload] = [
            {"measurand": ENERGY, "unit": f"{kilo}Wh", "value": self.register_wh * per_kilo / 1000},
            {"measurand": POWER, "unit": f"{kilo}W", "value": p_kw * per_kilo},
        ]
        for n, phase in enumerate(device.part.terminals):
            name = phase if self._is_rotated else f"L{n + 1}"
            current_a = p_kw / len(device.phases) / kw_per_a if phase in device.phases else 0.0
            rows.append({"measurand": CURRENT, "unit": "A", "phase": name, "value": current_a})
            rows.append({"measurand": VOLTAGE, "unit": "V", "phase": f"{name}-N", "value": 1000 * kw_per_a})
        given = measurands - {CURRENT} if "totals-only" in self.quirks else measurands
        return [each | {"value": f"{each['value']:.3f}"} for each in rows if each["measurand"] in given]
