"""One Modbus unit: the inverter, the meters and the plain registers that answer under one address."""

import math
from collections.abc import Callable, Sequence, Set

from evengrid_gateway.emulator.instrument import Terminals
from evengrid_gateway.emulator.inverter import EmulatedInverter
from evengrid_gateway.emulator.quirks import as_followed
from evengrid_gateway.emulator.sunspec_map import Image
from evengrid_gateway.modbus.port import DEVICE_FAILURE, ILLEGAL_ADDRESS, Declined, Table
from evengrid_gateway.modbus.registers import decode, encode, size_of
from evengrid_gateway.point_map import ORDERS, READINGS, Register, RegisterEntry
from evengrid_gateway.readings import Silent
from evengrid_gateway.sunspec.model_chain import ModelAddress
from evengrid_grid.state import DeviceSetPoint
from evengrid_plant.devices.site_device import SimulatedDevice


class PlainDevice:
    def __init__(
        self,
        entry: RegisterEntry,
        terminals: Terminals,
        device: SimulatedDevice | None,
        quirks: Set[str],
        *,
        on_revert: Callable[[], None],
    ) -> None:
        self.words: dict[tuple[Table, int], int] = {}
        self._entry = entry
        self._terminals = terminals
        self._device = device
        self._quirks = quirks
        self._on_revert = on_revert
        self._end_s = math.inf
        self._most_kw = device.part.size_kva if device else 0.0
        for name in entry.named(ORDERS):
            self._put(getattr(entry, name), 0.0 if name == "revert_s" else self._most_kw)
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
        shown = self._terminals.look()
        device = self._device
        by_phase = {"current_a": shown.currents_a, "voltage_v": shown.volts}
        totals = {
            "p_kw": shown.kva.real,
            "q_kvar": shown.kva.imag,
            "soc": (device.soc or 0.0) if device else 0.0,
            "demand_kw": abs(device.offer.wish_kw) if device else 0.0,
        }
        for name in self._entry.named(READINGS):
            registers = getattr(self._entry, name)
            for n, register in enumerate(registers):
                self._put(register, by_phase[name][n] if name in by_phase else totals[name] / len(registers))

    def write(self, now_s: float, address: int, words: Sequence[int]) -> None:
        if "drops-writes" in self._quirks:
            return
        self.words |= {("holding", address + n): word for n, word in enumerate(words)}
        limit = self._entry.limit_kw
        if limit and address <= limit.address < address + len(words):
            self._limit_kw = self._value(limit)
            self._end_s = now_s + (self._value(self._entry.revert_s) or math.inf)

    def run_timers(self, now_s: float) -> None:
        limit = self._entry.limit_kw
        if limit and now_s >= self._end_s and "dead-timer" not in self._quirks:
            self._end_s = math.inf
            self._limit_kw = self._value(self._entry.fallback_kw)
            self._put(limit, self._most_kw if self._limit_kw is None else self._limit_kw)
            self._on_revert()

    @property
    def setpoint(self) -> DeviceSetPoint:
        if self._limit_kw is None or not self._device or "no-effect" in self._quirks:
            return DeviceSetPoint()
        p_kw = -self._limit_kw if self._device.part.kind == "load" else self._limit_kw
        return DeviceSetPoint(p_kw=as_followed(p_kw, self._quirks))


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
