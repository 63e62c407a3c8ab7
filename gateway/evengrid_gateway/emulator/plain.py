"""An emulated device or meter that is not SunSpec. It serves the registers that its entry names."""

import math
from collections.abc import Callable, Sequence, Set

from evengrid_gateway.emulator.quirks import as_followed
from evengrid_gateway.emulator.terminals import Terminals
from evengrid_gateway.entries import ORDERS, READINGS, Register, RegisterEntry
from evengrid_gateway.modbus.port import Table
from evengrid_gateway.modbus.registers import decode, encode, size_of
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
