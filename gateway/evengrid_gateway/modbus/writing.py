"""Writing to a Modbus unit by the function that it takes."""

from collections.abc import Sequence

from evengrid_gateway.modbus.port import (
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    ModbusErrorResponse,
    ModbusPort,
    WriteFunction,
)

_MAY_MEAN_THE_FUNCTION = (ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE)


class RegisterWriter:
    """Some devices take a lone register only by function 6, and others only by 16. This finds out which."""

    def __init__(self, port: ModbusPort, *, only: WriteFunction | None) -> None:
        self._port = port
        self._functions: list[WriteFunction] = [only] if only else [16, 6]

    async def write(self, address: int, words: Sequence[int]) -> None:
        """Raises `DeviceError`. A refused request has changed nothing, so trying again repeats no write."""
        functions: list[WriteFunction] = [16] if len(words) > 1 else self._functions
        try:
            await self._port.write(address, words, functions[0])
        except ModbusErrorResponse as refusal:
            if len(functions) == 1 or refusal.code not in _MAY_MEAN_THE_FUNCTION:
                raise
            try:
                await self._port.write(address, words, functions[1])
            except ModbusErrorResponse as second:
                raise (refusal if second.code == ILLEGAL_FUNCTION else second) from None
            self._functions.reverse()
