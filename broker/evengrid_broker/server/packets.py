"""The packets of MQTT 3.1.1, as a broker reads and writes them."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

MAX_LEVELS = 200
"""The most levels that a topic or a filter may have, since matching them recurses."""
VERSIONS = {("MQTT", 4), ("MQIsdp", 3)}
"""The protocol names and levels of MQTT 3.1.1 and of 3.1, whose packets are the same."""


class PacketType(IntEnum):
    CONNECT = 1
    CONNACK = 2
    PUBLISH = 3
    PUBACK = 4
    PUBREC = 5
    PUBREL = 6
    PUBCOMP = 7
    SUBSCRIBE = 8
    SUBACK = 9
    UNSUBSCRIBE = 10
    UNSUBACK = 11
    PINGREQ = 12
    PINGRESP = 13
    DISCONNECT = 14


class ConnectReturnCode(IntEnum):
    """The broker's answer to a CONNECT."""

    ACCEPTED = 0
    OTHER_VERSION = 1
    ID_NEEDED = 2


class Malformed(Exception):
    """The client has broken the protocol, which ends its connection."""


@dataclass(slots=True)
class Message:
    topic: str
    payload: bytes
    qos: int
    retain: bool


class Connect(NamedTuple):
    client_id: str
    clean: bool
    keepalive_s: int
    will: Message | None


class Packet:
    """A packet that has arrived whole. Each method reads the next field of its body."""

    __slots__ = ("_at", "_body", "flags", "kind")

    def __init__(self, first_byte: int, body: bytes) -> None:
        self.kind = first_byte >> 4
        self.flags = first_byte & 0x0F
        self._body = body
        self._at = 0

    @property
    def has_more(self) -> bool:
        return self._at < len(self._body)

    def take(self, count: int) -> bytes:
        field = self._body[self._at : self._at + count]
        if len(field) < count:
            raise Malformed
        self._at += count
        return field

    def byte(self) -> int:
        return self.take(1)[0]

    def number(self) -> int:
        return int.from_bytes(self.take(2))

    def binary(self) -> bytes:
        return self.take(self.number())

    def rest(self) -> bytes:
        return self._body[self._at :]

    def text(self) -> str:
        try:
            text = self.binary().decode()
        except UnicodeError:
            raise Malformed from None
        if "\0" in text:
            raise Malformed
        return text

    def topic(self) -> str:
        topic = self._levels()
        if has_wildcard(topic):
            raise Malformed
        return topic

    def filter(self) -> str:
        text = self._levels()
        levels = text.split("/")
        if "#" in levels[:-1] or any(has_wildcard(level) and len(level) > 1 for level in levels):
            raise Malformed
        return text

    def _levels(self) -> str:
        text = self.text()
        if not text or text.count("/") >= MAX_LEVELS:
            raise Malformed
        return text


def has_wildcard(text: str) -> bool:
    return "+" in text or "#" in text


def checked_qos(qos: int) -> int:
    if qos > 2:
        raise Malformed
    return qos


def take_packet(stream: bytearray, *, max_bytes: int) -> Packet | None:
    """Cut the first packet off `stream`, if all of it is there."""
    length = 0
    for place, digit in enumerate(stream[1:5]):  # seven bits each, the lowest first
        length |= (digit & 0x7F) << 7 * place
        if length > max_bytes or (place == 3 and digit & 0x80):
            raise Malformed
        if not digit & 0x80:
            start = place + 2
            end = start + length
            if len(stream) < end:
                return None
            packet = Packet(stream[0], bytes(stream[start:end]))
            del stream[:end]
            return packet
    return None


def read_connect(packet: Packet) -> Connect | None:
    """Parse a CONNECT up to its login, which is left unread. None for another version of the protocol."""
    if (packet.text(), packet.byte()) not in VERSIONS:
        return None
    flags = packet.byte()
    keepalive_s = packet.number()
    client_id = packet.text()
    will = None
    if flags & 0x04:
        qos = checked_qos(flags >> 3 & 3)
        will = Message(topic=packet.topic(), payload=packet.binary(), qos=qos, retain=bool(flags & 0x20))
    return Connect(client_id=client_id, clean=bool(flags & 0x02), keepalive_s=keepalive_s, will=will)


def packet_bytes(kind: PacketType, body: bytes = b"", *, flags: int = 0) -> bytes:
    head = bytearray([kind << 4 | flags])
    length = len(body)
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    head.append(length)
    return bytes(head) + body


def connack_bytes(answer: ConnectReturnCode, *, resumed: bool = False) -> bytes:
    return packet_bytes(PacketType.CONNACK, bytes([resumed, answer]))


def publish_bytes(message: Message, *, packet_id: int = 0, again: bool = False) -> bytes:
    topic = message.topic.encode()
    id_field = packet_id.to_bytes(2) if message.qos else b""
    body = b"".join((len(topic).to_bytes(2), topic, id_field, message.payload))
    return packet_bytes(PacketType.PUBLISH, body, flags=again << 3 | message.qos << 1 | message.retain)
