"""The emulated chargers' connections to a gateway. They dial loopback alone."""

import asyncio
import base64
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from functools import partial
from urllib.parse import quote

import aiohttp

from evengrid_broker.client.endpoint import LOOPBACK
from evengrid_broker.client.process import task_group
from evengrid_gateway.emulator.charge_point import EmulatedChargePoint
from evengrid_gateway.ocpp.access import OcppAccess
from evengrid_gateway.ocpp.link import Payload
from evengrid_gateway.ocpp.rpc import SUBPROTOCOL, RpcPeer
from evengrid_gateway.readings import DeviceError

REDIAL_S = 1.0
SLOW_REDIAL_S = 30.0
LOOK_EVERY_S = 0.25


@asynccontextmanager
async def dialling(
    charge_points: Mapping[str, EmulatedChargePoint], access: OcppAccess, catch_up: Callable[[], object]
) -> AsyncIterator[None]:
    """`catch_up` brings the emulator to the present."""
    # It is its own gateway that it reaches on loopback, whatever name the certificate has.
    connector = aiohttp.TCPConnector(limit=0, ssl=False)
    async with aiohttp.ClientSession(connector=connector) as session, task_group() as group:
        tasks = [
            group.create_task(_keep_dialling(session, name, each, access, catch_up))
            for name, each in charge_points.items()
        ]
        yield
        for task in tasks:
            task.cancel()


async def _keep_dialling(
    session: aiohttp.ClientSession,
    name: str,
    charge_point: EmulatedChargePoint,
    access: OcppAccess,
    catch_up: Callable[[], object],
) -> None:
    url = f"{'wss' if access.certificate else 'ws'}://{LOOPBACK}:{access.port}/{quote(name, safe='')}"
    login = base64.b64encode(f"{name}:{access.passwords[name]}".encode()).decode()
    while True:
        if charge_point.is_plugged:
            with suppress(aiohttp.ClientError, OSError):
                headers = {"Authorization": f"Basic {login}"}
                async with session.ws_connect(url, protocols=[SUBPROTOCOL], headers=headers) as socket:
                    await _converse(socket, charge_point, catch_up)
        await asyncio.sleep(SLOW_REDIAL_S if "slow-redial" in charge_point.quirks else REDIAL_S)


async def _converse(
    socket: aiohttp.ClientWebSocketResponse, charge_point: EmulatedChargePoint, catch_up: Callable[[], object]
) -> None:
    def answer(handler: Callable[[Payload], Payload], payload: Payload) -> Payload:
        catch_up()
        return handler(payload)

    async def listen() -> None:
        async for message in socket:
            if "slow" in charge_point.quirks:
                await asyncio.sleep(0.3)
            if message.type is aiohttp.WSMsgType.TEXT:
                await peer.receive(message.data)
        peer.close()
        has_news.set()

    peer = RpcPeer(
        socket.send_str, {name: partial(answer, each) for name, each in charge_point.handlers.items()}
    )
    has_news = asyncio.Event()
    charge_point.on_news = has_news.set
    charge_point.must_redial = False
    charge_point.go_online()
    listening = asyncio.create_task(listen())
    try:
        with suppress(DeviceError):
            while charge_point.is_plugged and not (charge_point.must_redial or listening.done()):
                has_news.clear()
                await charge_point.flush(peer)
                with suppress(TimeoutError):
                    async with asyncio.timeout(LOOK_EVERY_S):
                        await has_news.wait()
    finally:
        listening.cancel()
        charge_point.go_offline()
