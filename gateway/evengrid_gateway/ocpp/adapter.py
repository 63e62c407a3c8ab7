"""The gateway's protocol adapter for one connector of an OCPP charger.

Its control point is a ceiling in kW over all the charger's terminals, which stands for one current. The
base profile is its fallback value, and the lease's length its revert timer.
"""

import math
from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from evengrid_gateway.adapters import ProtocolAdapter
from evengrid_gateway.baseline import TRACKING_TOLERANCE
from evengrid_gateway.commands import step_a_of
from evengrid_gateway.control_points import ControlPoint, ControlPoints, PointWrite, WritablePoint
from evengrid_gateway.entries import WRITES_PER_DAY, OcppEntry
from evengrid_gateway.ocpp.caller import ChargerCaller, WriteBudget
from evengrid_gateway.ocpp.central import ChargePointState
from evengrid_gateway.ocpp.limiter import CurrentLimiter
from evengrid_gateway.ocpp.meter_values import CURRENT, ENERGY, MEASURANDS
from evengrid_gateway.ocpp.profiles import STATION_BASE, ProfileWriter
from evengrid_gateway.ocpp.sampler import ConnectorSampler
from evengrid_gateway.readings import DeviceError, NotConnected, RawReading
from evengrid_grid.devices.charger import Charger
from evengrid_grid.numeric import Span

EASEE_WRITES_PER_DAY = 25
"""Easee advises no more, as its chargers take 100,000 in their life (developer.easee.com)."""
FIRST_READING_WITHIN_S = 15.0
"""A charger that has just dialled in is left as it is for this long, unless it has given a reading."""
LONGEST_INTERVAL_S = 120
ID_TAG = "evengrid"
_KEYS = (
    "SupportedFeatureProfiles",
    "NumberOfConnectors",
    "ChargeProfileMaxStackLevel",
    "ChargingScheduleAllowedChargingRateUnit",
    "MeterValueSampleInterval",
    "MeterValuesSampledData",
)
_FULL_POWER = "each new session starts at FULL POWER"


