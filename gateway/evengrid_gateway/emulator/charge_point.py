"""An emulated OCPP charge point without I/O: what it answers, and what it has to say."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from evengrid_gateway.emulator.connector import UNNUMBERED, EmulatedConnector
from evengrid_gateway.emulator.profile_stack import STATION, TOP_LEVEL
from evengrid_gateway.ocpp.link import OcppLink, Payload, timestamp_of, utc_s_of
from evengrid_gateway.ocpp.meter_values import ENERGY, MEASURANDS
from evengrid_gateway.readings import RequestRefused

CALL_WITHIN_S = 30.0
WRONG_CLOCK_S = -600.0
MOST_QUEUED = 1000
_CARD = {"idTag": "emulated"}


class EmulatedChargePoint:
    """It starts with no profile, and sends a sample once a minute."""

    def __init__(self, quirks: set[str], *, utc_s: float) -> None:
        """`utc_s` is the time of day at the emulator's time 0."""
        self.names: list[str] = []
        self.quirks = quirks
        self.is_plugged = True
        self.must_redial = False
        self.writes = 0
        self.connectors: dict[int, EmulatedConnector] = {}
        self.on_news: Callable[[], None] = lambda: None
        """Called when it has something to send."""
        self._epoch_utc_s = utc_s
        self._now_s = 0.0
        self._is_online = False
        self._has_booted = False
        self._heartbeat_s = math.inf
        self._told: dict[int, str] = {}
        self._outbox: deque[tuple[str, Payload]] = deque(maxlen=MOST_QUEUED)
        measurands = ENERGY if "energy-only" in quirks else ",".join(MEASURANDS)
        self._settings = {"MeterValueSampleInterval": "60", "MeterValuesSampledData": measurands}

    @property
    def _utc_s(self) -> float:
        return self._epoch_utc_s + self._now_s + WRONG_CLOCK_S * ("wrong-clock" in self.quirks)

    def go_online(self) -> None:
        """Only its first connection begins with a BootNotification."""
        self._is_online = True
        if not self._has_booted:
            self._outbox.appendleft(("BootNotification", self._boot()))

    def go_offline(self) -> None:
        self._is_online = False
        for connector in self.connectors.values() if "drops-offline" in self.quirks else ():
            connector.stack.clear({})

    def _say(self, action: str, payload: Payload) -> None:
        self._outbox.append((action, payload))
        self.on_news()

    def run_timers(self, now_s: float) -> None:
        self._now_s = now_s
        stamp = {"timestamp": timestamp_of(self._utc_s)}
        for number, connector in self.connectors.items():
            if connector.must_stop:
                meter = {"meterStop": connector.register_wh, "transactionId": connector.transaction_id}
                self._say("StopTransaction", meter | stamp)
                connector.stop()
            if connector.may_start:
                connector.start(self._utc_s)
                meter = {"connectorId": number, "meterStart": connector.register_wh}
                self._say("StartTransaction", meter | stamp | _CARD)
            connector.follow(self._utc_s)
            if self._is_online and self._told.get(number) != connector.status:
                self._say_status(connector)
            is_due = now_s >= connector.sampled_s + int(self._settings["MeterValueSampleInterval"])
            if self._is_online and is_due and connector.transaction_id is not None:
                self._say_sample(connector)
        if self._is_online and now_s >= self._heartbeat_s:
            self._heartbeat_s = now_s + 60
            self._say("Heartbeat", {})

    def _boot(self) -> Payload:
        make = next(
            (each.removeprefix("make:") for each in self.quirks if each.startswith("make:")), "evengrid"
        )
        return {"chargePointVendor": make[:20], "chargePointModel": "emulated charger"}

    def _say_status(self, connector: EmulatedConnector) -> None:
        self._told[connector.number] = connector.status
        status = {"connectorId": connector.number, "status": connector.status, "errorCode": "NoError"}
        self._say("StatusNotification", status)

    def _say_sample(self, connector: EmulatedConnector) -> None:
        connector.sampled_s = self._now_s
        values = connector.sampled_values(set(self._settings["MeterValuesSampledData"].split(",")))
        sample = {"timestamp": timestamp_of(self._utc_s), "sampledValue": values}
        self._say("MeterValues", {"connectorId": connector.number, "meterValue": [sample]})

    async def flush(self, link: OcppLink) -> None:
        """Sends all that it has to say. Raises `DeviceError` if the connection fails, and keeps the rest."""
        while self._outbox:
            action, payload = self._outbox[0]
            connector = self.connectors.get(payload.get("connectorId", 0))
            if action == "MeterValues" and connector and connector.transaction_id is not None:
                payload = payload | {"transactionId": connector.transaction_id}
            reply: Payload = {}
            with suppress(RequestRefused):
                reply = await link.call(action, payload, timeout_s=CALL_WITHIN_S)
            self._outbox.popleft()
            if action == "StartTransaction" and connector and connector.transaction_id is not None:
                connector.transaction_id = reply.get("transactionId", UNNUMBERED)
            if action == "BootNotification":
                self._has_booted = True
                self._heartbeat_s = self._now_s + 60
            # The central system's time has whole seconds, so only a larger error is mended.
            if (utc_s := utc_s_of(reply.get("currentTime", ""))) and abs(utc_s - self._utc_s) > 5:
                self._epoch_utc_s = utc_s - self._now_s

    @property
    def handlers(self) -> dict[str, Callable[[Payload], Payload]]:
        return {
            "GetConfiguration": self._on_get_configuration,
            "ChangeConfiguration": self._on_change_configuration,
            "TriggerMessage": self._on_trigger,
            "SetChargingProfile": self._on_set_profile,
            "ClearChargingProfile": self._on_clear_profile,
            "RemoteStartTransaction": self._on_remote_start,
        }

    def _on_get_configuration(self, _: Payload) -> Payload:
        settings = self._settings | {
            "SupportedFeatureProfiles": "Core,SmartCharging,RemoteTrigger",
            "NumberOfConnectors": str(len(self.connectors)),
            "ChargeProfileMaxStackLevel": str(TOP_LEVEL),
        }
        rows = [
            {"key": key, "readonly": key not in self._settings, "value": v} for key, v in settings.items()
        ]
        return {"configurationKey": rows}

    def _on_change_configuration(self, payload: Payload) -> Payload:
        self.writes += 1
        key = payload["key"]
        if key not in self._settings or (key.endswith("Interval") and not payload["value"].isdecimal()):
            return {"status": "Rejected"}
        self._settings[key] = payload["value"]
        return {"status": "Accepted"}

    def _addressed(self, payload: Payload) -> list[EmulatedConnector]:
        return [
            each for each in self.connectors.values() if payload.get("connectorId", 0) in (0, each.number)
        ]

    def _on_trigger(self, payload: Payload) -> Payload:
        message = payload["requestedMessage"]
        if "no-trigger" in self.quirks:
            return {"status": "NotImplemented"}
        if message in ("StatusNotification", "MeterValues"):
            for connector in self._addressed(payload):
                (self._say_sample if message == "MeterValues" else self._say_status)(connector)
        elif message in ("BootNotification", "Heartbeat"):
            self._say(message, self._boot() if message == "BootNotification" else {})
        else:
            return {"status": "NotImplemented"}
        return {"status": "Accepted"}

    def _on_set_profile(self, payload: Payload) -> Payload:
        self.writes += 1
        profile = payload["csChargingProfiles"]
        connectors = self._addressed(payload)
        if profile["chargingProfilePurpose"] == "TxProfile":
            running = [each for each in connectors if each.transaction_id is not None]
            connectors = [e for e in running if profile.get("transactionId") in (None, e.transaction_id)]
        elif profile["chargingProfilePurpose"] == STATION and payload["connectorId"]:
            connectors = []
        taken = [each.stack.take(profile) for each in connectors]
        return {"status": "Accepted" if any(taken) else "Rejected"}

    def _on_clear_profile(self, payload: Payload) -> Payload:
        self.writes += 1
        cleared = [each.stack.clear(payload) for each in self._addressed(payload)]
        return {"status": "Accepted" if any(cleared) else "Unknown"}

    def _on_remote_start(self, payload: Payload) -> Payload:
        for connector in self._addressed(payload):
            connector.is_authorised = True
        return {"status": "Accepted"}
