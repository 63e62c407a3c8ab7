"""One connection, from its login to its end: paho driven directly on the event loop."""

import asyncio
import socket
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import MQTTErrorCode

from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.client.keepalive import KeepAlive, KeepAliveAction
from evengrid_broker.client.reconnect import SHARED_ID, ClosedByPeer, FaultKind, MqttConnectionError
from evengrid_broker.protocol.wire import Incoming
from evengrid_grid.notes import listed

MAX_BATCH = 200
SIGN_IN_S = 5.0
SUSPECT_WITHIN_S = 0.5
"""A topic is suspected if the connection ends this soon after its first message."""
SMALL_BYTES = 500
"""A message smaller than this is unlikely to be over a broker's size limit."""


class _FirstMessage(NamedTuple):
    topic: str
    size_bytes: int
    sent_s: float


class Session:
    def __init__(
        self,
        client: Client,
        *,
        endpoint: Endpoint,
        subscriptions: Sequence[str],
        keepalive: KeepAlive,
        on_subscribed: Callable[[], None],
        on_messages: Callable[[list[Incoming]], None],
    ) -> None:
        """`client` must have opened its socket and sent its login."""
        self.backlog = 0
        self._client = client
        self._endpoint = endpoint
        self._subscriptions = subscriptions
        self._keepalive = keepalive
        self._on_subscribed = on_subscribed
        self._on_messages = on_messages
        self._loop = asyncio.get_running_loop()
        connection: Any = client.socket()
        self._socket: socket.socket = connection
        self._descriptor = self._socket.fileno()
        self._ended = asyncio.Event()
        self._error: Exception | None = None
        self._is_signed_in = self._is_subscribed = False
        self._batch: list[Incoming] = []
        self._first_messages: dict[str, _FirstMessage] = {}

    def publish(self, topic: str, payload: bytes) -> None:
        if self._ended.is_set():
            return
        if topic not in self._first_messages:
            first = _FirstMessage(topic=topic, size_bytes=len(payload), sent_s=self._loop.time())
            self._first_messages[topic] = first
        self._client.publish(topic, payload)
        self._queue_rest()

    async def run(self) -> MqttConnectionError:
        """Serve the connection until it ends, and return why. An error in a callback is raised."""
        client = self._client
        client.on_connect = self._signed_in
        client.on_subscribe = self._subscribed
        client.on_message = self._collect
        client.on_socket_close = lambda *_: self._end()
        with suppress(OSError):  # macOS refuses this once the other end has hung up
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._loop.add_reader(self._descriptor, self._read)
        self._keepalive.expect_answer(self._loop.time(), at_least_s=SIGN_IN_S)
        self._timer = self._loop.call_at(self._keepalive.wake_s, self._check)
        try:
            await self._ended.wait()
        finally:
            self._timer.cancel()
            self._end()
            client.on_socket_close = None
            with suppress(OSError):
                client.disconnect()  # a clean goodbye, so that a broker that still hears us sends no will
            self._socket.close()
        if isinstance(self._error, MqttConnectionError):
            return self._error
        if self._error:
            raise self._error
        return self._close_error()

    def _signed_in(self, client: Client, _data: Any, _flags: Any, code: Any, _properties: Any) -> None:
        if code == "Server unavailable":
            raise MqttConnectionError(FaultKind.UNREACHABLE, "it says that it is unavailable")
        if code == "Client identifier not valid":
            raise self._refusal("this client's id; let it admit ids that begin with 'evengrid'")
        if code.is_failure:
            login = self._endpoint.login
            if login:
                raise self._refusal(f"user {login.username!r}; check the password ({code})")
            raise self._refusal(f"an anonymous client; give --login ({code})")
        self._is_signed_in = True
        client.subscribe([(topic, 0) for topic in self._subscriptions])

    def _subscribed(self, _client: Client, _data: Any, _id: int, codes: list[Any], _properties: Any) -> None:
        for topic, code in zip(self._subscriptions, codes, strict=False):
            if code.is_failure:
                raise self._refusal(f"a subscription to {topic}")
        self._is_subscribed = True
        self._on_subscribed()

    def _refusal(self, what: str) -> MqttConnectionError:
        return MqttConnectionError(FaultKind.REFUSED, f"{self._endpoint.url} refused {what}")

    def _collect(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        with suppress(UnicodeError):
            self._batch.append(Incoming(message.topic, message.payload, message.retain))

    def _check(self) -> None:
        action = self._keepalive.check(self._loop.time())
        if action is KeepAliveAction.DEAD or self._client.loop_misc() == MQTTErrorCode.MQTT_ERR_CONN_LOST:
            self._end(self._timeout_error())
            return
        if action is KeepAliveAction.PING:
            # paho has no public ping. A short keep-alive instead would have brokers drop a busy client.
            self._client._send_pingreq()
        self._queue_rest()
        self._timer = self._loop.call_at(self._keepalive.wake_s, self._check)

    def _read(self) -> None:
        if self._ended.is_set():
            return
        self._keepalive.received(self._loop.time())
        batch: list[Incoming] = []
        self._batch = batch
        try:
            for count in range(MAX_BATCH):
                if self._client.loop_read() == MQTTErrorCode.MQTT_ERR_PROTOCOL and not self._is_signed_in:
                    raise ClosedByPeer("what answers there does not speak MQTT 3.1.1")
                nothing_came = len(batch) == count
                if nothing_came or self._ended.is_set():
                    break
            self._queue_rest()
            # TLS may hold decrypted bytes that the selector knows nothing of.
            if isinstance(self._socket, ssl.SSLSocket) and self._socket.pending():
                self._loop.call_soon(self._read)
            if not self._is_subscribed:  # an answer is still due
                self._keepalive.expect_answer(self._loop.time(), at_least_s=SIGN_IN_S)
            if batch:
                self._on_messages(batch)
        except Exception as error:  # the loop would only log it; `run` must raise it
            self._end(error)

    def _queue_rest(self) -> None:
        """Have the loop write what the socket did not take at once, as soon as it has room."""
        if self._client.want_write() and not self._ended.is_set():
            if not self.backlog:
                self._loop.add_writer(self._descriptor, self._write)
            self.backlog += 1

    def _write(self) -> None:
        self._client.loop_write()
        if not (self._ended.is_set() or self._client.want_write()):
            self._loop.remove_writer(self._descriptor)
            self.backlog = 0

    def _end(self, error: Exception | None = None) -> None:
        self._error = self._error or error
        if not self._ended.is_set():
            self._ended.set()
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)

    def _timeout_error(self) -> MqttConnectionError:
        if not self._is_signed_in:
            return MqttConnectionError(FaultKind.UNREACHABLE, "no answer")
        likely_cause = "it falls silent each time, so likely it is overloaded, or the network loses packets"
        return MqttConnectionError(FaultKind.DROPPED, "it has stopped answering", likely_cause=likely_cause)

    def _close_error(self) -> MqttConnectionError:
        """The error for a closed connection. MQTT 3.1.1 gives no reason, so the last traffic must tell."""
        if not self._is_signed_in:
            return ClosedByPeer("it closed the connection without answering the login")
        if not self._is_subscribed:
            likely_cause = (
                f"likely its access rules forbid subscribing to {listed(self._subscriptions, most=3)}"
            )
            likely_cause += f", or else {SHARED_ID}"
            return MqttConnectionError(
                FaultKind.DROPPED,
                "it closed the connection when asked to subscribe",
                likely_cause=likely_cause,
            )
        since_s = self._loop.time() - SUSPECT_WITHIN_S
        suspects = [each for each in self._first_messages.values() if each.sent_s >= since_s]
        likely_cause = f"{_likely_cause(suspects)}, or else {SHARED_ID}" if suspects else ""
        return MqttConnectionError(FaultKind.DROPPED, "it closed the connection", likely_cause=likely_cause)


def _likely_cause(suspects: list[_FirstMessage]) -> str:
    """The likely cause of a drop that followed the first messages on these topics."""
    largest = max(suspects, key=lambda each: each.size_bytes)
    rules = f"its access rules forbid publishing on {listed([each.topic for each in suspects], most=3)}"
    size = (
        f"{largest.size_bytes:,} bytes on {largest.topic} are over its limit (max_packet_size in Mosquitto)"
    )
    return f"likely {rules}, or {size}" if largest.size_bytes < SMALL_BYTES else f"likely {size}, or {rules}"
