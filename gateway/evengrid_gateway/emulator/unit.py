"""An emulated Modbus unit: the devices that answer under one address, and the quirks of its transport."""

from collections.abc import Sequence

from evengrid_gateway.emulator.instrument import EmulatedInstrument
from evengrid_gateway.emulator.inverter import EmulatedInverter
from evengrid_gateway.emulator.register_device import EmulatedRegisterDevice
from evengrid_gateway.emulator.sunspec_map import SunSpecMap
from evengrid_gateway.modbus.port import (
    DEVICE_FAILURE,
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ModbusErrorResponse,
    Table,
)
from evengrid_gateway.readings import ResponseTimeout
from evengrid_gateway.sunspec.model_chain import ModelAddress


class ModbusUnit:
    """The inverter, meters and register devices that answer under one address and unit id."""

    def __init__(self, quirks: set[str]) -> None:
        self.names: list[str] = []
        """The names of the lines and devices that it stands for."""
        self.quirks = quirks
        self.is_plugged = True
        self.sunspec_map: SunSpecMap | None = None
        self.inverter: EmulatedInverter | None = None
        self.meters: dict[ModelAddress, EmulatedInstrument] = {}
        self.register_devices: list[EmulatedRegisterDevice] = []
        self._requests = 0

    def take_request(self) -> float:
        """Counts a request, and returns the delay of its reply. Raises `ResponseTimeout` if unplugged."""
        if not self.is_plugged:
            raise ResponseTimeout("unplugged")
        self._requests += 1
        if "late-replies" in self.quirks and self._requests % 10 == 0:
            return 3.0
        return 0.3 if "slow" in self.quirks else 0.0

    def read(self, address: int, count: int, table: Table) -> list[int]:
        """Returns fresh register values. Raises `ModbusErrorResponse` if the unit refuses the read."""
        words = self._register_words(address, count, table) or self._sunspec_words(address, count, table)
        return [0] * count if "zero-frames" in self.quirks and self._requests % 7 == 0 else words

    def _register_words(self, address: int, count: int, table: Table) -> list[int] | None:
        keys = [(table, address + n) for n in range(count)]
        for device in self.register_devices:
            if all(map(device.is_readable, keys)):
                device.refresh()
                return [device.words[key] for key in keys]
        return None

    def _sunspec_words(self, address: int, count: int, table: Table) -> list[int]:
        sunspec_map = self.sunspec_map
        if not (sunspec_map and table == "holding" and sunspec_map.contains(address, count)):
            raise ModbusErrorResponse(ILLEGAL_ADDRESS)
        if self.inverter:
            if self.inverter.is_asleep and "night-errors" in self.quirks:
                raise ModbusErrorResponse(DEVICE_FAILURE)
            self.inverter.refresh(address, count)
        for location, instrument in self.meters.items():
            if location.overlaps(address, count):
                instrument.store(sunspec_map, location, instrument.measure())
        unreadable = self.inverter.unreadable if self.inverter else ()
        words = sunspec_map.words[address - sunspec_map.base :][:count]
        return (
            [0 if at in unreadable else word for at, word in enumerate(words, address)]
            if unreadable
            else words
        )

    def write(self, now_s: float, address: int, words: Sequence[int], function: int = 16) -> None:
        """Passes a write to the device that has these registers. Raises `ModbusErrorResponse`."""
        if "function-16" in self.quirks and function == 6:
            raise ModbusErrorResponse(ILLEGAL_FUNCTION)
        if "function-6" in self.quirks and function == 16 and len(words) == 1:
            raise ModbusErrorResponse(ILLEGAL_ADDRESS)
        addresses = set(range(address, address + len(words)))
        target = next((each for each in self.register_devices if addresses <= each.writable), self.inverter)
        if not target:
            raise ModbusErrorResponse(ILLEGAL_ADDRESS)
        target.write(now_s, address, words)
