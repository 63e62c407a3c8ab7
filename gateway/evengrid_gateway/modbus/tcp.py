"""Modbus TCP by pymodbus: one connection to a host, which its units take in turns."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from evengrid_gateway.modbus.port import ModbusErrorResponse, Table
from evengrid_gateway.readings import DeviceError, ResponseTimeout, Unreachable

_OUR_TIMEOUT_COMES_FIRST_S = 3600.0


def silence_pymodbus() -> None:
    """Stops pymodbus from logging frame dumps, and garbled replies as tracebacks. Drivers report both."""
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)

    def handle(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if not isinstance(context.get("exception"), ModbusException):
            loop.default_exception_handler(context)

    asyncio.get_running_loop().set_exception_handler(handle)


class TcpConnection:
    def __init__(self, host: str, port: int, *, connect_wait_s: float = 0.0) -> None:
        self._host = host
        self._port = port
        self.connect_wait_s = connect_wait_s
        self._client: AsyncModbusTcpClient | None = None
        self._lock = asyncio.Lock()

    def close(self) -> None:
        if self._client:
            self._client.close()
            self._client = None

    async def execute(
        self, request: Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]], *, timeout_s: float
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

    async def _connected(self, timeout_s: float) -> AsyncModbusTcpClient:
        if self._client and self._client.connected:
            return self._client
        self.close()
        # By default pymodbus would repeat a write that times out, and reconnect after up to five minutes.
        client = self._client = AsyncModbusTcpClient(
            self._host, port=self._port, timeout=_OUR_TIMEOUT_COMES_FIRST_S, retries=0, reconnect_delay=0
        )
        try:
            async with asyncio.timeout(timeout_s):
                is_connected = await client.connect()
        except TimeoutError:
            is_connected = False
        if not is_connected:
            raise Unreachable("no connection")
        await asyncio.sleep(self.connect_wait_s)
        return client


@dataclass(frozen=True, kw_only=True)
class TcpPort:
    host: TcpConnection
    unit: int
    timeout_s: float
    may_write: bool = False

    async def read(self, address: int, count: int, table: Table = "holding") -> list[int]:
        def request(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            read = client.read_holding_registers if table == "holding" else client.read_input_registers
            return read(address, count=count, device_id=self.unit)

        reply = await self.host.execute(request, timeout_s=self.timeout_s)
        if len(reply.registers) != count:
            raise DeviceError(f"it sent {len(reply.registers)} registers for {count}")
        return list(reply.registers)

    async def write(self, address: int, words: Sequence[int]) -> None:
        if not self.may_write:
            raise PermissionError("this connection is read-only")
        await self.host.execute(
            lambda client: client.write_registers(address, list(words), device_id=self.unit),
            timeout_s=self.timeout_s,
        )
