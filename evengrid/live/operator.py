"""An operator's MQTT client: follows one grid and sends it commands. Control never depends on one."""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from evengrid_broker.client.connection import MqttLink
from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.protocol.telemetry import Notice, Reply, Status, Summary
from evengrid_broker.protocol.topics import ANY, Topics, levels_of
from evengrid_broker.protocol.wire import Gate, Incoming, encode
from evengrid_broker.server.mosquitto import MAX_PACKET_BYTES
from evengrid_grid.errors import EvengridError
from evengrid_grid.state import State

log = logging.getLogger("evengrid.watch")

GridMessage = Summary | State | Status | Notice | Reply
_KINDS: dict[str, type[GridMessage]] = {
    "state": Summary,
    "snapshot": State,
    "status": Status,
    "event": Notice,
    "reply": Reply,
}
EVERYTHING = ("state", "snapshot", "status/+", "event", "reply")
LISTEN_S = 0.6
"""How long to listen so as to hear every plant on a broker."""


class Operator:
    """Keeps a grid's latest messages. `state` and `snapshot` are named after their topics."""

    def __init__(self, endpoint: Endpoint, grid_name: str, follow: Sequence[str] = EVERYTHING) -> None:
        self.topics = Topics(grid_name)
        self.state: Summary | None = None
        self.snapshot: State | None = None
        self.statuses: dict[str, Status] = {}
        self.heard_s: dict[str, float] = {}
        """The monotonic time of the last message on each topic, by its name below the grid's."""
        self.listeners: list[Callable[[GridMessage], None]] = []
        self.gate = Gate(log, MAX_PACKET_BYTES)
        self.link = MqttLink(
            endpoint,
            subscriptions=[self.topics.under(topic) for topic in follow],
            on_messages=self._on_messages,
            log=log,
        )
        self._message_event = asyncio.Event()
        self._awaited: dict[str, Reply | None] = {}

    @asynccontextmanager
    async def running(self, patience_s: float | None = 3.0) -> AsyncIterator["Operator"]:
        async with self.link.running(patience_s):
            yield self

    async def until(self, condition: Callable[[], object], timeout_s: float | None = None) -> None:
        """Wait until `condition` holds, trying it after every message. Raises `TimeoutError`."""
        async with asyncio.timeout(timeout_s):
            while not condition():
                await self._message_event.wait()

    async def command(self, levels: Sequence[str], fields: dict[str, Any], timeout_s: float = 5.0) -> Reply:
        """Publish a command on cmd/<levels>, and return the plant's reply."""
        label = secrets.token_hex(6)
        self._awaited[label] = None
        try:
            self.link.publish(self.topics.command(*levels), encode(fields | {"id": label}))
            with suppress(TimeoutError):
                await self.until(lambda: self._awaited[label], timeout_s)
        finally:
            reply = self._awaited.pop(label)
        if reply is None:
            raise EvengridError(
                f"no plant of a grid named {self.topics.grid!r} answered within {timeout_s:g} s"
            )
        return reply

    def _on_messages(self, batch: list[Incoming]) -> None:
        now_s = time.monotonic()
        for incoming in batch:
            levels = levels_of(incoming.topic)
            kind = _KINDS[levels[0]]
            message: GridMessage | None = self.gate.admit(now_s, incoming, kind)
            if isinstance(message, Summary):
                self.state = message
            elif isinstance(message, State):
                self.snapshot = message
            elif isinstance(message, Status):
                bus = levels[1]
                known = self.statuses.get(bus)
                if not message.online and known and known.instance != message.instance:
                    continue  # the will of an agent that never held the bus, or no longer does
                if not message.online and known and message.connection < known.connection:
                    continue  # the will of a connection that the agent has replaced
                self.statuses[bus] = message
            elif isinstance(message, Reply) and message.id in self._awaited:
                self._awaited[message.id or ""] = message
            if message is not None:
                self.heard_s["/".join(levels)] = now_s
                for listener in self.listeners:
                    listener(message)
        self._message_event.set()
        self._message_event = asyncio.Event()


class NameListener:
    """Collects the names of the grids that run on a broker, or waits for the one of that `name`."""

    def __init__(self, endpoint: Endpoint, *, name: str | None = None, log: logging.Logger = log) -> None:
        self.names: set[str] = set()
        self.heard = asyncio.Event()
        self.error_text: str | None = None
        self.link = MqttLink(
            endpoint, subscriptions=[Topics(name or ANY).state], on_messages=self._note, log=log
        )

    def _note(self, batch: list[Incoming]) -> None:
        for incoming in batch:
            if not incoming.retained:
                _root, name, *_ = incoming.topic.split("/")
                self.names.add(name)
                self.heard.set()


async def find_grid(endpoint: Endpoint, patience_s: float = 3.0) -> str:
    """The name of the one grid that is running on a broker."""
    listener = NameListener(endpoint)
    async with listener.link.running(patience_s):
        await asyncio.sleep(LISTEN_S)
        with suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                await listener.heard.wait()
    return the_one_grid(listener.names, endpoint)


def the_one_grid(names: set[str], endpoint: Endpoint) -> str:
    if not names:
        raise EvengridError(f"no grid is running on {endpoint.url}; start one with `evengrid up`")
    if len(names) > 1:
        raise EvengridError(
            f"several grids run on {endpoint.url}; choose with --grid: {', '.join(sorted(names))}"
        )
    return next(iter(names))
