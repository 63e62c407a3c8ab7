"""A gateway as a process: Modbus and OCPP on one side, MQTT on the other."""

import asyncio
import logging
import math
import time
from collections import Counter
from contextlib import suppress
from functools import partial

from evengrid_broker.client.connection import MqttLink
from evengrid_broker.client.endpoint import Endpoint, parse_endpoint
from evengrid_broker.client.process import HealthFile
from evengrid_broker.protocol.gateways import Border
from evengrid_broker.protocol.messages import Meter, SetPoint
from evengrid_broker.protocol.telemetry import Override, Status
from evengrid_broker.protocol.topics import Topics, levels_of
from evengrid_broker.protocol.wire import Gate, Incoming, encode
from evengrid_gateway.config import GatewayConfig
from evengrid_gateway.core import Gateway
from evengrid_gateway.device import RealDevice
from evengrid_gateway.driver import Driver, GatewayIo
from evengrid_gateway.entries import OcppEntry, TopicEntry
from evengrid_gateway.modbus.connection import Connections, silence_pymodbus
from evengrid_gateway.ocpp.access import OcppAccess
from evengrid_gateway.ocpp.central import CentralSystem
from evengrid_gateway.point_map import ocpp_ids_of
from evengrid_gateway.readings import ResponseTimeout, Unreachable
from evengrid_gateway.writer import SetPointWriter
from evengrid_grid.errors import EvengridError
from evengrid_grid.notes import listed

log = logging.getLogger("evengrid.gateway")

LISTEN_FIRST_POLLS = 1.3
"""A gateway waits this long at its start, to hear another gateway or a plant that serves its buses."""
REPORT_AT = 0.4
"""The gateway reports after this share of each poll. A later answer goes out with the next report."""
LEAVE_WITHIN_S = 8.0
LEAVING_POLL_S = 0.5
LEAVE_LOST_AFTER_S = 2.0
"""At the exit, a device that refuses connections is tried for this long."""
BACKOFF_TIMEOUTS = 4.0
"""After a time-out, a unit that shares its connection is left alone for this many times as long."""


class Poller:
    """Runs one driver in a task of its own, so that a slow device holds up no other."""

    def __init__(self, driver: Driver, *, poll_s: float, is_shared: bool) -> None:
        self.writer = driver.writer
        self._driver = driver
        self._poll_s = poll_s
        self._backoff_s = BACKOFF_TIMEOUTS * driver.point_map.timeout_s if is_shared else 0.0
        self._woken = asyncio.Event()
        self._is_stopping = False
        self._next_poll_s = 0.0

    def wake(self) -> None:
        self._woken.set()

    def wake_if_pending(self) -> None:
        if self.writer and self.writer.is_pending:
            self.wake()

    def serves(self, charge_point: str) -> bool:
        entry = self._driver.point_map.reader
        return isinstance(entry, OcppEntry) and entry.id == charge_point

    def hurry(self) -> None:
        """Polls often from now on, since the exit waits for the measured power."""
        self._poll_s = min(self._poll_s, LEAVING_POLL_S)
        self._next_poll_s = min(self._next_poll_s, time.monotonic() + self._poll_s)
        self._woken.set()

    def stop(self) -> None:
        """Lets `run` end. A cancellation could come in the middle of a write, or be swallowed by pymodbus."""
        self._is_stopping = True
        self._woken.set()

    async def run(self) -> None:
        while not self._is_stopping:
            await self._driver.poll()
            latest = self._driver.latest
            writer = self.writer
            if (
                isinstance(latest, ResponseTimeout | Unreachable)
                and writer
                and writer.adapter is self._driver.adapter
            ):
                writer.failure = latest
                writer = None  # it would only time out once more
            # All drivers poll at the same multiples of poll_s, so that their readings nearly coincide.
            earliest_s = time.monotonic() + (self._backoff_s if isinstance(latest, ResponseTimeout) else 0.0)
            self._next_poll_s = (math.floor(earliest_s / self._poll_s + 1e-3) + 1) * self._poll_s
            await self._write_until_next_poll(writer)

    async def _write_until_next_poll(self, writer: SetPointWriter | None) -> None:
        while not self._is_stopping:
            self._woken.clear()
            until_s = self._next_poll_s
            if writer:
                await writer.sync()
                if writer.is_pending and writer.scheduler.next_s > time.monotonic():
                    until_s = min(until_s, writer.scheduler.next_s)
            with suppress(TimeoutError):
                async with asyncio.timeout(max(until_s - time.monotonic(), 0.0)):
                    await self._woken.wait()
            if time.monotonic() >= self._next_poll_s - 1e-3:
                return


