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
from evengrid_grid.phases import PHASES, phase_shares
from evengrid_grid.schema.circuit import ROOT_3
from evengrid_grid.schema.lines import SiteLine
from evengrid_plant.physics import Physics

PHASE_OFFSETS = (0, 1, -1)
"""The direction in which each phase deviates under the quirk `unbalanced`. The worst is not the first."""


class InstrumentValues(NamedTuple):
    """Each list goes by the instrument's three terminals."""

    phases_kva: list[complex]
    currents_a: list[float]
    volts: list[float]
    """Each phase's voltage to neutral."""
    frequency_hz: float

    @property
    def kva(self) -> complex:
        return sum(self.phases_kva, 0j)


DEAD = InstrumentValues(phases_kva=[0j] * 3, currents_a=[0.0] * 3, volts=[0.0] * 3, frequency_hz=0.0)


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
        has_three_terminals: bool,
    ) -> None:
        """With `has_three_terminals`, it measures L1, L2 and L3, whichever of them its device is on."""
        network = physics.equipment.network
        self._part = part
        self._entry = entry
        self._physics = physics
        self._quirks = quirks
        self._single_phase = [] if network.is_unbalanced else single_phase
        wired = None if isinstance(part, SiteLine) or has_three_terminals else part.phases
        self._terminals = [PHASES.index(each) for each in wired or PHASES]
        self._bus = network.bus_index[entry.at or part.from_bus if isinstance(part, SiteLine) else part.bus]
        self._line = network.lines.index(part) if isinstance(part, SiteLine) else 0
        self._nominal_kv = network.voltages_kv[self._bus]
        self._nominal_hz = network.frequency_hz
        self._random = random.Random(f"{self._bus} {self._line}")
        self._reads = 0

    def _delivered_kva(self, device: str) -> complex:
        delivered = self._physics.equipment.by_id[device].delivered
        return complex(delivered.p_kw, delivered.q_kvar)

    def _with_single_phase(self, phases_kva: list[complex]) -> list[complex]:
        """On a balanced site, moves the power of each device that has the quirk `phase` onto that phase."""
        for flow in self._single_phase:
            kva = flow.sign * self._delivered_kva(flow.device)
            phases_kva = [each + kva * ((n == flow.phase) - 1 / 3) for n, each in enumerate(phases_kva)]
        return phases_kva

    def _true_phases(self, also: str | None) -> list[complex]:
        """Returns the power on L1, L2 and L3."""
        part = self._part
        measured = self._physics.engine.measure()
        if not isinstance(part, SiteLine):
            if part.id in measured.slack_phase_kva:
                return list(measured.slack_phase_kva[part.id].tolist())
            kva = self._delivered_kva(part.id) * (-1 if part.role == "load" else 1)
            kva += self._delivered_kva(also) if also else 0
            return [kva * each for each in phase_shares(self._physics.equipment.by_id[part.id].phases)]
        is_at_from = self._entry.at in (None, part.from_bus)
        sign = 1 if is_at_from else -1
        if measured.phases:
            ends = measured.phases.from_end if is_at_from else measured.phases.to_end
            return [sign * each for each in ends.power_kva[self._line].tolist()]
        end = measured.from_end if is_at_from else measured.to_end
        return [sign * complex(end.p_kw.item(self._line), end.q_kvar.item(self._line)) / 3] * 3

    def measure(self, *, also: str | None = None) -> InstrumentValues:
        """`also` is a second device behind the same terminals."""
        quirks = self._quirks
        measured = self._physics.engine.measure()
        voltage_pu = measured.voltage_pu.item(self._bus)
        if not voltage_pu:
            return DEAD
        phases_pu = measured.phases.voltage_pu[self._bus].tolist() if measured.phases else [voltage_pu] * 3
        volts = [1000 * self._nominal_kv * each / ROOT_3 for each in phases_pu]
        gain = self._noise(0.003)
        phases_kva = [gain * each for each in self._with_single_phase(self._true_phases(also))]
        currents_a = [1000 * abs(kva) / each for kva, each in zip(phases_kva, volts, strict=True)]
        is_reversed = "reversed" in quirks and isinstance(self._part, SiteLine)
        phases_kva = [-each if self._entry.invert != is_reversed else each for each in phases_kva]
        if self._entry.invert_kvar != ("reversed-kvar" in quirks):
            phases_kva = [each.conjugate() for each in phases_kva]
        gain = self._noise(0.0003)
        offsets = PHASE_OFFSETS if "unbalanced" in quirks else (0, 0, 0)
        currents_a = [each * (1 + 0.1 * offset) for each, offset in zip(currents_a, offsets, strict=True)]
        volts = [gain * each * (1 + 0.005 * offset) for each, offset in zip(volts, offsets, strict=True)]
        terminals = self._terminals
        if "two-wire" in quirks:
            terminals = terminals[:1]
            phases_kva = [sum(phases_kva)] * 3
            currents_a = [sum(currents_a)] * 3
        unwired = [0.0] * (3 - len(terminals))
        return InstrumentValues(
            phases_kva=[*(phases_kva[n] for n in terminals), *unwired],
            currents_a=[*(currents_a[n] for n in terminals), *unwired],
            volts=[*(volts[n] for n in terminals), *unwired],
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
        currents_a: dict[str, float | None] = dict(zip(names.currents, values.currents_a, strict=True))
        currents_a["A"] = sum(values.currents_a)
        mean_v = math.fsum(values.volts) / 3
        volts = dict(zip(names.to_neutral, values.volts, strict=True)) | dict.fromkeys(("PhV", "LNV"), mean_v)
        if location.model != 203:  # 203's signed points would need a coarser scale for these
            volts |= dict.fromkeys((*names.between, "LLV"), ROOT_3 * mean_v)
        powers: dict[str, float | None] = {
            "W": watts.real,
            **dict.fromkeys(("VAr", "VAR", "Var"), watts.imag),
        }
        powers |= {name: 1000 * each.real for name, each in zip(names.active, values.phases_kva, strict=True)}
        powers |= {
            name: 1000 * each.imag for name, each in zip(names.reactive, values.phases_kva, strict=True)
        }
        if "totals-only" in self._quirks:
            currents_a |= dict.fromkeys(names.currents)
        if not self._quirks.isdisjoint(("totals-only", "currents-only")):
            powers |= dict.fromkeys((*names.active, *names.reactive))
        sunspec_map.put(location, powers, step=10 if is_coarse else 1, room=shift * abs(watts))
        sunspec_map.put(
            location, currents_a, step=0.1 if is_coarse else 0.01, room=shift * sum(values.currents_a)
        )
        sunspec_map.put(location, volts, step=0.1 if is_coarse else 0.01)
        sunspec_map.put(location, {"Hz": values.frequency_hz}, step=0.01)
