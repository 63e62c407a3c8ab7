"""A SunSpec register map, which is a marker and then a chain of models: finding them, and reading one."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from evengrid_gateway.modbus.port import (
    ILLEGAL_ADDRESS,
    ILLEGAL_VALUE,
    ModbusErrorResponse,
    ModbusPort,
    RetryingPort,
    read_retrying_zeros,
)
from evengrid_gateway.modbus.registers import WordOrder, decode, decode_text, encode_text, size_of
from evengrid_gateway.readings import DeviceError, ResponseTimeout, ZeroFrame
from evengrid_gateway.sunspec.models import POINTS, SPANS, TEXTS

BASES = (40000, 0, 50000)
MARKER = encode_text("SunS", 2)
END = 0xFFFF
MOST_MODELS = 200
_NOT_THERE = (ILLEGAL_ADDRESS, ILLEGAL_VALUE)
LARGEST_EXPONENT = 10


class ModelAddress(NamedTuple):
    """Where a model lies in a device's map."""

    model: int
    address: int
    length: int
    """The number of its registers, without the two of its header."""

    def overlaps(self, address: int, count: int) -> bool:
        return address < self.address + self.length + 2 and self.address < address + count


@dataclass(frozen=True)
class ModelBlock:
    """One model's registers from a single request, so that values and scale factors belong together."""

    location: ModelAddress
    words: list[int]
    word_order: WordOrder = "high-first"

    def count(self, name: str) -> float | None:
        """Returns a point's unscaled count, or None if it is not implemented or not in this model."""
        point = POINTS[self.location.model].get(name)
        if not point:
            return None
        return decode(
            self.words[point.offset : point.offset + size_of(point.kind)], point.kind, self.word_order
        )

    def factor(self, name: str) -> float | None:
        """Returns the value of one count of a point, or None if its scale factor is missing or absurd."""
        scale_at = POINTS[self.location.model][name].scale_at
        if scale_at is None:
            return 1.0
        exponent = decode(self.words[scale_at : scale_at + 1], "int16", self.word_order)
        return None if exponent is None or abs(exponent) > LARGEST_EXPONENT else float(10.0**exponent)

    def value(self, name: str) -> float | None:
        count = self.count(name)
        factor = None if count is None else self.factor(name)
        if count is None or factor is None:
            return None
        return count * factor if factor >= 1 else count / round(1 / factor)

    def step(self, name: str) -> float:
        """Returns a point's resolution, which is 0 for a float."""
        return 0.0 if POINTS[self.location.model][name].kind == "float32" else self.factor(name) or 0.0

    def text(self, name: str) -> str:
        return decode_text(self.words[TEXTS[name]])


async def read_block(port: ModbusPort, location: ModelAddress, word_order: WordOrder) -> ModelBlock:
    words = await read_retrying_zeros(port, location.address, min(SPANS[location.model], location.length + 2))
    if not any(words[2:]):
        raise ZeroFrame
    if words[0] != location.model:
        raise DeviceError(f"model {location.model} has moved")
    return ModelBlock(location, words, word_order)


async def read_served_blocks(
    port: ModbusPort, locations: Iterable[ModelAddress], word_order: WordOrder
) -> list[ModelBlock]:
    """Reads these models, and skips any that the device lists but does not serve."""
    blocks = []
    for location in locations:
        with suppress(ModbusErrorResponse, ZeroFrame):
            blocks.append(await read_block(RetryingPort(port), location, word_order))
    return blocks


async def discover(
    port: ModbusPort, known: Sequence[ModelAddress] = (), *, base: int | None = None
) -> list[ModelAddress]:
    """Walks a device's model chain. `known` is the chain as last found. Raises `DeviceError`."""
    if known:  # a device that is still away then costs one time-out, and not one for each base
        with suppress(ModbusErrorResponse):
            await port.read(known[0].address, 1)
    address = await _find_base(port, BASES if base is None else (base,)) + len(MARKER)
    port = RetryingPort(port)
    locations: list[ModelAddress] = []
    while len(locations) < MOST_MODELS and address < END and (header := await _header(port, address)):
        model, length = header
        if model in (END, 0) or address + length + 1 > END:  # some chains end with 0
            break
        locations.append(ModelAddress(model=model, address=address, length=length))
        address += length + 2
    return locations


async def _find_base(port: ModbusPort, bases: Sequence[int]) -> int:
    failures: list[DeviceError] = []
    for base in bases:
        try:
            if await read_retrying_zeros(port, base, len(MARKER)) in (MARKER, MARKER[::-1]):
                return base
        except ModbusErrorResponse as error:
            if error.code not in _NOT_THERE:
                failures.append(error)
        except ResponseTimeout as error:  # some devices do not answer for an address that they lack
            failures.append(error)
    raise failures[0] if failures else DeviceError(f"no SunSpec marker at {', '.join(map(str, bases))}")


async def _header(port: ModbusPort, address: int) -> list[int] | None:
    """Returns a model's id and length, or None past a chain without an end mark. A glitch raises."""
    try:
        return await read_retrying_zeros(port, address, 2)
    except ModbusErrorResponse as error:
        if error.code not in _NOT_THERE:
            raise
    except ResponseTimeout:
        await port.read(address - 1, 1)  # raises if it is the device that has gone
    return None
