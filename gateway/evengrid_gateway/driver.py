"""The driver of one device or meter: it polls through a protocol adapter, and checks each reading."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from evengrid_gateway.adapters import ProtocolAdapter, RegisterAdapter, TopicAdapter
from evengrid_gateway.commands import CommandLimits
from evengrid_gateway.config import GatewayConfig
from evengrid_gateway.entries import AnyEntry, ModbusEntry, RegisterEntry, SunSpecEntry, TopicEntry
from evengrid_gateway.modbus.port import ModbusPort
from evengrid_gateway.point_map import PointMap, WiredPart, hybrid_partner, role_or_line
from evengrid_gateway.readings import Asleep, DeviceError, RawReading
from evengrid_gateway.sunspec.adapter import SunSpecAdapter
from evengrid_gateway.writer import SetPointWriter
from evengrid_grid.schema.lines import SiteLine

NOT_READ_YET = DeviceError("not read yet")
REDISCOVER_AFTER_S = 10.0
"""A device that fails for this long may have restarted or been replaced, so its adapter is reset."""
PLAUSIBLE_PU = (0.5, 1.5)


class GatewayIo(NamedTuple):
    """A gateway's whole access to the outside, so that tests can run it in virtual time."""

    clock: Callable[[], float]
    port_of: Callable[[ModbusEntry], ModbusPort]
    publish: Callable[[TopicEntry, str, bytes], bool]
    """Sends a payload to a topic on the entry's broker. Returns False while that broker is unreachable."""


def adapter_for(entry: AnyEntry, part: WiredPart, config: GatewayConfig, io: GatewayIo) -> ProtocolAdapter:
    if isinstance(entry, SunSpecEntry):
        is_shared = not isinstance(part, SiteLine) and bool(hybrid_partner(part, config.devices))
        return SunSpecAdapter(entry, io.port_of(entry), role=role_or_line(part), is_shared=is_shared)
    rated_kw = 0.0 if isinstance(part, SiteLine) else part.size_kva
    if isinstance(entry, RegisterEntry):
        return RegisterAdapter(entry, io.port_of(entry), rated_kw=rated_kw)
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
        self.adapter = adapter_for(point_map.reader, part, config, io)
        self.writer: SetPointWriter | None = None
        if limits and (entry := point_map.writer):
            adapter = self.adapter if entry is point_map.reader else adapter_for(entry, part, config, io)
            self.writer = SetPointWriter(entry, adapter, limits, clock=io.clock, writes=writes)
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
    def placeholder(self) -> RawReading:
        """An idle reading with the quantities that the entry promises, to test what can be estimated."""
        entry = self.point_map.reader
        has_voltage = isinstance(entry, SunSpecEntry) or entry.voltage_v
        return RawReading(p_kw=0.0, voltages_kv=(self._voltage_kv,) if has_voltage else ())

    async def poll(self) -> None:
        try:
            sample = await self.adapter.read(self._clock())
            self._check_plausible(sample)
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
        if lost := self._quantities - quantities:
            raise DeviceError(f"its {min(lost)} is no longer given")
        self._quantities = quantities

    def _with_site_signs(self, sample: RawReading) -> RawReading:
        entry = self.point_map.reader
        sign = -1.0 if entry.invert else 1.0
        kvar_sign = -sign if entry.invert_kvar else sign
        q_kvar = None if sample.q_kvar is None else kvar_sign * sample.q_kvar
        return replace(sample, p_kw=sign * sample.p_kw, q_kvar=q_kvar)
