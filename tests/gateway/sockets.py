"""The emulator, and recorded register maps, on real loopback sockets."""

import asyncio
import json
from contextlib import asynccontextmanager, redirect_stderr, redirect_stdout
from io import StringIO

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from evengrid.cli.main import main
from evengrid_broker.client.process import free_ports
from evengrid_gateway.emulator.core import Emulator
from evengrid_gateway.emulator.server import EmulatorServers
from evengrid_gateway.point_map import name_of, point_map_of
from evengrid_grid.network import Network
from evengrid_grid.points import site_point_of
from tests.gateway.rig import wired


def on_free_ports(site="farm", **changes):
    return wired(site, iter(free_ports(20)).__next__, **changes)


def entry_of(site, name):
    return point_map_of(next(part for part in (*site.lines, *site.devices) if name_of(part) == name)).reader


@asynccontextmanager
async def emulating(site, quirks=None, ocpp=None):
    quirks = {"": set(quirks.split())} if isinstance(quirks, str) else quirks or {}
    async with EmulatorServers(Emulator(site, quirks, play=False), ocpp).running() as servers:

        def truth():
            servers.catch_up()
            return site_point_of(Network(site), servers.emulator.plant.snapshot())

        servers.truth = truth
        yield servers


@asynccontextmanager
async def serving(base, registers, unit=1):
    """Serves fixed registers. Yields the port, and a list that gets the function code of each request."""
    functions = []

    def note(is_reply, pdu):
        functions.extend([] if is_reply else [pdu.function_code])
        return pdu

    (port,) = free_ports(1)
    device = SimDevice(unit, simdata=SimData(base, values=registers, datatype=DataType.REGISTERS))
    server = ModbusTcpServer(device, address=("127.0.0.1", port), trace_pdu=note)
    assert await server.listen()
    try:
        yield port, functions
    finally:
        await server.shutdown()


async def command(*words):
    """Runs a command in a thread while this loop serves. Returns the exit status and all that was printed."""
    printed = StringIO()
    with redirect_stdout(printed), redirect_stderr(printed):
        status = await asyncio.to_thread(main, list(map(str, words)))
    return status, printed.getvalue()


async def probed(port, *flags):
    status, printed = await command("probe", f"127.0.0.1:{port}", "--json", *flags)
    assert status == 0, printed
    return json.loads(printed)
