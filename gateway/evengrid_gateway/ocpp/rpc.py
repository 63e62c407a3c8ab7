"""One end of an OCPP-J connection: its calls and their replies, on the `ocpp` package's frames and schemas.

The package's own `ChargePoint` is not used. It queues unasked replies without bound, echoes a bad message
in its error, and cannot run in virtual time.
"""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from itertools import count

from ocpp import exceptions
from ocpp.messages import Call, CallError, CallResult, MessageType, get_validator, unpack

from evengrid_gateway.ocpp.link import OcppLink, Payload
from evengrid_gateway.readings import NotConnected, RequestRefused, ResponseTimeout

SUBPROTOCOL = "ocpp1.6"
MOST_MESSAGE_BYTES = 2**16
LONGEST_ID = 64
_VIOLATIONS: Mapping[str, type[exceptions.OCPPError]] = {
    "type": exceptions.TypeConstraintViolationError,
    "required": exceptions.ProtocolError,
}

Handlers = Mapping[str, Callable[[Payload], Payload]]
"""For each action, the function from a call's payload to its reply."""


class RpcPeer(OcppLink):
    """Pass each text that arrives to `receive`. `send` raises `ConnectionError` on a closed connection."""

    def __init__(self, send: Callable[[str], Awaitable[None]], handlers: Handlers) -> None:
        self._send = send
        self._handlers = handlers
        self._ids = count(1)
        self._awaited_id: str | None = None
        self._reply: CallResult | CallError | None = None
        self._one_call = asyncio.Lock()
        self._changed = asyncio.Event()
        self._is_closed = False

    def close(self) -> None:
        self._is_closed = True
        self._changed.set()

    async def receive(self, text: str) -> None:
        """Answers a call, or takes the awaited reply. What has no usable id is dropped."""
        try:
            message = unpack(text)
        except (exceptions.OCPPError, ValueError, RecursionError):
            return
        if not isinstance(message.unique_id, str) or len(message.unique_id) > LONGEST_ID:
            return
        if isinstance(message, Call):
            with suppress(ConnectionError):
                await self._send(self._answer(message))
        elif message.unique_id == self._awaited_id:
            self._reply = message
        self._changed.set()

    def _answer(self, call: Call) -> str:
        handler = self._handlers.get(call.action) if isinstance(call.action, str) else None
        if not handler:
            return str(call.create_call_error(exceptions.NotImplementedError()).to_json())
        if violation := _violation_in(call.payload, MessageType.Call, call.action):
            return str(call.create_call_error(violation).to_json())
        return str(call.create_call_result(handler(call.payload)).to_json())

    async def call(self, action: str, payload: Payload, *, timeout_s: float) -> Payload:
        async with self._one_call:
            self._awaited_id = str(next(self._ids))
            self._reply = None
            with suppress(ConnectionError):
                await self._send(Call(self._awaited_id, action, payload).to_json())
                await self.until(lambda: self._reply is not None, timeout_s=timeout_s)
            self._awaited_id = None
            return self._result(action, timeout_s)

    def _result(self, action: str, timeout_s: float) -> Payload:
        reply = self._reply
        if reply is None and self._is_closed:
            raise NotConnected("it has hung up")
        if reply is None:
            raise ResponseTimeout(f"no answer to {action} within {timeout_s:g} s")
        if isinstance(reply, CallError):
            raise RequestRefused(f"it answers {action} with the error {str(reply.error_code)[:40]!r}")
        if _violation_in(reply.payload, MessageType.CallResult, action):
            raise RequestRefused(f"its answer to {action} is malformed")
        return dict(reply.payload)

    async def until(self, condition: Callable[[], bool], *, timeout_s: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not (condition() or self._is_closed):
                    self._changed.clear()
                    await self._changed.wait()


def _violation_in(payload: object, message_type: int, action: str) -> exceptions.OCPPError | None:
    """Lets through what real chargers get wrong harmlessly: more keys, long texts and their own units."""
    try:
        for error in get_validator(message_type, action, "1.6").iter_errors(payload):
            is_own_measurand = error.validator == "enum" and "sampledValue" in error.path
            if error.validator not in ("additionalProperties", "maxLength") and not is_own_measurand:
                kind = _VIOLATIONS.get(str(error.validator), exceptions.PropertyConstraintViolationError)
                return kind(description=f"{error.json_path} breaks the rule '{error.validator}'")
    except RecursionError:
        return exceptions.FormationViolationError()
    return None
