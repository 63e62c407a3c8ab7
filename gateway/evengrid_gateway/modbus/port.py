"""The interface of a Modbus unit, whatever its transport, with its exception codes and retries."""

from collections.abc import Sequence
from typing import Literal, Protocol

from evengrid_gateway.readings import RequestRefused, ResponseTimeout

Table = Literal["holding", "input"]
WriteFunction = Literal[6, 16]
"""The function codes that write a single register, and one or more."""
ILLEGAL_FUNCTION = 1
ILLEGAL_ADDRESS = 2
ILLEGAL_VALUE = 3
DEVICE_FAILURE = 4
NO_SUCH_UNIT = (10, 11)
_MEANINGS = {
    ILLEGAL_FUNCTION: "illegal function",
    ILLEGAL_ADDRESS: "illegal address",
    ILLEGAL_VALUE: "illegal value",
    DEVICE_FAILURE: "device failure",
    6: "busy",
    **dict.fromkeys(NO_SUCH_UNIT, "no such unit"),
}


class ModbusErrorResponse(RequestRefused):
    """The device answered with a Modbus exception."""

    def __init__(self, code: int, where: str = "") -> None:
        meaning = f", {_MEANINGS[code]}" if code in _MEANINGS else ""
        super().__init__(f"Modbus exception {code}{meaning}" + (f", at {where}" if where else ""))
        self.code = code


class ModbusPort(Protocol):
    """One unit's registers, by their wire addresses, which count from 0. A failure raises `DeviceError`."""

    async def read(self, address: int, count: int, table: Table = "holding") -> list[int]: ...

    async def write(self, address: int, words: Sequence[int], function: WriteFunction = 16) -> None: ...


class RetryingPort:
    """Repeats a read once after a time-out. Discovery takes many requests, of which one may well fail."""

    def __init__(self, port: ModbusPort) -> None:
        self._port = port

    async def read(self, address: int, count: int, table: Table = "holding") -> list[int]:
        try:
            return await self._port.read(address, count, table)
        except ResponseTimeout:
            return await self._port.read(address, count, table)

    async def write(self, address: int, words: Sequence[int], function: WriteFunction = 16) -> None:
        await self._port.write(address, words, function)


async def read_retrying_zeros(
    port: ModbusPort, address: int, count: int, table: Table = "holding"
) -> list[int]:
    """Reads again if all registers are 0, since some devices send a frame of zeros now and then."""
    words = await port.read(address, count, table)
    return words if any(words) else await port.read(address, count, table)
