"""The one MQTT client: paho driven directly on the event loop, reconnecting by itself.

Everything is sent at QoS 0 and never retained. Senders repeat their whole state instead.
"""

import asyncio
import logging
import secrets
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from evengrid_broker.client.endpoint import BrokerError, Endpoint
from evengrid_broker.client.tasks import task_group
from evengrid_broker.protocol.wire import Incoming

KEEPALIVE_S = 20
MAX_BACKLOG = 20_000
MAX_BATCH = 200
_TIMEOUT_S = 10.0
_FIRST_PAUSE_S = 0.05
_LONGEST_PAUSE_S = 1.0


class MqttLink:
    def __init__(
        self,
        endpoint: Endpoint,
        subscriptions: Sequence[str],
        on_messages: Callable[[list[Incoming]], None],
        log: logging.Logger,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        """`on_messages` gets all that has arrived at once, so that a busy receiver works less, not more."""
        self.connected = asyncio.Event()
        self.overflowed = 0
        self._endpoint = endpoint
        self._subscriptions = subscriptions
        self._on_messages = on_messages
        self._log = log
        self._will = will
        # Random, because clients with one id evict each other in a loop.
        self._client_id = f"evengrid{secrets.token_hex(7)}"
        self._client: Client | None = None
        self._batch: list[Incoming] = []
        self._backlog = 0

    def publish(self, topic: str, payload: bytes) -> None:
        """Send now if possible. While the broker is away or not reading, the message is lost."""
        client = self._client
        if client is None or not self.connected.is_set():
            return
        if self._backlog >= MAX_BACKLOG:
            self.overflowed += 1
            return
        client.publish(topic, payload)
        if self._client and client.want_write():
            self._queue_write()

    async def run(self, patience_s: float | None = None) -> None:
        """Stay connected until cancelled. Give up if the first connection takes over `patience_s`."""
        loop = asyncio.get_running_loop()
        url = self._endpoint.url
        deadline = None if patience_s is None else loop.time() + patience_s
        pause_s = _FIRST_PAUSE_S
        complained = False
        while True:
            try:
                await self._session(announce=complained)
                trouble = "it closed the connection"
            except ssl.SSLCertVerificationError as error:
                raise BrokerError(
                    f"the certificate of {url} is not trusted: {error.verify_message}; "
                    "give the CA that signed it with --ca-file"
                ) from None
            except ssl.SSLError as error:
                if error.reason == "WRONG_VERSION_NUMBER":
                    raise BrokerError(f"{url} does not speak TLS; is it mqtt://?") from None
                trouble = f"TLS failed: {error.reason or error}"
            except OSError as error:
                trouble = error.strerror or "no answer"
            if self.connected.is_set():
                self.connected.clear()
                deadline = None
                pause_s = _FIRST_PAUSE_S
                complained = False
            if deadline is not None:
                if loop.time() >= deadline:
                    raise BrokerError(f"cannot reach an MQTT broker at {url}: {trouble}")
            elif not complained:
                complained = True
                self._log.warning(f"no broker at {url} ({trouble}); retrying", extra={"event": "broker_lost"})
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    @asynccontextmanager
    async def running(self, patience_s: float | None = None) -> AsyncIterator[None]:
        """Run beside the block, which starts once subscribed. Whichever fails first stops the other."""
        try:
            async with task_group() as tasks:
                task = tasks.create_task(self.run(patience_s), name="mqtt link")
                await self.connected.wait()
                yield
                task.cancel()
        finally:
            self.connected.clear()

    async def _session(self, announce: bool) -> None:
        loop = asyncio.get_running_loop()
        endpoint = self._endpoint
        client = self._new_client()
        # The name look-up and the TLS handshake block.
        await asyncio.to_thread(client.connect, endpoint.host, endpoint.port, KEEPALIVE_S)
        connection: Any = client.socket()
        if connection is None:
            return
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client = client
        self._backlog = 0
        self._announce = announce
        self._descriptor: int = connection.fileno()
        self._ended: asyncio.Future[None] = loop.create_future()
        client.on_socket_close = lambda *_: self._end()
        loop.add_reader(self._descriptor, self._read)
        try:
            while True:
                ended, _ = await asyncio.wait([self._ended], timeout=KEEPALIVE_S / 4)
                if ended:
                    break
                client.loop_misc()
                if not self.connected.is_set() and not self._ended.done():
                    raise TimeoutError
            self._ended.result()
        except asyncio.CancelledError:
            with suppress(OSError):
                client.disconnect()  # a clean goodbye, so the broker sends no will
            raise
        finally:
            self._end()
            client.on_socket_close = None
            connection.close()

    def _new_client(self) -> Client:
        endpoint = self._endpoint
        client = Client(CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False)
        client.connect_timeout = _TIMEOUT_S
        if endpoint.login:
            client.username_pw_set(endpoint.login.username, endpoint.login.password)
        if endpoint.tls:
            try:
                client.tls_set_context(ssl.create_default_context(cafile=endpoint.ca_file))
            except OSError as error:
                raise BrokerError(
                    f"{endpoint.ca_file}: not a readable CA certificate: {error.strerror}"
                ) from None
        if self._will:
            topic, payload = self._will
            client.will_set(topic, payload)
        client.on_connect = self._signed_in
        client.on_subscribe = self._subscribed
        client.on_message = self._collect
        return client

    def _signed_in(self, client: Client, _data: Any, _flags: Any, code: Any, _properties: Any) -> None:
        if not code.is_failure:
            client.subscribe([(topic, 0) for topic in self._subscriptions])  # they vanish on reconnect
        elif code != "Server unavailable":
            login = self._endpoint.login
            who = (
                f"user {login.username!r}; check the password"
                if login
                else "an anonymous client; give --login"
            )
            raise BrokerError(f"{self._endpoint.url} refused {who} ({code})")

    def _subscribed(self, _client: Client, _data: Any, _id: int, codes: list[Any], _properties: Any) -> None:
        for topic, code in zip(self._subscriptions, codes, strict=False):
            if code.is_failure:
                raise BrokerError(f"{self._endpoint.url} refused a subscription to {topic}")
        self.connected.set()
        if self._announce:
            self._log.info(f"connected to {self._endpoint.url}", extra={"event": "broker_back"})

    def _collect(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        with suppress(UnicodeError):
            self._batch.append(Incoming(message.topic, message.payload, message.retain))

    def _read(self) -> None:
        client = self._client
        if client is None:
            return
        batch: list[Incoming] = []
        self._batch = batch
        try:
            for count in range(MAX_BATCH):
                client.loop_read()
                nothing_came = len(batch) == count
                if nothing_came or self._client is None:
                    break
            if self._client and client.want_write():
                self._queue_write()
            connection = client.socket()
            # TLS may hold decrypted bytes that the selector knows nothing of.
            if isinstance(connection, ssl.SSLSocket) and connection.pending():
                asyncio.get_running_loop().call_soon(self._read)
            if batch:
                self._on_messages(batch)
        except Exception as error:  # the loop would only log it; `run` must raise it
            self._end(error)

    def _queue_write(self) -> None:
        if not self._backlog:
            asyncio.get_running_loop().add_writer(self._descriptor, self._write)
        self._backlog += 1

    def _write(self) -> None:
        if client := self._client:
            client.loop_write()
            if self._client and not client.want_write():
                asyncio.get_running_loop().remove_writer(self._descriptor)
                self._backlog = 0

    def _end(self, error: Exception | None = None) -> None:
        if self._client is None:
            return
        self._client = None
        loop = self._ended.get_loop()
        loop.remove_reader(self._descriptor)
        loop.remove_writer(self._descriptor)
        if error:
            self._ended.set_exception(error)
        else:
            self._ended.set_result(None)
