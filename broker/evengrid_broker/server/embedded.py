"""The embedded MQTT 3.1.1 broker, as a process: python -m evengrid_broker.server.embedded PORT.

It listens on loopback only, enforces no access rules, and keeps nothing on disk.
"""

import asyncio
import os
import secrets
import sys
from contextlib import suppress

from evengrid_broker.client.endpoint import LOOPBACK
from evengrid_broker.server.mosquitto import MAX_PACKET_BYTES
from evengrid_broker.server.packets import (
    ConnectReturnCode,
    Malformed,
    Message,
    Packet,
    PacketType,
    checked_qos,
    connack_bytes,
    packet_bytes,
    read_connect,
    take_packet,
)
from evengrid_broker.server.routing import HIGHEST_QOS, ClientSession, Router

MAX_BACKLOG_BYTES = 2 * MAX_PACKET_BYTES
CONNECT_WITHIN_S = 20.0
KEEPALIVES_OF_SILENCE = 1.5
_WAITING_CONNECTIONS = 4096
"""The listening socket's backlog, which is long because all agents connect at once."""
# One for all, since each read is copied out at once. asyncio would allocate 256 kB for every read.
_READ_BUFFER = memoryview(bytearray(2**16))


class ClientConnection(asyncio.BufferedProtocol):
    """The broker's end of one client's connection."""

    def __init__(self, router: Router) -> None:
        self.is_backed_up = False
        self._router = router
        self._loop = asyncio.get_running_loop()
        self._stream = bytearray()
        self._outbox: list[bytes] = []
        self._session: ClientSession | None = None
        self._will: Message | None = None
        self._is_open = True
        self._received_s = self._loop.time()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport  # asyncio has set TCP_NODELAY on it
        transport.set_write_buffer_limits(high=MAX_BACKLOG_BYTES)
        self._timer = self._loop.call_later(CONNECT_WITHIN_S, self.disconnect)

    def connection_lost(self, exc: Exception | None) -> None:
        self.disconnect()

    def pause_writing(self) -> None:
        self.is_backed_up = True

    def resume_writing(self) -> None:
        self.is_backed_up = False

    def get_buffer(self, sizehint: int) -> memoryview:
        return _READ_BUFFER

    def buffer_updated(self, nbytes: int) -> None:
        self._received_s = self._loop.time()
        self._stream += _READ_BUFFER[:nbytes]
        try:
            if not self._session and self._stream[0] != PacketType.CONNECT << 4:  # such as a browser, or TLS
                raise Malformed
            while self._is_open and (packet := take_packet(self._stream, max_bytes=MAX_PACKET_BYTES)):
                if self._session:
                    self._serve(self._session, packet)
                else:
                    self._sign_in(packet)
        except Malformed:
            self.disconnect()

    def send(self, data: bytes) -> None:
        """Queue bytes for the client. One turn of the loop makes one write, so a backlog costs less."""
        if not self._outbox:
            self._loop.call_soon(self._flush)
        self._outbox.append(data)

    def disconnect(self) -> None:
        if not self._is_open:
            return
        self._is_open = False
        self._timer.cancel()
        self._flush()
        self._transport.abort()  # close() would wait for a frozen client to read
        if self._session:
            self._router.detach(self._session)
        if self._will:
            self._router.publish(self._will)

    def _flush(self) -> None:
        if not self._transport.is_closing():
            self._transport.write(b"".join(self._outbox))
        self._outbox.clear()

    def _sign_in(self, packet: Packet) -> None:
        connect = read_connect(packet)
        if not connect or not (connect.client_id or connect.clean):
            self.send(
                connack_bytes(ConnectReturnCode.ID_NEEDED if connect else ConnectReturnCode.OTHER_VERSION)
            )
            self.disconnect()
            return
        client_id = connect.client_id or secrets.token_hex(12)
        earlier = self._router.resume(client_id, clean=connect.clean)
        self._session = earlier or self._router.begin(client_id, clean=connect.clean)
        self._will = connect.will
        self.send(connack_bytes(ConnectReturnCode.ACCEPTED, resumed=earlier is not None))
        self._session.attach(self)
        self._timer.cancel()
        if connect.keepalive_s:
            self._check_keepalive(KEEPALIVES_OF_SILENCE * connect.keepalive_s)

    def _check_keepalive(self, longest_s: float) -> None:
        left_s = self._received_s + longest_s - self._loop.time()
        if left_s > 0:
            self._timer = self._loop.call_later(left_s, self._check_keepalive, longest_s)
        else:
            self.disconnect()

    def _serve(self, session: ClientSession, packet: Packet) -> None:
        match packet.kind:
            case PacketType.PUBLISH:
                self._publish(session, packet)
            case PacketType.PUBACK:
                session.unacknowledged.pop(packet.number(), None)
            case PacketType.PUBREL:
                packet_id = packet.number()
                session.unreleased.discard(packet_id)
                self._acknowledge(PacketType.PUBCOMP, packet_id)
            case PacketType.SUBSCRIBE:
                self._subscribe(session, packet)
            case PacketType.UNSUBSCRIBE:
                packet_id = packet.number()
                while packet.has_more:
                    self._router.unsubscribe(session, packet.filter())
                self._acknowledge(PacketType.UNSUBACK, packet_id)
            case PacketType.PINGREQ:
                self.send(packet_bytes(PacketType.PINGRESP))
            case PacketType.DISCONNECT:
                self._will = None
                self.disconnect()
            case _:
                raise Malformed

    def _publish(self, session: ClientSession, packet: Packet) -> None:
        qos = checked_qos(packet.flags >> 1 & 3)
        topic = packet.topic()
        packet_id = packet.number() if qos else 0
        if qos < 2 or packet_id not in session.unreleased:
            self._router.publish(Message(topic, packet.rest(), qos=qos, retain=bool(packet.flags & 1)))
        if qos == 1:
            self._acknowledge(PacketType.PUBACK, packet_id)
        elif qos == 2:
            session.unreleased.add(packet_id)
            self._acknowledge(PacketType.PUBREC, packet_id)

    def _subscribe(self, session: ClientSession, packet: Packet) -> None:
        packet_id = packet.number()
        grants: list[tuple[str, int]] = []
        while packet.has_more or not grants:
            grants.append((packet.filter(), min(checked_qos(packet.byte()), HIGHEST_QOS)))
        self._acknowledge(PacketType.SUBACK, packet_id, codes=bytes(qos for _, qos in grants))
        for topic_filter, qos in grants:
            self._router.subscribe(session, topic_filter, qos)

    def _acknowledge(self, kind: PacketType, packet_id: int, *, codes: bytes = b"") -> None:
        self.send(packet_bytes(kind, packet_id.to_bytes(2) + codes))


async def serve(port: int) -> None:
    router = Router()
    try:
        server = await asyncio.get_running_loop().create_server(
            lambda: ClientConnection(router), host=LOOPBACK, port=port, backlog=_WAITING_CONNECTIONS
        )
    except OSError as error:
        sys.exit(f"cannot listen on {LOOPBACK}:{port}: {os.strerror(error.errno) if error.errno else error}")
    # Not serve_forever(): once cancelled, it waits for every client to leave.
    try:
        await asyncio.Event().wait()
    finally:
        server.close()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        asyncio.run(serve(int(sys.argv[1])))