def _has_left(device: RealDevice, *, gives_up: bool = False) -> bool:
    writer = device.writer
    if not writer or writer.control_points == {} or device.is_at_its_last_command:
        return True
    return gives_up and isinstance(writer.failure, Unreachable)


class GatewayShell:
    def __init__(
        self,
        config: GatewayConfig,
        endpoint: Endpoint,
        *,
        writes: bool,
        health: HealthFile,
        releases: bool = False,
        ocpp: OcppAccess | None = None,
    ) -> None:
        """With `releases`, it only gives the devices back to their own control, and ends."""
        self._ocpp = ocpp
        self._central = CentralSystem(ocpp_ids_of(config.devices), clock=time.monotonic, utc=time.time)
        self._releases = releases
        self._config = config
        self._endpoint = endpoint
        self._writes = writes
        self._health = health
        self._run = time.time_ns() // 1000
        self._topics = Topics(config.grid)
        self._gate = Gate(log)
        self._connections = Connections(may_write=writes)
        self._has_begun = False
        self._is_displaced = False
        io = GatewayIo(
            clock=time.monotonic,
            port_of=self._connections.port_of,
            publish=self._publish_to_device,
            central=self._central,
        )
        self._gateway = Gateway(config, io, run=self._run, writes=writes)
        self._pollers = self._new_pollers()
        for name, charge_point in self._central.charge_points.items():
            charge_point.on_session = partial(self._wake_charger, name)
        self._topic_adapters = [each for driver in self._gateway.drivers for each in driver.topic_adapters]
        self._link = MqttLink(
            endpoint, self._subscriptions(), self._on_messages, log, heartbeat_s=config.heartbeat_s
        )
        self._links: dict[str | None, MqttLink] = {None: self._link}
        for url in {each.entry.broker for each in self._topic_adapters if each.entry.broker}:
            on_messages = partial(self._on_device_messages, url)
            self._links[url] = MqttLink(parse_endpoint(url), self._device_topics(url), on_messages, log)

    def _new_pollers(self) -> list[Poller]:
        sockets = {
            each: [entry.socket for entry in each.point_map.modbus_entries] for each in self._gateway.drivers
        }
        users = Counter(socket for each in sockets.values() for socket in each)
        return [
            Poller(
                driver, poll_s=self._config.poll_s, is_shared=any(users[socket] > 1 for socket in its_sockets)
            )
            for driver, its_sockets in sockets.items()
        ]

    def _publish_to_device(self, entry: TopicEntry, topic: str, payload: bytes) -> bool:
        link = self._links[entry.broker]
        link.publish(topic, payload)
        return link.connected.is_set()

    def _subscriptions(self) -> list[str]:
        topics = self._topics
        kinds = (topics.setpoint, topics.status, topics.meter, topics.override)
        own = [of(bus) for bus in self._config.bus_ids for of in kinds]
        borders = [topics.border(sender, bus) for sender, bus in self._config.borders_received.items()]
        return [*own, *borders, *self._device_topics(None)]

    def _device_topics(self, broker: str | None) -> list[str]:
        entries = [each.entry for each in self._topic_adapters if each.entry.broker == broker]
        return sorted({topic for entry in entries for topic in (*entry.heard_topics, *entry.sent_topics)})

    async def run(self) -> None:
        """Serves until cancelled. It waits for no broker, since devices must fall back even without one."""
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
            await asyncio.wait([work])  # the links must stay up for its last writes to topics
            for task in links:
                task.cancel()
            await asyncio.wait(links)

    async def _serve(self) -> None:
        await asyncio.sleep(LISTEN_FIRST_POLLS * self._config.poll_s)
        self._has_begun = True
        if not self._ocpp:
            return await self._poll_and_leave()
        from evengrid_gateway.ocpp.server import serving_chargers  # aiohttp and ocpp are slow to import

        async with serving_chargers(self._central, self._ocpp, log):
            return await self._poll_and_leave()

    async def _poll_and_leave(self) -> None:
        polling = [asyncio.create_task(each.run(), name="poller") for each in self._pollers]
        try:
            await (
                self._central.until_dialled_in(asyncio.sleep)
                if self._releases
                else self._keep_reporting(polling)
            )
        finally:
            try:
                if self._writes and not self._is_displaced:
                    await self._leave()
            finally:
                for poller, task in zip(self._pollers, polling, strict=True):
                    poller.stop()
                    task.cancel()
                self._connections.close()

    async def _keep_reporting(self, polling: list[asyncio.Task[None]]) -> None:
        poll_s = self._config.poll_s
        while True:
            now_s = time.monotonic()
            await asyncio.sleep((math.floor(now_s / poll_s) + 1 + REPORT_AT) * poll_s - now_s)
            for task in polling:
                if task.done():
                    task.result()
            self._report()

    def _report(self) -> None:
        topics = self._topics
        output = self._gateway.tick(time.monotonic())
        self._wake_pollers()
        for bus, meter in output.meters.items():
            self._link.publish(topics.meter(bus), encode(meter))
        uplinks = self._config.borders_sent
        for bus, border in output.borders.items():
            self._link.publish(topics.border(bus, uplinks[bus]), encode(border))
        self._link.publish(topics.gateway(self._config.name), encode(output.report))
        for notice in output.report.notices:
            notice.log_to(log)
        if self._link.connected.is_set():
            self._health.beat(time.monotonic())

    def _wake_charger(self, charge_point: str) -> None:
        for poller in self._pollers:
            if poller.serves(charge_point):
                poller.wake()

    def _wake_pollers(self) -> None:
        for poller in self._pollers:
            poller.wake_if_pending()

    async def _leave(self) -> None:
        """Writes each device's last command, and waits for the measured power to bear it out."""
        gateway = self._gateway
        for bus in gateway.buses.values():
            bus.leave(releases=self._releases)
        for poller in self._pollers:
            poller.hurry()
        began_s = time.monotonic()
        waiting = [each for each in gateway.devices if each.writer]
        while waiting and time.monotonic() < began_s + LEAVE_WITHIN_S:
            await asyncio.sleep(LEAVING_POLL_S / 2)
            now_s = time.monotonic()
            for device in gateway.devices:
                device.update(now_s)
            self._wake_pollers()
            gives_up = now_s > began_s + LEAVE_LOST_AFTER_S
            waiting = [each for each in gateway.devices if not _has_left(each, gives_up=gives_up)]
        notices = gateway.alarms.exit_notices(gateway.devices, releases=self._releases)
        for notice in notices:
            notice.log_to(log)
        if self._releases and (held := [each.part.id for each in gateway.devices if not _has_left(each)]):
            raise EvengridError(f"not released: {listed(held, 8)}")

    def _on_messages(self, batch: list[Incoming]) -> None:
        now_s = time.monotonic()
        self._on_device_messages(None, batch)
        for incoming in batch:
            if incoming.topic.startswith(self._topics.under("")):
                self._on_message(now_s, incoming)
        self._wake_pollers()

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
            if fault := gateway.buses[bus].take_setpoint(now_s, setpoint):
                gate.drop(now_s, fault, incoming.topic)
        elif kind == "status" and (status := gate.admit(now_s, incoming, Status)):
            gateway.roster.hear(now_s, bus, status)
        elif kind == "border" and (border := gate.admit(now_s, incoming, Border)):
            gateway.take_border(now_s, bus, border)
        elif kind == "override" and (override := gate.admit(now_s, incoming, Override)):
            gateway.overrides.take(now_s, override)

    def _on_device_messages(self, broker: str | None, batch: list[Incoming]) -> None:
        for adapter in self._topic_adapters:
            for incoming in batch:
                if adapter.entry.broker == broker and not incoming.retained:
                    adapter.receive(time.monotonic(), incoming.topic, incoming.payload)
