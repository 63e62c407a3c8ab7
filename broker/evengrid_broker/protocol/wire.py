"""Messages to and from JSON, and the account of those that had to be dropped."""

import logging
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, NamedTuple, TypeVar

import msgspec

from evengrid_grid.errors import EvengridError, printable

MAX_PAYLOAD_BYTES = 2**20
REPORT_EVERY_S = 10.0

Count = Annotated[int, msgspec.Meta(ge=0, le=2**53)]
Message = TypeVar("Message")

encode = msgspec.json.Encoder().encode


class Unsendable(EvengridError):
    """A message that could not be sent, or that its receiver would drop."""


def as_received(message: Message) -> Message:
    """What the receiver would get: a copy that has been through JSON. Raises `Unsendable`."""
    try:
        payload = encode(message)
        if len(payload) > MAX_PAYLOAD_BYTES:
            raise Unsendable(f"it has over {MAX_PAYLOAD_BYTES} bytes")
        return _decode(payload, type(message))
    except (TypeError, OverflowError, UnicodeError, msgspec.MsgspecError) as error:
        raise Unsendable(str(error)) from None


def _decode(payload: bytes | bytearray, kind: type[Message]) -> Message:
    key: type = kind  # mypy does not take type[Message] for hashable
    message: Message = _decoder(key)(payload)
    return message


@cache
def _decoder(kind: type) -> Callable[[bytes | bytearray], Any]:
    return msgspec.json.Decoder(kind).decode


class Incoming(NamedTuple):
    topic: str
    payload: bytes | bytearray
    retained: bool


class Gate:
    """Validates what arrives. Counts what it drops, and logs that at a bounded rate."""

    def __init__(self, log: logging.Logger, max_bytes: int = MAX_PAYLOAD_BYTES) -> None:
        self.dropped: Counter[str] = Counter()
        self._log = log
        self._max_bytes = max_bytes
        self._quiet_until_s: dict[str, float] = {}

    def admit(self, now_s: float, incoming: Incoming, kind: type[Message]) -> Message | None:
        if incoming.retained:
            self.drop(now_s, "retained", incoming.topic)
        elif len(incoming.payload) > self._max_bytes:
            self.drop(now_s, "oversized", incoming.topic)
        else:
            try:
                message = _decode(incoming.payload, kind)
            except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
                reason = "wrong version" if str(error).endswith("`$.v`") else "malformed"
                self.drop(now_s, reason, f"{incoming.topic} ({error})")
            else:
                return message
        return None

    def drop(self, now_s: float, reason: str, where: str) -> None:
        self.dropped[reason] += 1
        if now_s >= self._quiet_until_s.get(reason, now_s):
            self._quiet_until_s[reason] = now_s + REPORT_EVERY_S
            text = f"dropped a message on {printable(where[:200])}: {reason} ({self.dropped[reason]} so far)"
            self._log.warning(text, extra={"event": "dropped"})
