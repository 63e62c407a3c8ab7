"""An emulated Modbus unit, and the devices in it that serve the registers of a `modbus` entry."""

import math
from collections.abc import Callable, Sequence, Set

from evengrid_gateway.emulator.instrument import EmulatedInstrument
from evengrid_gateway.emulator.inverter import EmulatedInverter
from evengrid_gateway.emulator.sunspec_map import SunSpecMap
from evengrid_gateway.modbus.port import DEVICE_FAILURE, ILLEGAL_ADDRESS, ModbusErrorResponse, Table
from evengrid_gateway.modbus.registers import decode, encode, size_of
from evengrid_gateway.point_map import Register, RegisterEntry
from evengrid_gateway.readings import ResponseTimeout
from evengrid_gateway.sunspec.model_chain import ModelAddress
from evengrid_grid.state import DeviceSetPoint
from evengrid_plant.devices.site_device import SimulatedDevice


class EmulatedRegisterDevice:
    def __init__(
        self,
        entry: RegisterEntry,
        instrument: EmulatedInstrument,
        device: SimulatedDevice | None,
        quirks: Set[str],
        *,
        on_revert: Callable[[], None],
    ) -> None:
        self.words: dict[tuple[Table, int], int] = {}
        self._entry = entry
        self._instrument = instrument
        self._device = device
        self.quirks = quirks
        self._on_revert = on_revert
        self._end_s = math.inf
        self._most_kw = device.part.size_kva if device else 0.0
        for name, register in entry.settings.items():
            self._put(register, 0.0 if name == "revert_s" else self._most_kw)
        self.writable = {address for _, address in self.words}
        self._limit_kw: float | None = None
        self.refresh()

    def _put(self, register: Register, value: float) -> None:
        words = encode(value / register.scale, register.type, self._entry.word_order)
        self.words |= {(register.table, register.address + n): word for n, word in enumerate(words)}

    def _value(self, register: Register | None) -> float | None:
        if not register:
            return None
        words = [self.words[register.table, register.address + n] for n in range(size_of(register.type))]
        count = decode(words, register.type, self._entry.word_order)
        return None if count is None else count * register.scale

    def refresh(self) -> None:
        values = self._instrument.measure()
        device = self._device
        by_phase = {"current_a": values.currents_a, "voltage_v": values.volts}
        totals = {
            "p_kw": values.kva.real,
            "q_kvar": values.kva.imag,
            "soc": (device.soc or 0.0) if device else 0.0,
            "demand_kw": abs(device.offer.wish_kw) if device else 0.0,
        }
        for name, registers in self._entry.readings.items():
            for n, register in enumerate(registers):
                self._put(register, by_phase[name][n] if name in by_phase else totals[name] / len(registers))

    def write(self, now_s: float, address: int, words: Sequence[int]) -> None:
        if "drops-writes" in self.quirks:
            return
        self.words |= {("holding", address + n): word for n, word in enumerate(words)}
        limit = self._entry.limit_kw
        if limit and address <= limit.address < address + len(words):
            self._limit_kw = self._value(limit)
            self._end_s = now_s + (self._value(self._entry.revert_s) or math.inf)

    def run_timers(self, now_s: float) -> None:
        limit = self._entry.limit_kw
        if limit and now_s >= self._end_s and "dead-timer" not in self.quirks:
            self._end_s = math.inf
            self._limit_kw = self._value(self._entry.fallback_kw)
            self._put(limit, self._most_kw if self._limit_kw is None else self._limit_kw)
            self._on_revert()

    @property
    def setpoint(self) -> DeviceSetPoint:
        if self._limit_kw is None or not self._device:
            return DeviceSetPoint()
        return DeviceSetPoint(p_kw=-self._limit_kw if self._device.part.role == "load" else self._limit_kw)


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
            if all(key in device.words for key in keys):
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
        return sunspec_map.words[address - sunspec_map.base :][:count]

    def write(self, now_s: float, address: int, words: Sequence[int]) -> None:
        """Passes a write to the device that has these registers. Raises `ModbusErrorResponse`."""
        addresses = set(range(address, address + len(words)))
        target = next((each for each in self.register_devices if addresses <= each.writable), self.inverter)
        if not target:
            raise ModbusErrorResponse(ILLEGAL_ADDRESS)
        target.write(now_s, address, words)
