"""The driver of one device or meter: it polls through a protocol adapter, and checks each reading."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from evengrid_gateway.adapters import ProtocolAdapter, RegisterAdapter, TopicAdapter
from evengrid_gateway.by_phase import metered_phases, phase_voltages
from evengrid_gateway.commands import CommandLimits
from evengrid_gateway.config import GatewayConfig
from evengrid_gateway.entries import AnyEntry, ModbusEntry, OcppEntry, RegisterEntry, SunSpecEntry, TopicEntry
from evengrid_gateway.modbus.port import ModbusPort
from evengrid_gateway.ocpp.adapter import OcppAdapter
from evengrid_gateway.ocpp.central import CentralSystem
from evengrid_gateway.pi_model import pi_model_of
from evengrid_gateway.point_map import PointMap, WiredPart, hybrid_partner, role_or_line
from evengrid_gateway.readings import Asleep, DeviceError, GridPhases, RawReading
from evengrid_gateway.sunspec.adapter import SunSpecAdapter
from evengrid_gateway.sunspec.measurements import live_phases
from evengrid_gateway.writer import SetPointWriter
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.phases import PHASES
from evengrid_grid.schema.lines import SiteLine

NOT_READ_YET = DeviceError("not read yet")
REDISCOVER_AFTER_S = 10.0
"""A device that fails for this long may have restarted or been replaced, so its adapter is reset."""
PLAUSIBLE_PU = (0.5, 1.5)
MAINS_SCALE_KVA = 25.0
"""The mains has no rating, so its meter's small flows are judged against a house connection's."""


class GatewayIo(NamedTuple):
    """A gateway's whole access to the outside, so that tests can run it in virtual time."""

    clock: Callable[[], float]
    port_of: Callable[[ModbusEntry], ModbusPort]
    publish: Callable[[TopicEntry, str, bytes], bool]
    """Sends a payload to a topic on the entry's broker. Returns False while that broker is unreachable."""
    central: CentralSystem | None = None
    """The chargers that dial in, if the site has any."""
    utc: Callable[[], float] = time.time
    """The seconds since 1970."""


def settling_s(part: DevicePart, poll_s: float) -> float:
    """The time in which a device all but completes a move, and is read there."""
    return 2.5 * part.response_s + part.size_kva / (part.ramp_kw_per_s or math.inf) + poll_s


def adapter_for(
    entry: AnyEntry, part: WiredPart, config: GatewayConfig, io: GatewayIo, *, writes: bool = False
) -> ProtocolAdapter:
    if isinstance(entry, SunSpecEntry):
        is_shared = not isinstance(part, SiteLine) and bool(hybrid_partner(part, config.devices))
        return SunSpecAdapter(entry, io.port_of(entry), role=role_or_line(part), is_shared=is_shared)
    if isinstance(entry, OcppEntry):
        assert io.central and isinstance(part, Charger)
        charge_point = io.central.charge_points[entry.id]
        poll_s = config.poll_s
        return OcppAdapter(
            entry,
            charge_point,
            part,
            settling_s=settling_s(part, poll_s),
            poll_s=poll_s,
            writes=writes and not entry.control,
        )
    rated_kw = 0.0 if isinstance(part, SiteLine) else part.size_kva
    if isinstance(entry, RegisterEntry):
        return RegisterAdapter(
            entry, io.port_of(entry), rated_kw=rated_kw, is_unbalanced=config.is_unbalanced
        )
    return TopicAdapter(entry, partial(io.publish, entry), rated_kw=rated_kw)


