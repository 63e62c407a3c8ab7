"""What the embedded broker remembers, and who gets each message. It does no I/O."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Protocol

from paho.mqtt.client import topic_matches_sub

from evengrid_broker.server.mosquitto import MAX_QUEUED_MESSAGES
from evengrid_broker.server.packets import Message, has_wildcard, publish_bytes

HIGHEST_QOS = 1
"""The highest QoS that a subscriber is granted. Publishers may use 2."""
_HIGHEST_ID = 2**16 - 1
_CACHED_TOPICS = 2**16


class ClientTransport(Protocol):
    """What the router needs of a client's connection."""

    is_backed_up: bool

    def send(self, data: bytes) -> None: ...

    def disconnect(self) -> None: ...


@dataclass(eq=False)
class ClientSession:
    """One client's state. Unless it is `clean`, it outlives the connection."""

    client_id: str
    clean: bool
    transport: ClientTransport | None = None
    filters: set[str] = field(default_factory=set)
    unacknowledged: dict[int, Message] = field(default_factory=dict)
    """The QoS 1 messages that are in flight or wait for the client, by packet id, the oldest first."""
    unreleased: set[int] = field(default_factory=set)
    """The ids of QoS 2 messages that were passed on already, and that the client may repeat."""
    _last_id: int = 0

    def deliver(self, message: Message) -> None:
        """Send or queue a message. A client that is too far behind misses it, and holds up nobody else."""
        packet_id = 0
        if message.qos:
            if len(self.unacknowledged) >= MAX_QUEUED_MESSAGES:
                return
            packet_id = self._free_id()
            self.unacknowledged[packet_id] = message
        if self.transport and (message.qos or not self.transport.is_backed_up):
            self.transport.send(publish_bytes(message, packet_id=packet_id))

    def attach(self, transport: ClientTransport) -> None:
        self.transport = transport
        for packet_id, message in self.unacknowledged.items():
            transport.send(publish_bytes(message, packet_id=packet_id, again=True))

    def _free_id(self) -> int:
        while True:
            self._last_id = self._last_id % _HIGHEST_ID + 1
            if self._last_id not in self.unacknowledged:
                return self._last_id


class Router:
    """The broker's sessions, subscriptions and retained messages."""

    def __init__(self) -> None:
        self.sessions: dict[str, ClientSession] = {}
        self._retained: dict[str, Message] = {}
        # By filter, the QoS granted to each subscriber. Thousands of filters are plain, and a few are not.
        self._plain: dict[str, dict[ClientSession, int]] = {}
        self._wild: dict[str, dict[ClientSession, int]] = {}
        self._receivers = lru_cache(_CACHED_TOPICS)(self._find_receivers)

    def resume(self, client_id: str, *, clean: bool) -> ClientSession | None:
        """End any other connection under this id, and return the stored session if there is one to resume."""
        if (session := self.sessions.get(client_id)) and session.transport:
            session.transport.disconnect()
        if clean and client_id in self.sessions:
            self._forget(self.sessions[client_id])
        return self.sessions.get(client_id)

    def begin(self, client_id: str, *, clean: bool) -> ClientSession:
        self.sessions[client_id] = ClientSession(client_id=client_id, clean=clean)
        return self.sessions[client_id]

    def detach(self, session: ClientSession) -> None:
        session.transport = None
        if session.clean:
            self._forget(session)

    def subscribe(self, session: ClientSession, topic_filter: str, qos: int) -> None:
        session.filters.add(topic_filter)
        self._table(topic_filter).setdefault(topic_filter, {})[session] = qos
        self._receivers.cache_clear()
        for topic, message in self._retained.items():
            if topic_matches_sub(topic_filter, topic):
                session.deliver(replace(message, qos=min(qos, message.qos)))

    def unsubscribe(self, session: ClientSession, topic_filter: str) -> None:
        if topic_filter not in session.filters:
            return
        session.filters.remove(topic_filter)
        table = self._table(topic_filter)
        del table[topic_filter][session]
        if not table[topic_filter]:
            del table[topic_filter]
        self._receivers.cache_clear()

    def publish(self, message: Message) -> None:
        topic = message.topic
        if message.retain and message.payload:
            self._retained[topic] = message
        elif message.retain:
            self._retained.pop(topic, None)
        for session, qos in self._receivers(topic).items():
            # Only what was stored before a subscription is marked as retained.
            session.deliver(Message(topic, message.payload, qos=min(qos, message.qos), retain=False))

    def _find_receivers(self, topic: str) -> dict[ClientSession, int]:
        """The sessions subscribed to a topic, each at the highest QoS of its filters that match."""
        receivers = dict(self._plain.get(topic, {}))
        for topic_filter, subscribers in self._wild.items():
            if topic_matches_sub(topic_filter, topic):
                for session, qos in subscribers.items():
                    receivers[session] = max(qos, receivers.get(session, 0))
        return receivers

    def _table(self, topic_filter: str) -> dict[str, dict[ClientSession, int]]:
        return self._wild if has_wildcard(topic_filter) else self._plain

    def _forget(self, session: ClientSession) -> None:
        for topic_filter in list(session.filters):
            self.unsubscribe(session, topic_filter)
        del self.sessions[session.client_id]
