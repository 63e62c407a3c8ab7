"""An emulated device or meter that serves the registers of a `modbus` entry."""

import math
from collections.abc import Callable, Sequence, Set

from evengrid_gateway.emulator.instrument import EmulatedInstrument
from evengrid_gateway.entries import ModeRegister, Register, RegisterEntry
from evengrid_gateway.modbus.port import Table
from evengrid_gateway.modbus.registers import decode, encode, size_of
from evengrid_grid.state import FREE, DeviceSetPoint
from evengrid_plant.devices.site_device import SimulatedDevice

_BY_PHASE_IF_THREE = {"p_kw": "phase_kw", "q_kvar": "phase_kvar"}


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
        self._switches = [*entry.modes, *filter(None, [entry.enable])]
        for register in entry.settings.values():
            self._put(register, (register.released or 0) if isinstance(register, ModeRegister) else 0.0)
        for limit in filter(None, [entry.limit_kw, entry.limit_kw and entry.fallback_kw]):
            self._put(limit, self._most_kw)
        self.writable = {address for _, address in self.words}
        self._write_only = {each.address for each in entry.settings.values() if each.write_only}
        self._is_set = False
        """Whether a power has been written, and has not run out."""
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

    def is_readable(self, key: tuple[Table, int]) -> bool:
        table, address = key
        hidden = self.writable if "write-only" in self.quirks else self._write_only
        return key in self.words and not (table == "holding" and address in hidden)

    def refresh(self) -> None:
        values = self._instrument.measure()
        device = self._device
        by_phase = {
            "current_a": values.currents_a,
            "voltage_v": values.volts,
            "phase_kw": [each.real for each in values.phases_kva],
            "phase_kvar": [each.imag for each in values.phases_kva],
        }
        totals = {
            "p_kw": values.kva.real,
            "q_kvar": values.kva.imag,
            "soc": (device.soc or 0.0) if device else 0.0,
            "demand_kw": abs(device.offer.wish_kw) if device else 0.0,
        }
        for name, registers in self._entry.readings.items():
            phases = by_phase.get(_BY_PHASE_IF_THREE.get(name, name) if len(registers) == 3 else name)
            for n, register in enumerate(registers):
                self._put(register, phases[n] if phases else totals[name] / len(registers))

    def write(self, now_s: float, address: int, words: Sequence[int]) -> None:
        if "drops-writes" in self.quirks:
            return
        self.words |= {("holding", address + n): word for n, word in enumerate(words)}
        entry = self._entry
        powers = filter(None, [entry.limit_kw, entry.setpoint_kw, entry.charge_kw, entry.discharge_kw])
        if any(address <= each.address < address + len(words) for each in powers):
            self._is_set = True
            self._end_s = now_s + (self._value(entry.revert_s) or entry.watchdog_s or math.inf)

    def run_timers(self, now_s: float) -> None:
        if now_s < self._end_s or "dead-timer" in self.quirks:
            return
        self._end_s = math.inf
        entry = self._entry
        fallback_kw = self._value(entry.fallback_kw)
        self._is_set = fallback_kw is not None
        if power := entry.limit_kw or entry.setpoint_kw:
            unasked_kw = self._most_kw if entry.limit_kw else 0.0
            self._put(power, unasked_kw if fallback_kw is None else fallback_kw)
        self._on_revert()

    @property
    def setpoints(self) -> dict[str, DeviceSetPoint]:
        if not self._device:
            return {}
        part = self._device.part
        if not self._is_set or any(self._value(each) != each.value for each in self._switches):
            return {part.id: FREE}
        return {part.id: DeviceSetPoint(p_kw=-self._set_kw() if part.role == "load" else self._set_kw())}

    def _set_kw(self) -> float:
        entry = self._entry
        if power := entry.limit_kw or entry.setpoint_kw:
            return self._value(power) or 0.0
        charge_kw = self._value(entry.charge_kw) or 0.0
        discharge_kw = self._value(entry.discharge_kw) or 0.0
        if not (direction := entry.direction):
            return discharge_kw - charge_kw
        by_code = {direction.charge: -charge_kw, direction.discharge: discharge_kw}
        return by_code.get(int(self._value(direction) or 0), 0.0)
