"""One Modbus unit: the inverter, the meters and the plain registers that answer under one address."""

from collections.abc import Sequence

from evengrid_gateway.emulator.image import Image
from evengrid_gateway.emulator.inverter import EmulatedInverter
from evengrid_gateway.emulator.plain import PlainDevice
from evengrid_gateway.emulator.terminals import Terminals
from evengrid_gateway.modbus.port import DEVICE_FAILURE, ILLEGAL_ADDRESS, Declined, Silent, Table
from evengrid_gateway.sunspec.block import ModelAddress


class ModbusUnit:
    def __init__(self, quirks: set[str]) -> None:
        self.names: list[str] = []
        """Of the lines and devices that it stands for."""
        self.quirks = quirks
        self.is_plugged = True
        self.image: Image | None = None
        self.inverter: EmulatedInverter | None = None
        self.meters: dict[ModelAddress, Terminals] = {}
        self.plain: list[PlainDevice] = []
        self._requests = 0

    def take_request(self) -> float:
        """Returns how long its reply takes. Raises `Silent`."""
        if not self.is_plugged:
            raise Silent("unplugged")
        self._requests += 1
        if "late-replies" in self.quirks and self._requests % 10 == 0:
            return 3.0
        return 0.3 if "slow" in self.quirks else 0.0

    def read(self, address: int, count: int, table: Table) -> list[int]:
        """Raises `Declined`."""
        words = self._plain_words(address, count, table) or self._sunspec_words(address, count, table)
        return [0] * count if "zero-frames" in self.quirks and self._requests % 7 == 0 else words

    def _plain_words(self, address: int, count: int, table: Table) -> list[int] | None:
        keys = [(table, address + n) for n in range(count)]
        for device in self.plain:
            if all(key in device.words for key in keys):
                device.refresh()
                return [device.words[key] for key in keys]
        return None

    def _sunspec_words(self, address: int, count: int, table: Table) -> list[int]:
        image = self.image
        if not image or table != "holding" or not 0 <= address - image.base <= len(image.words) - count:
            raise Declined(ILLEGAL_ADDRESS)
        if self.inverter:
            if self.inverter.is_asleep and "night-errors" in self.quirks:
                raise Declined(DEVICE_FAILURE)
            self.inverter.refresh(address, count)
        for place, terminals in self.meters.items():
            if place.overlaps(address, count):
                terminals.show(image, place, terminals.look())
        return image.words[address - image.base :][:count]

    def write(self, now_s: float, address: int, words: Sequence[int]) -> None:
        """Raises `Declined`."""
        addresses = set(range(address, address + len(words)))
        target = next((each for each in self.plain if addresses <= each.writable), self.inverter)
        if not target:
            raise Declined(ILLEGAL_ADDRESS)
        target.write(now_s, address, words)
