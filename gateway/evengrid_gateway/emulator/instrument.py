"""An emulated instrument: the plant's values at a device or at a line's end, as its quirks distort them."""

import math
import random
from collections.abc import Sequence, Set
from typing import NamedTuple

from evengrid_gateway.emulator.sunspec_map import SunSpecMap
from evengrid_gateway.emulator.wiring import SinglePhaseFlow
from evengrid_gateway.entries import AddressEntry
from evengrid_gateway.point_map import WiredPart
from evengrid_gateway.sunspec.measurements import phase_names
from evengrid_gateway.sunspec.model_chain import ModelAddress
from evengrid_grid.schema.circuit import ROOT_3
from evengrid_grid.schema.lines import SiteLine
from evengrid_plant.physics import Physics

PHASE_OFFSETS = (0, 1, -1)
"""The direction in which each phase deviates under the quirk `unbalanced`. The worst is not the first."""


class InstrumentValues(NamedTuple):
    kva: complex
    currents_a: list[float]
    volts: list[float]
    """Each phase's voltage to neutral."""
    frequency_hz: float


DEAD = InstrumentValues(kva=0j, currents_a=[0.0] * 3, volts=[0.0] * 3, frequency_hz=0.0)


class EmulatedInstrument:
    """Measures one device or line end, in the sign convention that its entry states."""

    def __init__(
        self,
        part: WiredPart,
        entry: AddressEntry,
        physics: Physics,
        quirks: Set[str],
        *,
        single_phase: Sequence[SinglePhaseFlow],
    ) -> None:
        network = physics.equipment.network
        self._part = part
        self._entry = entry
        self._physics = physics
        self._quirks = quirks
        self._single_phase = single_phase
        self._bus = network.bus_index[entry.at or part.from_bus if isinstance(part, SiteLine) else part.bus]
        self._line = network.lines.index(part) if isinstance(part, SiteLine) else 0
        self._nominal_kv = network.voltages_kv[self._bus]
        self._nominal_hz = network.frequency_hz
        self._random = random.Random(f"{self._bus} {self._line}")
        self._reads = 0

    def _delivered_kva(self, device: str) -> complex:
        delivered = self._physics.equipment.by_id[device].delivered
        return complex(delivered.p_kw, delivered.q_kvar)

    def _by_phase(self, kva: complex) -> list[complex]:
        """Puts each single-phase device's power on its phase, and shares the rest equally."""
        phases_kva = [0j] * 3
        for flow in self._single_phase:
            phases_kva[flow.phase] += flow.sign * self._delivered_kva(flow.device)
        balanced_kva = (kva - sum(phases_kva)) / 3
        return [each + balanced_kva for each in phases_kva]

    def _true_kva(self) -> complex:
        part = self._part
        if not isinstance(part, SiteLine):
            return self._delivered_kva(part.id) * (-1 if part.role == "load" else 1)
        measured = self._physics.engine.measure()
        is_at_from = self._entry.at in (None, part.from_bus)
        end = measured.from_end if is_at_from else measured.to_end
        return complex(end.p_kw.item(self._line), end.q_kvar.item(self._line)) * (1 if is_at_from else -1)

    def measure(self, *, also: str | None = None) -> InstrumentValues:
        """`also` is a second device behind the same terminals."""
        quirks = self._quirks
        measured = self._physics.engine.measure()
        voltage_kv = self._nominal_kv * measured.voltage_pu.item(self._bus)
        if not voltage_kv:
            return DEAD
        is_reversed = "reversed" in quirks and isinstance(self._part, SiteLine)
        kva = (self._true_kva() + (self._delivered_kva(also) if also else 0)) * self._noise(0.003)
        currents_a = [ROOT_3 * abs(each) / voltage_kv for each in self._by_phase(kva)]
        kva *= -1 if self._entry.invert != is_reversed else 1
        volts = 1000 * voltage_kv / ROOT_3 * self._noise(0.0003)
        offsets = PHASE_OFFSETS if "unbalanced" in quirks else (0, 0, 0)
        phases_v = [volts * (1 + 0.005 * each) for each in offsets]
        if "two-wire" in quirks:
            currents_a = [sum(currents_a), 0.0, 0.0]
            phases_v = [volts, 0.0, 0.0]
        return InstrumentValues(
            kva=kva.conjugate() if self._entry.invert_kvar != ("reversed-kvar" in quirks) else kva,
            currents_a=[each * (1 + 0.1 * offset) for each, offset in zip(currents_a, offsets, strict=True)],
            volts=phases_v,
            frequency_hz=self._nominal_hz + measured.offset_hz.item(self._bus),
        )

    def _noise(self, share: float) -> float:
        return self._random.gauss(1.0, share) if "noisy" in self._quirks else 1.0

    def store(self, sunspec_map: SunSpecMap, location: ModelAddress, values: InstrumentValues) -> None:
        self._reads += 1
        is_coarse = "coarse" in self._quirks
        shift = 10 if "shifting-scale" in self._quirks and self._reads % 2 else 1
        names = phase_names(location.model)
        watts = 1000 * values.kva
        currents_a = dict(zip(names.currents, values.currents_a, strict=True)) | {"A": sum(values.currents_a)}
        mean_v = math.fsum(values.volts) / 3
        volts = dict(zip(names.to_neutral, values.volts, strict=True)) | dict.fromkeys(("PhV", "LNV"), mean_v)
        if location.model != 203:  # 203's signed points would need a coarser scale for these
            volts |= dict.fromkeys((*names.between, "LLV"), ROOT_3 * mean_v)
        powers = {"W": watts.real} | dict.fromkeys(("VAr", "VAR", "Var"), watts.imag)
        sunspec_map.put(location, powers, step=10 if is_coarse else 1, room=shift * abs(watts))
        sunspec_map.put(location, currents_a, step=0.1 if is_coarse else 0.01, room=shift * currents_a["A"])
        sunspec_map.put(location, volts, step=0.1 if is_coarse else 0.01)
        sunspec_map.put(location, {"Hz": values.frequency_hz}, step=0.01)
