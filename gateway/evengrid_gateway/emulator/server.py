"""The emulator's units on TCP, by pymodbus. It listens on loopback alone."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from functools import partial
from socket import create_server

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.pdu import ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from evengrid_broker.client.endpoint import LOOPBACK
from evengrid_gateway.emulator.core import Emulator
from evengrid_gateway.emulator.dialling import dialling
from evengrid_gateway.emulator.unit import ModbusUnit
from evengrid_gateway.modbus.connection import FRAMERS, silence_pymodbus
from evengrid_gateway.modbus.port import ModbusErrorResponse
from evengrid_gateway.ocpp.access import OcppAccess
from evengrid_gateway.readings import ResponseTimeout
from evengrid_grid.errors import EvengridError

WRITING = (5, 6, 15, 16, 21, 22, 23)
"""The Modbus function codes that write."""
READ_HOLDING = 3
READ_INPUT = 4
ANY_UNIT = 0


def _is_free(port: int) -> bool:
    """Tests a port first, since pymodbus sets SO_REUSEADDR, with which Windows lets it share a taken one."""
    try:
        create_server((LOOPBACK, port)).close()
    except OSError:
        return False
    return True


class EmulatorServers:
    def __init__(self, emulator: Emulator, ocpp: OcppAccess | None = None) -> None:
        """With `ocpp`, its chargers dial that port."""
        self.emulator = emulator
        self._ocpp = ocpp
        self.connections = 0
        """The number of connections made so far, closed ones included."""
        self._epoch_s = time.monotonic()

    def catch_up(self) -> float:
        now_s = time.monotonic() - self._epoch_s
        self.emulator.advance(now_s)
        return now_s

    @asynccontextmanager
    async def running(self) -> AsyncIterator["EmulatorServers"]:
        silence_pymodbus()
        servers = []
        try:
            for socket, units in self.emulator.units.items():
                port = int(socket.rpartition(":")[2])
                servers.append(server := self._new_server(port, units, self.emulator.framings[socket]))
                if not (_is_free(port) and await server.listen()):
                    raise EvengridError(
                        f"cannot listen on port {port} of {LOOPBACK}; it is in use, or not open to this user"
                    )
            chargers = self.emulator.charge_points
            async with dialling(chargers, self._ocpp, self.catch_up) if self._ocpp else nullcontext():
                yield self
        finally:
            for server in servers:
                await server.shutdown()  # type: ignore[no-untyped-call]

    def _new_server(self, port: int, units: dict[int, ModbusUnit], framing: str) -> ModbusTcpServer:
        def on_connect(is_made: bool) -> None:
            self.connections += is_made
            is_lone = any("one-connection" in unit.quirks for unit in units.values())
            if is_made and is_lone and len(server.active_connections) > 1:
                list(server.active_connections.values())[-1].close()

        everything = SimData(0, count=2**16 - 1, datatype=DataType.REGISTERS)
        devices = [
            SimDevice(number, simdata=everything, action=partial(self._answer, units.get(number)))
            for number in {ANY_UNIT, *units}
        ]
        server = ModbusTcpServer(
            devices,
            framer=FRAMERS[framing],
            address=(LOOPBACK, port),
            ignore_missing_devices=True,
            trace_pdu=self._count,
            trace_connect=on_connect,
        )
        return server

    def _count(self, is_reply: bool, pdu: ModbusPDU) -> ModbusPDU:
        self.emulator.modbus_writes += not is_reply and pdu.function_code in WRITING
        return pdu

    async def _answer(
        self,
        unit: ModbusUnit | None,
        function: int,
        _start: int,
        address: int,
        count: int,
        registers: list[int],
        values: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        """Serves one request. pymodbus then replies from `registers`, or stores a write's `values` there."""
        if not unit:
            return ExcCodes.GATEWAY_NO_RESPONSE
        if function not in (READ_HOLDING, READ_INPUT, 6, 16):
            return ExcCodes.ILLEGAL_FUNCTION
        if function in WRITING and not values:  # pymodbus is fetching the echo of a write
            return None
        try:
            delay_s = unit.take_request()
            now_s = self.catch_up()
            if values:
                unit.write(now_s, address, values, function)
                self.catch_up()
            words = (
                [] if values else unit.read(address, count, "input" if function == READ_INPUT else "holding")
            )
        except ResponseTimeout:
            raise NoSuchIdException("unplugged") from None  # pymodbus then sends no reply
        except ModbusErrorResponse as declined:
            return ExcCodes(declined.code)
        if delay_s:
            await asyncio.sleep(delay_s)
        registers[address : address + len(words)] = words
        return None
