"""The stations of one gateway's devices and meters, and the picture that their readings give."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

from evengrid_broker.protocol.gateways import EndFlow
from evengrid_gateway.adapters import ProtocolAdapter, RegisterAdapter, TopicAdapter
from evengrid_gateway.commands import CommandLimits
from evengrid_gateway.config import GatewayConfig
from evengrid_gateway.device import RealDevice
from evengrid_gateway.driver import Driver
from evengrid_gateway.estimation import PiModel, StateEstimate, StateEstimator, voltage_of
from evengrid_gateway.modbus.port import ModbusPort
from evengrid_gateway.point_map import (
    AnyEntry,
    ModbusEntry,
    PointMap,
    RegisterEntry,
    SunSpecEntry,
    TopicEntry,
    WiredPart,
    point_map_of,
)
from evengrid_gateway.readings import RawReading
from evengrid_gateway.sunspec.adapter import SunSpecAdapter
from evengrid_gateway.writer import Clock, SetPointWriter
from evengrid_grid.devices.parts import SiteDevice
from evengrid_grid.schema.lines import SiteLine


class GatewayIo(NamedTuple):
    """All of the world that a gateway touches."""

    clock: Clock
    port_of: Callable[[ModbusEntry], ModbusPort]
    publish: Callable[[TopicEntry, str, bytes], bool]
    """On the entry's broker. It returns False while that is away."""


class Field:
    def __init__(self, config: GatewayConfig, io: GatewayIo, *, writes: bool) -> None:
        self.estimator = StateEstimator(config)
        self.listeners: list[tuple[TopicEntry, TopicAdapter]] = []
        self._config = config
        self._outside = io
        self._writes = writes
        self.meters: dict[PiModel, Driver] = {
            branch: self._driver(branch.line, point_map, bus=point_map.reader.at or branch.line.from_bus)
            for branch in self.estimator.branches
            if (point_map := point_map_of(branch.line))
        }
        self.devices = [self._device(part) for part in config.devices]

    def _source(self, entry: AnyEntry, part: WiredPart) -> ProtocolAdapter:
        most_kw = 0.0 if isinstance(part, SiteLine) else part.size_kva
        if isinstance(entry, SunSpecEntry):
            kind = "line" if isinstance(part, SiteLine) else part.kind
            return SunSpecAdapter(entry, self._outside.port_of(entry), kind=kind)
        if isinstance(entry, RegisterEntry):
            return RegisterAdapter(entry, self._outside.port_of(entry), most_kw=most_kw)
        source = TopicAdapter(
            entry, lambda topic, data: self._outside.publish(entry, topic, data), most_kw=most_kw
        )
        self.listeners.append((entry, source))
        return source

    def _driver(self, part: WiredPart, point_map: PointMap, *, bus: str) -> Driver:
        return Driver(
            point_map,
            self._source(point_map.reader, part),
            clock=self._outside.clock,
            voltage_kv=self._config.voltages_kv[bus],
            poll_s=self._config.poll_s,
        )

    def _device(self, part: SiteDevice) -> RealDevice:
        config = self._config
        point_map = point_map_of(part)
        entry = point_map.writer if point_map else None
        limits = CommandLimits(
            part,
            revert_s=0.0 if isinstance(entry, SunSpecEntry) and not entry.revert else config.fallback_after_s,
            least_share=entry.least_percent / 100 if isinstance(entry, SunSpecEntry) else 0.0,
        )
        driver = self._driver(part, point_map, bus=part.bus) if point_map else None
        writer = None
        if point_map and driver and entry:
            source = driver.source if entry is point_map.reader else self._source(entry, part)
            writer = SetPointWriter(point_map, source, limits, clock=self._outside.clock, writes=self._writes)
        return RealDevice(
            part,
            limits,
            driver=driver,
            writer=writer,
            poll_s=config.poll_s,
            writes=self._writes,
        )

    def estimate(
        self, metered: Mapping[PiModel, RawReading], delivered: Mapping[str, tuple[RawReading, complex]]
    ) -> StateEstimate:
        """Of the readings alone. `delivered` has each device's sample and its power."""
        config = self._config
        estimate = StateEstimate(delivered_kva=dict.fromkeys(config.bus_ids, 0j))
        of_meters = defaultdict(list)
        of_devices = defaultdict(list)
        for branch, sample in metered.items():
            line = branch.line
            bus = self.meters[branch].point_map.reader.at or line.from_bus
            sign = 1.0 if bus == line.from_bus else -1.0
            estimate.flows[branch][bus] = EndFlow(
                p_kw=sign * sample.p_kw,
                q_kvar=sign * (sample.q_kvar or 0.0),
                current_a=max(sample.currents_a, default=None),
                step_a=sample.step_a,
            )
            of_meters[bus].append(sample)
        for part in config.devices:
            if part.id not in delivered:
                estimate.delivered_kva.pop(part.bus, None)
                continue
            sample, kva = delivered[part.id]
            of_devices[part.bus].append(sample)
            if part.bus in estimate.delivered_kva:
                estimate.delivered_kva[part.bus] += kva
        for bus, voltage_kv in config.voltages_kv.items():
            # An inverter reads behind its own wiring, and less exactly than a meter.
            if voltage := voltage_of(of_meters[bus], voltage_kv) or voltage_of(of_devices[bus], voltage_kv):
                estimate.voltages[bus] = voltage
        return estimate

    def best_picture(self) -> StateEstimate:
        """With stand-ins for every reading that the file's entries promise. It tells what can be known."""

        def promised(driver: Driver, bus: str) -> RawReading:
            entry = driver.point_map.reader
            has_voltage = isinstance(entry, SunSpecEntry) or entry.voltage_v
            return RawReading(p_kw=0.0, voltages_kv=(self._config.voltages_kv[bus],) if has_voltage else ())

        return self.estimate(
            {
                branch: promised(driver, driver.point_map.reader.at or branch.line.from_bus)
                for branch, driver in self.meters.items()
            },
            {
                each.part.id: (promised(each.driver, each.part.bus), 0j)
                for each in self.devices
                if each.driver
            },
        )
