"""A device's map: the marker, and then a chain of models, each with its id and length."""

from collections.abc import Sequence
from contextlib import suppress

from evengrid_gateway.modbus.port import (
    ILLEGAL_ADDRESS,
    ILLEGAL_VALUE,
    Declined,
    Insistent,
    Missing,
    Port,
    Silent,
    read_past_zeros,
)
from evengrid_gateway.modbus.registers import encode_text
from evengrid_gateway.sunspec.block import ModelAddress

BASES = (40000, 0, 50000)
MARKER = encode_text("SunS", 2)
END = 0xFFFF
MOST_MODELS = 200
_NOT_THERE = (ILLEGAL_ADDRESS, ILLEGAL_VALUE)


class NotSunSpec(Missing):
    def __init__(self) -> None:
        super().__init__(f"no SunSpec marker at {', '.join(map(str, BASES))}")


async def discover(port: Port, known: Sequence[ModelAddress] = ()) -> list[ModelAddress]:
    """`known` is its map as it last was. Raises `Missing`."""
    if known:  # one time-out shows that it is still away, and three would keep its connection busy
        with suppress(Declined):
            await port.read(known[0].address, 1)
    address = await _find_base(port) + len(MARKER)
    port = Insistent(port)
    places: list[ModelAddress] = []
    while len(places) < MOST_MODELS and address < END and (header := await _header(port, address)):
        model, length = header
        if model in (END, 0) or address + length + 1 > END:  # some chains end with 0
            break
        places.append(ModelAddress(model=model, address=address, length=length))
        address += length + 2
    return places


async def _find_base(port: Port) -> int:
    failures: list[Missing] = []
    for base in BASES:
        try:
            if await read_past_zeros(port, base, len(MARKER)) in (MARKER, MARKER[::-1]):
                return base
        except Declined as error:
            if error.code not in _NOT_THERE:
                failures.append(error)
        except Silent as error:  # some devices do not answer for an address that they lack
            failures.append(error)
    raise failures[0] if failures else NotSunSpec()


async def _header(port: Port, address: int) -> list[int] | None:
    """None beyond a chain that has no end. One glitch must not pass for that, and hide the models behind."""
    try:
        return await read_past_zeros(port, address, 2)
    except Declined as error:
        if error.code not in _NOT_THERE:
            raise
    except Silent:
        await port.read(address - 1, 1)  # raises if it is the device that has gone
    return None