class Driver:
    """Holds the latest reading of a device or a line's meter, and the writer of a device that can be set."""

    def __init__(
        self,
        part: WiredPart,
        point_map: PointMap,
        config: GatewayConfig,
        io: GatewayIo,
        *,
        limits: CommandLimits | None = None,
        writes: bool = False,
    ) -> None:
        self.point_map = point_map
        self.bus = (point_map.reader.at or part.from_bus) if isinstance(part, SiteLine) else part.bus
        """The bus at which it measures."""
        self.adapter = adapter_for(point_map.reader, part, config, io, writes=writes)
        self.writer: SetPointWriter | None = None
        if limits and (entry := point_map.writer):
            adapter = self.adapter if entry is point_map.reader else adapter_for(entry, part, config, io)
            self.writer = SetPointWriter(entry, adapter, limits, clock=io.clock, writes=writes)
        self._part = part
        self._is_unbalanced = config.is_unbalanced
        self._branch = pi_model_of(part, config) if isinstance(part, SiteLine) else None
        named = [PHASES[n] for n in point_map.reader.phase_indices or ()]
        self._wired = (None if isinstance(part, SiteLine) else part.phases) or named
        """The grid's phase at each terminal, where the file says."""
        self._clock = io.clock
        self._voltage_kv = config.voltages_kv[self.bus]
        self._fresh_for_s = 2 * config.poll_s + point_map.timeout_s
        self._latest: RawReading | DeviceError = NOT_READ_YET
        self._read_s = io.clock()
        self._rediscover_s = self._read_s + REDISCOVER_AFTER_S
        self._quantities: set[str] = set()

    @property
    def topic_adapters(self) -> list[TopicAdapter]:
        """The adapters that must be handed the MQTT messages of their topics."""
        adapters = dict.fromkeys([self.adapter, self.writer and self.writer.adapter])
        return [each for each in adapters if isinstance(each, TopicAdapter)]

    @property
    def latest(self) -> RawReading | DeviceError:
        """The last reading, with the entry's `invert` keys applied, or the reason why there is none."""
        if isinstance(self._latest, RawReading) and self._clock() > self._read_s + self._fresh_for_s:
            return DeviceError("it answers too slowly")
        return self._latest

    @property
    def placeholder(self) -> RawReading | None:
        """An idle reading with the quantities that the entry promises, to test what can be estimated."""
        entry = self.point_map.reader
        terminals = len(self._wired or PHASES)
        promised = dict.fromkeys(("voltage_v", "current_a"), terminals)
        if isinstance(entry, OcppEntry):
            del promised["voltage_v"]
        elif not isinstance(entry, SunSpecEntry):
            promised = {name: min(len(each), terminals) for name, each in entry.readings.items()}
        flows = max(promised.get(name, 0) for name in ("current_a", "phase_kw", "p_kw"))
        idle = RawReading(
            p_kw=0.0,
            currents_a=(0.0,) * flows,
            voltages_kv=(self._voltage_kv,) * promised.get("voltage_v", 0),
        )
        try:
            return self._on_grid_phases(idle)
        except DeviceError:
            return None

    async def poll(self) -> None:
        try:
            sample = self._without_unwired(await self.adapter.read(self._clock()))
            self._check_plausible(sample)
            sample = self._on_grid_phases(sample)
        except DeviceError as error:
            self._latest = error.with_traceback(None)
            if self._clock() > self._rediscover_s and not isinstance(error, Asleep):
                self._rediscover_s = self._clock() + REDISCOVER_AFTER_S
                self._quantities.clear()
                self.adapter.reset()
        else:
            self._latest = self._with_site_signs(sample)
            if self.writer:
                self.writer.measured_kw = self._latest.p_kw
            self._read_s = self._clock()
            self._rediscover_s = self._read_s + REDISCOVER_AFTER_S

    def _without_unwired(self, sample: RawReading) -> RawReading:
        """A device on fewer phases may serve a model of three, with the other terminals dead."""
        live = live_phases(sample.voltages_kv)
        if isinstance(self._part, SiteLine) or not live or len(live) != len(self._part.phases or ()):
            return sample
        by_terminal = ("voltages_kv", "currents_a", "phase_kw", "phase_kvar")
        values = {name: getattr(sample, name) for name in by_terminal}
        kept = {name: tuple(each[n] for n in live) for name, each in values.items() if len(each) == 3}
        return replace(sample, **kept)

    def _on_grid_phases(self, sample: RawReading) -> RawReading:
        """Raises `DeviceError` for a meter that does not show each phase of an unbalanced site."""
        branch = self._branch
        if not self._is_unbalanced:
            return sample
        if role_or_line(self._part) not in ("line", "grid"):
            return replace(sample, on_grid=GridPhases(voltages_kv=phase_voltages(sample, self._wired)))
        if branch and not branch.is_known_from(self.bus):
            raise DeviceError("a transformer's high side does not show the low side's phases; meter that")
        capacity_kva = branch.capacity_kva if branch else MAINS_SCALE_KVA
        phases = metered_phases(sample, self._wired, nominal_kv=self._voltage_kv, capacity_kva=capacity_kva)
        return replace(sample, on_grid=phases)

    def _check_plausible(self, sample: RawReading) -> None:
        """Raises `DeviceError` for a voltage far from nominal, or a quantity that has disappeared."""
        low_pu, high_pu = PLAUSIBLE_PU
        for phase, voltage_kv in zip("ABC", sample.voltages_kv, strict=False):
            voltage_pu = voltage_kv / self._voltage_kv
            if not low_pu <= voltage_pu <= high_pu:
                hint = (
                    "; if it is not wired, give `phases`"
                    if voltage_pu < low_pu and not self._quantities
                    else ""
                )
                raise DeviceError(f"phase {phase} reads {voltage_pu:.2f} of the nominal voltage{hint}")
        values = {
            "reactive power": sample.q_kvar,
            "current": sample.currents_a,
            "voltage": sample.voltages_kv,
        }
        quantities = {name for name, value in values.items() if value not in (None, ())}
        # What a charger gives depends on whether a car draws.
        if not sample.lag_s and (lost := self._quantities - quantities):
            raise DeviceError(f"its {min(lost)} is no longer given")
        self._quantities = quantities

    def _with_site_signs(self, sample: RawReading) -> RawReading:
        entry = self.point_map.reader
        sign = -1.0 if entry.invert else 1.0
        return sample.signed(kw=sign, kvar=-sign if entry.invert_kvar else sign)
