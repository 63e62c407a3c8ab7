"""Modbus TCP and RTU by pymodbus: one connection to a host or a serial port, taken in turns by its units."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from evengrid_gateway.modbus.address import ModbusAddress
from evengrid_gateway.modbus.port import ModbusErrorResponse, Table, WriteFunction
from evengrid_gateway.readings import DeviceError, ResponseTimeout, Unreachable

FRAMERS = {"tcp": FramerType.SOCKET, "rtu": FramerType.RTU}
_OUR_TIMEOUT_COMES_FIRST_S = 3600.0


def silence_pymodbus() -> None:
    """Stops pymodbus from logging frame dumps, and garbled replies as tracebacks. Drivers report both."""
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)

    def handle(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if not isinstance(context.get("exception"), ModbusException):
            loop.default_exception_handler(context)

    asyncio.get_running_loop().set_exception_handler(handle)


class ModbusConnection:
    def __init__(self, address: ModbusAddress) -> None:
        self._address = address
        self.connect_wait_s = 0.0
        self._client: ModbusBaseClient | None = None
        self._lock = asyncio.Lock()

    def close(self) -> None:
        if self._client:
            self._client.close()
            self._client = None

    async def execute(
        self, request: Callable[[ModbusBaseClient], Awaitable[ModbusPDU]], *, timeout_s: float
    ) -> ModbusPDU:
        async with self._lock:
            try:
                client = await self._connected(timeout_s)
                async with asyncio.timeout(timeout_s):
                    reply = await request(client)
            except BaseException as error:
                # On a new connection, a late reply cannot pass for the answer to the next request.
                self.close()
                if isinstance(error, TimeoutError | ModbusException):
                    raise ResponseTimeout(f"no answer within {timeout_s:g} s") from None
                raise
        if reply.isError():
            raise ModbusErrorResponse(reply.exception_code)
        return reply

    async def _connected(self, timeout_s: float) -> ModbusBaseClient:
        if self._client and self._client.connected:
            return self._client
        self.close()
        client = self._client = _new_client(self._address)
        try:
            async with asyncio.timeout(timeout_s):
                is_connected = await client.connect()
        except TimeoutError:
            is_connected = False
        if not is_connected:
            raise Unreachable("no connection" if self._address.host else "its serial port does not open")
        await asyncio.sleep(self.connect_wait_s)
        return client


def _new_client(address: ModbusAddress) -> ModbusBaseClient:
    # By default pymodbus would repeat a write that times out, and reconnect after up to five minutes.
    options: dict[str, Any] = {"timeout": _OUR_TIMEOUT_COMES_FIRST_S, "retries": 0, "reconnect_delay": 0}
    if address.host:
        return AsyncModbusTcpClient(
            address.host, port=address.port, framer=FRAMERS[address.framing], **options
        )
    parity = address.parity[0].upper()
    return AsyncModbusSerialClient(
        address.socket, baudrate=address.baud, parity=parity, stopbits=address.stop_bits, **options
    )


@dataclass(frozen=True, kw_only=True)
class UnitPort:
    connection: ModbusConnection
    unit: int
    timeout_s: float
    may_write: bool = False

    async def read(self, address: int, count: int, table: Table = "holding") -> list[int]:
        def request(client: ModbusBaseClient) -> Awaitable[ModbusPDU]:
            read = client.read_holding_registers if table == "holding" else client.read_input_registers
            return read(address, count=count, device_id=self.unit)

        reply = await self.connection.execute(request, timeout_s=self.timeout_s)
        if len(reply.registers) != count:
            raise DeviceError(f"it sent {len(reply.registers)} registers for {count}")
        return list(reply.registers)

    async def write(self, address: int, words: Sequence[int], function: WriteFunction = 16) -> None:
        def request(client: ModbusBaseClient) -> Awaitable[ModbusPDU]:
            if function == 6:
                (word,) = words
                return client.write_register(address, word, device_id=self.unit)
            return client.write_registers(address, list(words), device_id=self.unit)

        if not self.may_write:
            raise PermissionError("this connection is read-only")
        await self.connection.execute(request, timeout_s=self.timeout_s)


class Connections:
    """The connections of one process, each of which is made by its first request."""

    def __init__(self, *, may_write: bool) -> None:
        self._may_write = may_write
        self._by_socket: dict[str, ModbusConnection] = {}

    def port_of(self, address: ModbusAddress) -> UnitPort:
        connection = self._by_socket.setdefault(address.socket, ModbusConnection(address))
        connection.connect_wait_s = max(connection.connect_wait_s, address.connect_wait_s)
        return UnitPort(
            connection=connection, unit=address.unit, timeout_s=address.timeout_s, may_write=self._may_write
        )

    def close(self) -> None:
        for connection in self._by_socket.values():
            connection.close()
