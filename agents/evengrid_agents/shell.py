"""One agent on MQTT: feeds the core, publishes what it returns, and wakes it on time."""

import asyncio
import logging
import math
import secrets
import time

from msgspec.structs import asdict, replace

from evengrid_agents.config import AgentConfig
from evengrid_agents.core import AgentCore
from evengrid_agents.journal import Journal, LogEntry, VerboseJournal
from evengrid_agents.laws.law import Law
from evengrid_broker.client.connection import MqttLink, Will
from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.client.process import HealthFile
from evengrid_broker.protocol.messages import Link, Meter
from evengrid_broker.protocol.telemetry import Status
from evengrid_broker.protocol.topics import Topics
from evengrid_broker.protocol.wire import Gate, Incoming, encode
from evengrid_grid.errors import EvengridError

REMARK_EVERY_S = 0.5
ALARMING_REMARKS = ("beyond_help", "cut_off", "fallback", "unsolved")
LOGGED_KEYS = ("estimate", "average", "setpoint_kw")


class BusTaken(EvengridError):
    """Raised when another live agent already runs this bus."""


class AgentShell:
    """Connects one core to the broker, once the meter shows that no other agent holds the bus."""

    def __init__(
        self,
        config: AgentConfig,
        law: type[Law],
        endpoint: Endpoint,
        health: HealthFile,
        *,
        verbose: bool = False,
    ) -> None:
        self._config = config
        self._law = law
        self._health = health
        self._log = logging.getLogger(f"evengrid.bus.{config.bus}")
        self._instance = secrets.token_hex(6)
        self._gate = Gate(self._log)
        self._journal = Journal(config)
        self._verbose_journal = VerboseJournal() if verbose else None
        topics = Topics(config.grid)
        bus = config.bus
        self._meter_topic = topics.meter(bus)
        self._setpoint_topic = topics.setpoint(bus)
        self._senders = {topics.link(name, bus): name for name in config.capacities_kw}
        self._link_topics = {name: topics.link(bus, name) for name in config.capacities_kw}
        self._status_topic = topics.status(bus)
        self._link = MqttLink(
            endpoint,
            subscriptions=[self._meter_topic, *self._senders],
            on_messages=self._on_messages,
            log=self._log,
            heartbeat_s=config.heartbeat_s,
            will=self._will,
            on_connected=self._on_connected,
        )
        self._core: AgentCore | None = None
        self._taken_since_s = self._timer_s = math.inf
        self._timer: asyncio.TimerHandle | None = None
        self._status_s = self._remarked_s = -math.inf
        self._remarks: list[tuple[str, str]] = []
        self._sent = self._received = 0
        self._digest: tuple[object, ...] = ()

    async def run(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._failed: asyncio.Future[None] = self._loop.create_future()
        self._write(self._journal.introduction())
        async with self._link.running():
            try:
                await self._failed
            finally:
                if self._timer:
                    self._timer.cancel()
                if self._core:
                    self._core = None
                    self._link.publish(self._status_topic, self._will().payload)

    def _will(self) -> Will:
        farewell = {"online": False, "instance": self._instance, "connection": self._link.serial}
        return Will(topic=self._status_topic, payload=encode(farewell))

    def _on_connected(self) -> None:
        """The broker may just have sent the will of the connection before, so report at once."""
        self._status_s = -math.inf
        self._step(self._loop.time())

    def _on_messages(self, batch: list[Incoming]) -> None:
        now_s = self._loop.time()
        self._received += len(batch)
        for incoming in batch:
            fault = self._take(now_s, incoming)
            if fault:
                self._gate.drop(now_s, fault, incoming.topic)
        self._step(now_s)

    def _take(self, now_s: float, incoming: Incoming) -> str | None:
        """Hand a message to the core, and return the reason if the core drops it."""
        sender = self._senders.get(incoming.topic)
        if sender:
            link = self._gate.admit(now_s, incoming, Link)
            return self._core.take_link(now_s, sender, link) if link and self._core else None
        meter = self._gate.admit(now_s, incoming, Meter)
        core = self._core_if_holder(now_s, meter) if meter else None
        if not (meter and core):
            return None
        self._health.beat(now_s)
        return core.take_meter(now_s, meter)

    def _core_if_holder(self, now_s: float, meter: Meter) -> AgentCore | None:
        if meter.holder in (None, self._instance):
            if self._core is None:
                self._core = AgentCore(self._config, self._law, now_s=now_s, run=time.time_ns() // 1000)
            if meter.holder is None:  # a new plant, or one that has given this agent up
                self._status_s = min(self._status_s, now_s + self._config.interval_s)
            self._taken_since_s = math.inf
            return self._core
        if self._taken_since_s == math.inf:
            self._core = None
            self._taken_since_s = now_s
            text = "another agent holds this bus; waiting to see if it is alive"
            self._write(LogEntry("standby", text, alarming=True))
        elif now_s > self._taken_since_s + 2 * self._config.timeout_s:
            raise BusTaken(
                f"another agent already runs bus {self._config.bus!r} of {self._config.grid!r}; stop one"
            )
        return None

    def _on_timer(self) -> None:
        due_s = self._timer_s
        self._timer_s = math.inf
        try:
            self._step(max(self._loop.time(), due_s))
        except Exception as error:  # the loop would only log it; `run` must raise it
            if not self._failed.done():
                self._failed.set_exception(error)

    def _step(self, now_s: float) -> None:
        core = self._core
        if not core:
            return
        output = core.step(now_s)
        publish = self._link.publish
        if output.setpoint:
            publish(self._setpoint_topic, encode(output.setpoint))
        for name, link in output.links:
            publish(self._link_topics[name], encode(link))
        self._sent += len(output.links)
        self._journal.note_terms(core.consensus)
        if self._verbose_journal:
            for entry in self._verbose_journal.entries(core.heard, core.estimator):
                self._write(entry)
        if output.remarks:
            self._remarks = output.remarks  # under a moving load, only the latest is logged
        digest = core.status_digest()
        if output.setpoint or self._remarks or digest != self._digest:
            # A little later, so that the status tells the outcome and is not in control's way.
            self._digest = digest
            self._status_s = min(self._status_s, now_s + max(0.1, self._config.interval_s))
        if now_s >= self._status_s:
            self._report(now_s, core.status(now_s))
        # A timer that is too early costs one idle step, which is cheaper than moving it every time.
        wake_s = min(output.wake_s, self._status_s)
        if wake_s < self._timer_s:
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(wake_s, self._on_timer)
            self._timer_s = wake_s

    def _report(self, now_s: float, status: Status) -> None:
        self._status_s = now_s + self._config.heartbeat_s
        unsent = {"unsent": self._link.overflowed} if self._link.overflowed else {}
        counted = replace(
            status,
            instance=self._instance,
            connection=self._link.serial,
            sent=self._sent,
            received=self._received,
            dropped=dict(self._gate.dropped) | unsent,
        )
        self._link.publish(self._status_topic, encode(counted))
        if self._remarks and now_s >= self._remarked_s + REMARK_EVERY_S:
            for event, text in self._remarks:
                self._write(LogEntry(event, text, alarming=event in ALARMING_REMARKS))
            self._remarks = []
            self._remarked_s = now_s
        for entry in self._journal.entries(now_s, status):
            self._write(entry, status)

    def _write(self, entry: LogEntry, status: Status | None = None) -> None:
        values = {key: getattr(status, key) for key in LOGGED_KEYS} if status else {}
        if entry.terms:
            values["consensus"] = asdict(entry.terms)
        extra = {"event": entry.event, "values": values}
        self._log.log(logging.WARNING if entry.alarming else logging.INFO, entry.text, extra=extra)
