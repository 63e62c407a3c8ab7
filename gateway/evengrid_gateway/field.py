"""The stations of one gateway's devices and meters, and the picture that their readings give."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

from evengrid_broker.protocol.gateways import EndFlow
from evengrid_gateway.adapters import DataSource, RegisterSource, TopicSource
from evengrid_gateway.commands import CommandLimits
from evengrid_gateway.config import GatewayConfig
from evengrid_gateway.device import RealDevice
from evengrid_gateway.driver import Station
from evengrid_gateway.estimation import Crossing, Picture, StateEstimator, voltage_of
from evengrid_gateway.modbus.port import Port
from evengrid_gateway.point_map import (
    AnyEntry,
    Hookup,
    ModbusEntry,
    RegisterEntry,
    SunSpecEntry,
    TopicEntry,
    WiredPart,
    hookup_of,
)
from evengrid_gateway.readings import RawReading
from evengrid_gateway.sunspec.adapter import SunSpecSource
from evengrid_gateway.writer import Clock, Writer
from evengrid_grid.devices.parts import SiteDevice
from evengrid_grid.schema.lines import SiteLine


class Outside(NamedTuple):
    """All of the world that a gateway touches."""

    clock: Clock
    port_of: Callable[[ModbusEntry], Port]
    publish: Callable[[TopicEntry, str, bytes], bool]
    """On the entry's broker. It returns False while that is away."""


class Field:
    def __init__(self, config: GatewayConfig, outside: Outside, *, writes: bool) -> None:
        self.estimator = StateEstimator(config)
        self.listeners: list[tuple[TopicEntry, TopicSource]] = []
        self._config = config
        self._outside = outside
        self._writes = writes
        self.meters: dict[Crossing, Station] = {
            crossing: self._station(crossing.line, hookup, bus=hookup.reader.at or crossing.line.from_bus)
            for crossing in self.estimator.crossings
            if (hookup := hookup_of(crossing.line))
        }
        self.devices = [self._device(part) for part in config.devices]

    def _source(self, entry: AnyEntry, part: WiredPart) -> DataSource:
        most_kw = 0.0 if isinstance(part, SiteLine) else part.size_kva
        if isinstance(entry, SunSpecEntry):
            kind = "line" if isinstance(part, SiteLine) else part.kind
            return SunSpecSource(entry, self._outside.port_of(entry), kind=kind)
        if isinstance(entry, RegisterEntry):
            return RegisterSource(entry, self._outside.port_of(entry), most_kw=most_kw)
        source = TopicSource(
            entry, lambda topic, data: self._outside.publish(entry, topic, data), most_kw=most_kw
        )
        self.listeners.append((entry, source))
        return source

    def _station(self, part: WiredPart, hookup: Hookup, *, bus: str) -> Station:
        return Station(
            hookup,
            self._source(hookup.reader, part),
            clock=self._outside.clock,
            voltage_kv=self._config.voltages_kv[bus],
            poll_s=self._config.poll_s,
        )

    def _device(self, part: SiteDevice) -> RealDevice:
        config = self._config
        hookup = hookup_of(part)
        entry = hookup.writer if hookup else None
        limits = CommandLimits(
            part,
            revert_s=0.0 if isinstance(entry, SunSpecEntry) and not entry.revert else config.fallback_after_s,
            least_share=entry.least_percent / 100 if isinstance(entry, SunSpecEntry) else 0.0,
        )
        station = self._station(part, hookup, bus=part.bus) if hookup else None
        writer = None
        if hookup and station and entry:
            source = station.source if entry is hookup.reader else self._source(entry, part)
            writer = Writer(hookup, source, limits, clock=self._outside.clock, writes=self._writes)
        return RealDevice(
            part,
            limits,
            station=station,
            writer=writer,
            poll_s=config.poll_s,
            writes=self._writes,
        )

    def picture(
        self, metered: Mapping[Crossing, RawReading], delivered: Mapping[str, tuple[RawReading, complex]]
    ) -> Picture:
        """Of the readings alone. `delivered` has each device's sample and its power."""
        config = self._config
        picture = Picture(delivered_kva=dict.fromkeys(config.bus_ids, 0j))
        of_meters = defaultdict(list)
        of_devices = defaultdict(list)
        for crossing, sample in metered.items():
            line = crossing.line
            bus = self.meters[crossing].hookup.reader.at or line.from_bus
            sign = 1.0 if bus == line.from_bus else -1.0
            picture.flows[crossing][bus] = EndFlow(
                p_kw=sign * sample.p_kw,
                q_kvar=sign * (sample.q_kvar or 0.0),
                current_a=max(sample.currents_a, default=None),
                step_a=sample.step_a,
            )
            of_meters[bus].append(sample)
        for part in config.devices:
            if part.id not in delivered:
                picture.delivered_kva.pop(part.bus, None)
                continue
            sample, kva = delivered[part.id]
            of_devices[part.bus].append(sample)
            if part.bus in picture.delivered_kva:
                picture.delivered_kva[part.bus] += kva
        for bus, voltage_kv in config.voltages_kv.items():
            # An inverter reads behind its own wiring, and less exactly than a meter.
            if voltage := voltage_of(of_meters[bus], voltage_kv) or voltage_of(of_devices[bus], voltage_kv):
                picture.voltages[bus] = voltage
        return picture

    def best_picture(self) -> Picture:
        """With stand-ins for every reading that the file's entries promise. It tells what can be known."""

        def promised(station: Station, bus: str) -> RawReading:
            entry = station.hookup.reader
            has_voltage = isinstance(entry, SunSpecEntry) or entry.voltage_v
            return RawReading(p_kw=0.0, voltages_kv=(self._config.voltages_kv[bus],) if has_voltage else ())

        return self.picture(
            {
                crossing: promised(station, station.hookup.reader.at or crossing.line.from_bus)
                for crossing, station in self.meters.items()
            },
            {
                each.part.id: (promised(each.station, each.part.bus), 0j)
                for each in self.devices
                if each.station
            },
        )
