"""The one MQTT client, which reconnects by itself.

Everything is sent at QoS 0 and never retained. Senders repeat their whole state instead.
"""

import asyncio
import logging
import secrets
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from evengrid_broker.client.endpoint import BrokerError, Endpoint
from evengrid_broker.client.keepalive import KeepAlive
from evengrid_broker.client.process import in_thread, task_group
from evengrid_broker.client.reconnect import STEADY_S, Backoff, ClosedByPeer, FaultKind, MqttConnectionError
from evengrid_broker.client.session import Session
from evengrid_broker.client.tls import MANUAL, protocol_mismatch, tls_refusal, verifying_context
from evengrid_broker.protocol.wire import Incoming

MAX_BACKLOG = 20_000
KEEPALIVE_S = 20
CONNECT_WITHIN_S = 10.0


class Will(NamedTuple):
    """The last will: the message that the broker publishes if this client vanishes."""

    topic: str
    payload: bytes


class MqttLink:
    """A client that stays subscribed to its topics, whatever happens to the broker or the network."""

    def __init__(
        self,
        endpoint: Endpoint,
        subscriptions: Sequence[str],
        on_messages: Callable[[list[Incoming]], None],
        log: logging.Logger,
        *,
        heartbeat_s: float = 1.0,
        will: Callable[[], Will] | None = None,
        on_connected: Callable[[], None] = lambda: None,
    ) -> None:
        """`on_messages` gets all that has arrived in one batch, so that a busy receiver works less.

        A message is expected every `heartbeat_s`. `will` is called anew for each connection.
        """
        self.connected = asyncio.Event()
        self.overflowed = 0
        """The number of messages dropped because the broker was not reading."""
        self.serial = 0
        """The number of attempts to connect so far."""
        self._endpoint = endpoint
        self._subscriptions = subscriptions
        self._on_messages = on_messages
        self._on_connected = on_connected
        self._will = will
        self._log = log
        # Random, because clients with one id evict each other in a loop. It is kept for all our
        # connections, so that each new one makes the broker end the one before.
        self._client_id = f"evengrid{secrets.token_hex(7)}"
        self._keepalive = KeepAlive(heartbeat_s)
        self._backoff = Backoff(endpoint.url, log)
        self._session: Session | None = None
        self._connected_s: float | None = None
        """When the latest connection was made; None until the first."""
        self._steady_timer: asyncio.TimerHandle | None = None

    @property
    def connected_for_s(self) -> float:
        if self._connected_s is None or not self.connected.is_set():
            return 0.0
        return asyncio.get_running_loop().time() - self._connected_s

    def publish(self, topic: str, payload: bytes) -> None:
        """Send now if possible. While the broker is away or not reading, the message is lost."""
        session = self._session
        if session is None or not self.connected.is_set():
            return
        if session.backlog >= MAX_BACKLOG:
            self.overflowed += 1
            return
        session.publish(topic, payload)

    async def run(self, patience_s: float | None = None) -> None:
        """Stay connected until cancelled.

        Only the first connection can fail for good: by a refusal, or by taking over `patience_s`. Later
        refusals are retried, since they also happen while a broker's user database is down.
        """
        loop = asyncio.get_running_loop()
        deadline_s = loop.time() + (patience_s or 0.0)
        while True:
            error = await self._attempt()
            lasted_s = self.connected_for_s
            self.connected.clear()
            is_first = self._connected_s is None
            if is_first and error.kind is FaultKind.REFUSED and not self._endpoint.keeps_trying:
                raise BrokerError(error.text)
            has_deadline = is_first and patience_s is not None
            if has_deadline and loop.time() >= deadline_s:
                cause = f"{error.text}; {error.likely_cause}" if error.likely_cause else error.text
                raise BrokerError(f"cannot reach an MQTT broker at {self._endpoint.url}: {cause}")
            await asyncio.sleep(
                self._backoff.failed(loop.time(), error, lasted_s=lasted_s, quiet=has_deadline)
            )

    @asynccontextmanager
    async def running(self, patience_s: float | None = None) -> AsyncIterator[None]:
        """Run the link beside the block, which starts once subscribed. A failure of either stops both."""
        try:
            async with task_group() as tasks:
                task = tasks.create_task(self.run(patience_s), name="mqtt link")
                await self.connected.wait()
                yield
                task.cancel()
        finally:
            self.connected.clear()

    async def _attempt(self) -> MqttConnectionError:
        """Connect, stay connected for as long as that lasts, and return why it ended."""
        self.serial += 1
        try:
            client = await self._connect()
        except MqttConnectionError as failure:
            error = failure
        else:
            self._session = Session(
                client,
                endpoint=self._endpoint,
                subscriptions=self._subscriptions,
                keepalive=self._keepalive,
                on_subscribed=self._subscribed,
                on_messages=self._on_messages,
            )
            try:
                error = await self._session.run()
            finally:
                self._session = None
                if self._steady_timer:
                    self._steady_timer.cancel()
        # A port that has served us speaks our protocol, and hangs up only while its broker is away.
        if isinstance(error, ClosedByPeer) and self._connected_s is None:
            return await in_thread(lambda: protocol_mismatch(self._endpoint)) or error
        return error

    async def _connect(self) -> Client:
        """Return a client that has opened its socket and sent its login, or raise `MqttConnectionError`."""
        endpoint = self._endpoint
        client = Client(CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False)
        client.connect_timeout = CONNECT_WITHIN_S
        if endpoint.login:
            client.username_pw_set(endpoint.login.username, endpoint.login.password)
        if endpoint.tls:
            client.tls_set_context(verifying_context(endpoint, self._log))
        if self._will:
            will = self._will()
            client.will_set(will.topic, will.payload)
        if error := await in_thread(lambda: _open_socket(client, endpoint)):
            raise error
        return client

    def _subscribed(self) -> None:
        loop = asyncio.get_running_loop()
        self._connected_s = loop.time()
        self._steady_timer = loop.call_later(STEADY_S, self._backoff.steady)
        self.connected.set()
        self._backoff.connected()
        self._on_connected()


def _open_socket(client: Client, endpoint: Endpoint) -> MqttConnectionError | None:
    """Look the host up, connect and shake hands, all of which block.

    A failure is returned and not raised, since a traceback would keep the failed socket open.
    """
    try:
        client.connect(endpoint.host, endpoint.port, KEEPALIVE_S)
    except ssl.SSLCertVerificationError as error:
        return tls_refusal(f"the certificate of {endpoint.url} is not trusted: {error.verify_message}")
    except ssl.SSLError as error:
        if error.reason == "WRONG_VERSION_NUMBER":
            return tls_refusal(f"{endpoint.url} does not speak TLS: {error}")
        return ClosedByPeer(f"TLS failed: {error} (see {MANUAL})")
    except (ConnectionResetError, ConnectionAbortedError, BrokenPipeError):
        return ClosedByPeer("it closed the connection at once")
    except OSError as error:
        return MqttConnectionError(FaultKind.UNREACHABLE, error.strerror or "no answer")
    return None if client.socket() else ClosedByPeer("it closed the connection at once")
