"""A gateway as a process: Modbus on one side, MQTT on the other."""

import asyncio
import logging
import math
import time
from collections import Counter
from contextlib import suppress
from functools import partial

from evengrid_broker.client.connection import MqttLink
from evengrid_broker.client.endpoint import Endpoint, parse_endpoint
from evengrid_broker.client.health import HealthFile
from evengrid_broker.protocol.gateways import Border
from evengrid_broker.protocol.messages import Meter, SetPoint
from evengrid_broker.protocol.telemetry import Notice, Status
from evengrid_broker.protocol.topics import Topics, levels_of
from evengrid_broker.protocol.wire import Gate, Incoming, encode
from evengrid_gateway.config import GatewayConfig
from evengrid_gateway.core import Gateway
from evengrid_gateway.driver import Driver
from evengrid_gateway.field import GatewayIo
from evengrid_gateway.modbus.tcp import TcpConnection, TcpPort, silence_pymodbus
from evengrid_gateway.point_map import ModbusEntry, TopicEntry
from evengrid_gateway.readings import ResponseTimeout, Unreachable
from evengrid_gateway.writer import Clock, SetPointWriter
from evengrid_grid.errors import EvengridError
from evengrid_grid.notes import listed

LAST_CONNECTS = 3
SILENT_REST = 4.0
"""In time-outs. A silent unit that shares its connection rests for this long, for the others' sake."""


class Poller:
    def __init__(
        self, driver: Driver, writer: SetPointWriter | None, *, clock: Clock, poll_s: float, is_shared: bool
    ) -> None:
        self.writer = writer
        self._driver = driver
        self._clock = clock
        self._poll_s = poll_s
        self._rest_s = SILENT_REST * driver.point_map.timeout_s if is_shared else 0.0
        self._news = asyncio.Event()
        self._is_stopping = False

    def nudge(self) -> None:
        if self.writer and self.writer.command != self.writer.confirmed:
            self._news.set()

    def stop(self) -> None:
        """A cancellation could come in the middle of a write, or be swallowed by pymodbus."""
        self._is_stopping = True
        self._news.set()

    async def run(self) -> None:
        while not self._is_stopping:
            await self._driver.poll()
            is_silent = isinstance(self._driver.latest, ResponseTimeout)
            is_gone = is_silent or isinstance(self._driver.latest, Unreachable)
            writer = self.writer
            if writer and is_gone and writer.source is self._driver.source:
                writer = None  # it would only time out once more
            # All stations keep to one beat, so that their readings are of nearly one instant.
            beats = math.floor((self._clock() + (self._rest_s if is_silent else 0.0)) / self._poll_s + 1e-3)
            await self._steer_until((beats + 1) * self._poll_s, writer)

    async def _steer_until(self, beat_s: float, writer: SetPointWriter | None) -> None:
        while not self._is_stopping:
            self._news.clear()
            if writer:
                await writer.sync()
            is_owed = writer and writer.command != writer.confirmed and writer.next_write_s > self._clock()
            until_s = min(beat_s, writer.next_write_s) if writer and is_owed else beat_s
            with suppress(TimeoutError):
                async with asyncio.timeout(max(until_s - self._clock(), 0.0)):
                    await self._news.wait()
            if self._clock() >= beat_s - 1e-3:
                return

    async def leave(self) -> None:
        """After `run` has ended: write until the last order is held in full. The caller limits the time."""
        writer = self.writer
        tries = 0
        while writer:
            tries += 1
            await asyncio.sleep(max(writer.next_write_s - self._clock(), 0.0))
            await writer.sync()
            if writer.is_done or (isinstance(writer.failure, Unreachable) and tries >= LAST_CONNECTS):
                return
            await asyncio.sleep(self._poll_s / 4)


log = logging.getLogger("evengrid.gateway")

LISTEN_FIRST = 1.3
"""In polls: long enough to hear a gateway or a plant that already serves these buses."""
ANSWERS_WITHIN = 0.4
"""Of a poll. What comes later goes out with the next."""
LEAVE_WITHIN_S = 8.0


