"""The central system on a WebSocket port, by aiohttp."""

import asyncio
import logging
import os
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import WSMsgType, web

from evengrid_gateway.ocpp.access import OcppAccess
from evengrid_gateway.ocpp.central import CentralSystem, ChargePointState
from evengrid_gateway.ocpp.rpc import MOST_MESSAGE_BYTES, SUBPROTOCOL, RpcPeer
from evengrid_grid.errors import EvengridError

LEAST_PAUSE_S = 0.002
PAUSE_PER_CPU_S = 20.0
"""After each message its connection waits this many times its cost, so a flood takes 5% of a core."""
SEND_WITHIN_S = 10.0

# aiohttp quotes a malformed header in its log, and that may hold a password.
_SILENT = logging.Logger("evengrid.ocpp.http")
_SILENT.disabled = True


@asynccontextmanager
async def serving_chargers(
    central: CentralSystem, access: OcppAccess, log: logging.Logger
) -> AsyncIterator[None]:
    admission = _Admission(central, access)
    runner = web.ServerRunner(
        web.Server(admission.admit, access_log=None, logger=_SILENT), shutdown_timeout=1.0
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, access.listen, access.port, ssl_context=access.tls_context()).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise EvengridError(f"cannot listen for chargers at {access.url}: {cause}") from None
        log.info(f"chargers dial in at {access.url}ID, each with its own id", extra={"event": "listening"})
        if not (access.is_on_loopback or access.certificate):
            log.warning("without a certificate, their passwords cross the network unencrypted")
        yield
    finally:
        for request in admission.requests.values():
            _hang_up(request)
        await runner.cleanup()


class _Admission:
    def __init__(self, central: CentralSystem, access: OcppAccess) -> None:
        self.requests: dict[str, web.BaseRequest] = {}
        """Each charger's latest connection."""
        self._central = central
        self._access = access

    async def admit(self, request: web.BaseRequest) -> web.StreamResponse:
        name = request.url.name
        charge_point = self._central.charge_points.get(name)
        socket = web.WebSocketResponse(
            protocols=[SUBPROTOCOL], max_msg_size=MOST_MESSAGE_BYTES, compress=False, timeout=1.0
        )
        if "Upgrade" not in request.headers:
            return web.Response(status=426, text="This port takes OCPP 1.6J over WebSocket.\n")
        if not charge_point:
            self._central.note_stranger(name)
            return web.Response(status=404)
        if not self._access.admits(name, request.headers.get("Authorization", "")):
            charge_point.why_absent = "it dials in without its password"
            return web.Response(status=401, headers={"WWW-Authenticate": 'Basic realm="OCPP"'})
        offered = ",".join(request.headers.getall("Sec-WebSocket-Protocol", []))
        if SUBPROTOCOL not in (each.strip() for each in offered.split(",")):
            charge_point.why_absent = "it dials in, but does not offer OCPP 1.6J"
            return web.Response(status=400)
        await socket.prepare(request)
        if earlier := self.requests.get(name):
            _hang_up(earlier)
        self.requests[name] = request
        await _converse(charge_point, socket, request)
        return socket


def _hang_up(request: web.BaseRequest) -> None:
    if request.transport:
        request.transport.abort()


async def _converse(
    charge_point: ChargePointState, socket: web.WebSocketResponse, request: web.BaseRequest
) -> None:
    async def send(text: str) -> None:
        try:
            async with asyncio.timeout(SEND_WITHIN_S):
                await socket.send_str(text)
        except TimeoutError:  # it has stopped reading
            _hang_up(request)

    peer = RpcPeer(send, charge_point.handlers)
    charge_point.connect(peer)
    why = "it has hung up"
    try:
        async for message in socket:
            if not request.transport:  # what it had sent before it was cut off is not worked through
                break
            began_s = time.thread_time()
            if message.type is WSMsgType.TEXT:
                await peer.receive(message.data)
            elif message.type is WSMsgType.ERROR:
                why = f"it was cut off for a broken frame, or one of over {MOST_MESSAGE_BYTES // 1024} kB"
            await asyncio.sleep(max(PAUSE_PER_CPU_S * (time.thread_time() - began_s), LEAST_PAUSE_S))
    finally:
        peer.close()
        charge_point.disconnect(peer, why)