class OcppAdapter(ProtocolAdapter):
    def __init__(
        self,
        entry: OcppEntry,
        charge_point: ChargePointState,
        part: Charger,
        *,
        settling_s: float,
        poll_s: float,
        writes: bool,
    ) -> None:
        """Without `writes`, reading it changes nothing in the charger, not even what it measures."""
        self._writes = writes
        terminals = part.terminals
        self._kw_per_a = part.rated_kw / part.max_a
        volts = 1000 * part.rating.kw_per_a
        self._entry = entry
        self._charge_point = charge_point
        self._part = part
        self._settling_s = settling_s
        self._step_a = step_a_of(part)
        self._budget = WriteBudget(entry.writes_per_day or WRITES_PER_DAY, charge_point.clock)
        self._caller = ChargerCaller(charge_point, self._budget, timeout_s=entry.timeout_s)
        self._sampler = ConnectorSampler(
            entry,
            charge_point,
            self._caller,
            terminals=terminals,
            volts=volts,
            settling_s=settling_s,
            poll_s=poll_s,
        )
        profiles = ProfileWriter(connector=entry.connector, top_level=1, phases=len(terminals), volts=volts)
        self._limiter = CurrentLimiter(self._caller, self._sampler.connector, profiles)
        self._settings: dict[str, str] = {}
        self._prepared_for = 0
        """The charge point's count of connections when it was last asked for its state."""
        self._left_alone_until_s = 0.0
        self._is_configured = False
        self._is_released = False
        self._lease_s = 0
        self._started_for_s: float | None = None

    @property
    def writes(self) -> int:
        return self._budget.written

    @property
    def _spares_its_flash(self) -> bool:
        return self.make.lower().startswith("easee") and not self._entry.writes_per_day

    def read_afresh(self) -> None:
        self._sampler.settling_s = math.inf

    async def _prepare(self) -> None:
        """Asks what a charger does not say by itself when it dials in again."""
        charge_point = self._charge_point
        caller = self._caller
        if self._prepared_for == charge_point.connections:
            return
        connections = charge_point.connections
        reply = await caller.ask("GetConfiguration", {"key": list(_KEYS)})
        self._settings = {each["key"]: each.get("value", "") for each in reply.get("configurationKey", [])}
        if charge_point.make:
            await caller.trigger("Heartbeat", None, lambda: True)  # its answer sets the charger's clock
        else:
            charge_point.expects_boot = True
            await caller.trigger("BootNotification", None, lambda: bool(charge_point.make))
        self._sampler.takes_triggers = True
        await self._sampler.ask_for("StatusNotification")
        if self._writes and not self._is_configured:
            await self._configure_metering()
        if self._sampler.connector.transaction:  # its id comes with a sample
            await self._sampler.ask_for("MeterValues")
        self._take_settings()
        self._limiter.forget()
        self._prepared_for = connections
        self._left_alone_until_s = caller.clock() + FIRST_READING_WITHIN_S

    def _whole(self, key: str) -> int | None:
        text = self._settings.get(key, "").strip()
        return int(text) if text.isascii() and text.isdigit() and len(text) < 9 else None

    def _take_settings(self) -> None:
        limiter = self._limiter
        top_level = self._whole("ChargeProfileMaxStackLevel")
        limiter.profiles = limiter.profiles._replace(top_level=1 if top_level is None else top_level)
        units = self._settings.get("ChargingScheduleAllowedChargingRateUnit", "").lower()
        limiter.units = ("W", "A") if "power" in units and "current" not in units else ("A", "W")
        connectors = self._whole("NumberOfConnectors") or len(self._charge_point.connectors)
        limiter.may_limit_station = connectors == 1
        every_s = self._whole("MeterValueSampleInterval") or self._entry.meter_every_s
        self._sampler.every_s = min(max(every_s, 2), LONGEST_INTERVAL_S)

    async def read(self, now_s: float) -> RawReading:
        self._caller.connected_link()
        await self._prepare()
        self.make = self._charge_point.make
        if self._spares_its_flash:
            self._budget.per_day = EASEE_WRITES_PER_DAY
        if self._writes and self._entry.autostart:
            await self._start_waiting_car()
        limited_s = self._limiter.changed_s
        await self._sampler.refresh(now_s, limited_s=limited_s)
        try:
            reading = self._sampler.reading(self._caller.clock(), limited_s=limited_s)
        except DeviceError:
            if now_s < self._left_alone_until_s:
                raise NotConnected("it has dialled in, and its first sample is still to come") from None
            raise
        self._left_alone_until_s = 0.0
        self._check_followed(reading)
        self.cautions = list(self._cautions(reading))
        if self._budget.is_spent and not reading.fault:
            spent = f"its {self._budget.per_day} writes a day are spent, so it stays at its fallback for now"
            return replace(reading, fault=spent)
        return reading

    def _check_followed(self, reading: RawReading) -> None:
        connector = self._sampler.connector
        changed_s = self._limiter.changed_s
        if (
            reading.transaction
            and changed_s is not None
            and connector.sampled_s > changed_s + self._settling_s
        ):
            self._limiter.judge(
                max(reading.currents_a, default=reading.p_kw / self._kw_per_a),
                is_withholding=connector.status == "SuspendedEVSE",
                tolerance_a=TRACKING_TOLERANCE * self._part.max_a,
            )

    def _cautions(self, reading: RawReading) -> Iterator[str]:
        if "SmartCharging" not in self._settings.get("SupportedFeatureProfiles", "SmartCharging"):
            yield "does not list SmartCharging, so it may take no limit, and none may outlast the gateway"
        if self._limiter.has_no_base:
            yield f"takes no base profile, so {_FULL_POWER}; give it its rating as fallback_kw"
        if self._limiter.base_form == STATION_BASE:
            yield "takes only a ChargePointMaxProfile, which may wear its flash and replace the installer's"
        if self._spares_its_flash:
            yield f"is an Easee, so to spare its flash it gets {EASEE_WRITES_PER_DAY} writes a day, no lease"
        if self.make.lower().startswith("go-e"):
            yield "is a go-e, some of which drop their limit with the network; pull its plug to try that"
        if self._sampler.skew_s:
            yield "has a clock that is over a minute off, so its limit may start late or outlast the gateway"
        if not reading.currents_a:
            yield "gives no current for each phase, so its cars are taken to use all its phases"

    async def read_control_points(self) -> ControlPoints:
        self._caller.connected_link()
        is_prepared = self._prepared_for == self._charge_point.connections
        if not is_prepared or self._caller.clock() < self._left_alone_until_s:
            raise NotConnected("it has only just dialled in")
        limiter = self._limiter
        has_base = not limiter.has_no_base
        lease = WritablePoint(name="lease", kind="uint32", readback=self._lease_s)
        ceiling = ControlPoint(
            action="ceiling",
            source="its charging profiles",
            capability=Span(low=0.0, high=self._part.size_kva),
            value=self._current_point("limit", limiter.limit_a),
            fallback=self._current_point("base profile", limiter.base_a) if has_base else None,
            timer=lease if has_base and not self._spares_its_flash else None,
            clearing=WritablePoint(name="profiles cleared", kind="uint16", readback=int(self._is_released)),
            lapse="" if has_base else _FULL_POWER,
        )
        return {"ceiling": ceiling}

    def _current_point(self, name: str, current_a: float | None) -> WritablePoint:
        return WritablePoint(
            name=f"{name} in A" if self._step_a == 1 else f"{name} in 0.1 A",
            kind="uint16",
            scale=self._step_a * self._kw_per_a,
            readback=None if current_a is None else round(current_a / self._step_a),
        )

    async def write(self, writes: Sequence[PointWrite]) -> None:
        (write,) = writes
        limiter = self._limiter
        if write.purpose == "enable":
            await limiter.release()
            self._is_released = True
        elif write.point.name == "lease":
            self._lease_s = int(write.number)
        elif write.purpose == "safeguard":
            await limiter.write_base(write.number * self._step_a)
        else:
            lasts_s = 0 if limiter.has_no_base or self._spares_its_flash else self._lease_s
            await limiter.write_limit(write.number * self._step_a, lasts_s=lasts_s)

    async def _configure_metering(self) -> None:
        """Runs once, since some chargers restart whenever their measurands are changed."""
        self._is_configured = True
        sampled = self._settings.get("MeterValuesSampledData", "")
        if CURRENT not in sampled or ENERGY not in sampled:
            for measurands in (MEASURANDS, (CURRENT, ENERGY)):
                if await self._change("MeterValuesSampledData", ",".join(measurands)):
                    break
        every_s = self._entry.meter_every_s
        if not 0 < (self._whole("MeterValueSampleInterval") or 0) <= every_s:
            await self._change("MeterValueSampleInterval", str(every_s))

    async def _change(self, key: str, value: str) -> bool:
        status = await self._caller.write("ChangeConfiguration", {"key": key, "value": value})
        if status == "Accepted":
            self._settings[key] = value
        return status == "Accepted"

    async def _start_waiting_car(self) -> None:
        connector = self._sampler.connector
        is_waiting = connector.status == "Preparing" and self._limiter.base_a is not None
        if is_waiting and self._started_for_s != connector.changed_s:
            self._started_for_s = connector.changed_s
            await self._caller.ask(
                "RemoteStartTransaction", {"connectorId": self._entry.connector, "idTag": ID_TAG}
            )