class GatewayShell:
    def __init__(
        self, config: GatewayConfig, endpoint: Endpoint, *, writes: bool, health: HealthFile
    ) -> None:
        self._config = config
        self._endpoint = endpoint
        self._writes = writes
        self._health = health
        self._run = time.time_ns() // 1000
        self._topics = Topics(config.grid)
        self._gate = Gate(log)
        self._hosts: dict[str, TcpConnection] = {}
        self._has_begun = False
        self._is_displaced = False
        io = GatewayIo(clock=time.monotonic, port_of=self._port_of, publish=self._publish_to_device)
        self._gateway = Gateway(config, io, run=self._run, writes=writes)
        self._pollers = self._new_pollers()
        self._link = MqttLink(
            endpoint, self._subscriptions(), self._on_messages, log, heartbeat_s=config.heartbeat_s
        )
        self._links: dict[str | None, MqttLink] = {None: self._link}
        for url in {entry.broker for entry, _ in self._gateway.field.listeners if entry.broker}:
            on_messages = partial(self._on_device_messages, url)
            self._links[url] = MqttLink(parse_endpoint(url), self._device_topics(url), on_messages, log)

    def _stations(self) -> list[tuple[Driver, SetPointWriter | None]]:
        field = self._gateway.field
        of_devices = [(each.driver, each.writer) for each in field.devices if each.driver]
        return [*((each, None) for each in field.meters.values()), *of_devices]

    def _new_pollers(self) -> list[Poller]:
        drivers = self._stations()
        users = Counter(entry.socket for driver, _ in drivers for entry in driver.point_map.modbus_entries)
        return [
            Poller(
                driver,
                writer,
                clock=time.monotonic,
                poll_s=self._config.poll_s,
                is_shared=any(users[entry.socket] > 1 for entry in driver.point_map.modbus_entries),
            )
            for driver, writer in drivers
        ]

    def _port_of(self, entry: ModbusEntry) -> TcpPort:
        host = self._hosts.setdefault(entry.socket, TcpConnection(entry.host, entry.port))
        host.connect_wait_s = max(host.connect_wait_s, entry.connect_wait_s)
        return TcpPort(host=host, unit=entry.unit, timeout_s=entry.timeout_s, may_write=self._writes)

    def _publish_to_device(self, entry: TopicEntry, topic: str, payload: bytes) -> bool:
        link = self._links[entry.broker]
        link.publish(topic, payload)
        return link.connected.is_set()

    def _subscriptions(self) -> list[str]:
        topics = self._topics
        own = [
            of(bus) for bus in self._config.bus_ids for of in (topics.setpoint, topics.status, topics.meter)
        ]
        borders = [topics.border(sender, bus) for sender, bus in self._config.borders_received.items()]
        return [*own, *borders, *self._device_topics(None)]

    def _device_topics(self, broker: str | None) -> list[str]:
        entries = [entry for entry, _ in self._gateway.field.listeners if entry.broker == broker]
        return sorted({topic for entry in entries for topic in (*entry.heard_topics, *entry.sent_topics)})

    async def run(self) -> None:
        """It does not wait for a broker: without one, the devices must get to their fallback."""
        silence_pymodbus()
        mode = "WRITING to" if self._writes else "read-only: nothing is written to"
        log.info(f"{mode} the devices at {listed(self._config.bus_ids)}", extra={"event": "started"})
        links = [asyncio.create_task(link.run(), name="mqtt link") for link in self._links.values()]
        work = asyncio.create_task(self._serve(), name="gateway")
        try:
            ended, _ = await asyncio.wait([work, *links], return_when=asyncio.FIRST_COMPLETED)
            ended.pop().result()
        finally:
            work.cancel()
            await asyncio.wait([work])  # while the links still carry what it writes to topics
            for task in links:
                task.cancel()
            await asyncio.wait(links)

    async def _serve(self) -> None:
        await asyncio.sleep(LISTEN_FIRST * self._config.poll_s)
        self._has_begun = True
        polling = [asyncio.create_task(each.run(), name="poller") for each in self._pollers]
        try:
            await self._keep_reporting(polling)
        finally:
            for poller in self._pollers:
                poller.stop()
            try:
                await self._leave(polling)
            finally:
                for host in self._hosts.values():
                    host.close()

    async def _keep_reporting(self, polling: list[asyncio.Task[None]]) -> None:
        poll_s = self._config.poll_s
        while True:
            now_s = time.monotonic()
            await asyncio.sleep((math.floor(now_s / poll_s) + 1 + ANSWERS_WITHIN) * poll_s - now_s)
            for task in polling:
                if task.done():
                    task.result()
            self._report()

    def _report(self) -> None:
        topics = self._topics
        output = self._gateway.tick(time.monotonic())
        self._nudge()
        for bus, meter in output.meters.items():
            self._link.publish(topics.meter(bus), encode(meter))
        uplinks = self._config.borders_sent
        for bus, border in output.borders.items():
            self._link.publish(topics.border(bus, uplinks[bus]), encode(border))
        self._link.publish(topics.gateway(self._config.name), encode(output.report))
        _log_all(output.report.notices)
        if self._link.connected.is_set():
            self._health.beat(time.monotonic())

    def _nudge(self) -> None:
        for poller in self._pollers:
            poller.nudge()

    async def _leave(self, polling: list[asyncio.Task[None]]) -> None:
        async def leave(poller: Poller, task: asyncio.Task[None]) -> None:
            await asyncio.wait([task])
            await poller.leave()

        leaving = []
        if self._writes and not self._is_displaced:
            for bus in self._gateway.buses.values():
                bus.leave()
            pairs = zip(self._pollers, polling, strict=True)
            leaving = [asyncio.create_task(leave(poller, task)) for poller, task in pairs if poller.writer]
        if leaving:
            await asyncio.wait(leaving, timeout=LEAVE_WITHIN_S)
            _log_all(self._gateway.alarms.farewell(self._gateway.field.devices))
        for task in (*leaving, *polling):
            task.cancel()

    def _on_messages(self, batch: list[Incoming]) -> None:
        now_s = time.monotonic()
        self._on_device_messages(None, batch)
        for incoming in batch:
            if incoming.topic.startswith(self._topics.under("")):
                self._on_message(now_s, incoming)
        self._nudge()

    def _on_message(self, now_s: float, incoming: Incoming) -> None:
        gate = self._gate
        gateway = self._gateway
        kind, bus, *_ = levels_of(incoming.topic)
        if kind == "meter" and (meter := gate.admit(now_s, incoming, Meter)):
            if meter.run != self._run and (meter.run < self._run or not self._has_begun):
                self._is_displaced = True
                raise EvengridError(
                    f"another gateway or plant serves bus {bus!r} of {self._config.grid!r} on "
                    f"{self._endpoint.url}; stop one"
                )
        elif kind == "setpoint" and (setpoint := gate.admit(now_s, incoming, SetPoint)):
            if fault := gateway.buses[bus].take(now_s, setpoint):
                gate.drop(now_s, fault, incoming.topic)
        elif kind == "status" and (status := gate.admit(now_s, incoming, Status)):
            gateway.roster.hear(now_s, bus, status)
        elif kind == "border" and (border := gate.admit(now_s, incoming, Border)):
            gateway.take_border(now_s, bus, border)

    def _on_device_messages(self, broker: str | None, batch: list[Incoming]) -> None:
        for entry, source in self._gateway.field.listeners:
            for incoming in batch:
                if entry.broker == broker and not incoming.retained:
                    source.receive(time.monotonic(), incoming.topic, incoming.payload)


def _log_all(notices: list[Notice]) -> None:
    for notice in notices:
        level = logging.WARNING if notice.kind == "fault" else logging.INFO
        log.log(level, notice.text, extra={"event": notice.kind})
