"""What a site's meters should show, by its file and under a hypothesis of how it is really wired."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from evengrid_gateway.commissioning.bench import MeanReading, Readings
from evengrid_gateway.config import stated_loads
from evengrid_gateway.point_map import owner_of, point_map_of
from evengrid_gateway.session import terminals_in_use
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.fields import KVAR_OF_LOAD
from evengrid_grid.network import Network
from evengrid_grid.numeric import Span
from evengrid_grid.phases import NOMINAL_PHASORS, PHASES, PhaseName
from evengrid_grid.schema.circuit import ROOT_3, Circuit
from evengrid_grid.schema.parts import SiteBus
from evengrid_grid.schema.site import Site

METER_ERROR = 0.02
LEAST_MISFIT_KW = 0.2


class Infeed(NamedTuple):
    """What feeds a bus: its line towards the mains, or the mains itself."""

    name: str
    sign: float
    """The factor from its meter's power to that which flows towards the bus."""
    impedance_pu: complex = 0j
    """On a base of 1 kVA."""
    capacity_kva: float = math.inf
    kva_per_a: float = 0.0
    """The balanced power of one ampere at its meter."""
    is_read_at_bus: bool = False
    zero_pu: complex = 0j
    """The zero-sequence impedance."""
    circuit: Circuit | None = None


@dataclass(frozen=True)
class Hypothesis:
    """The ways in which a site differs from its file. By default there are none."""

    meters: Mapping[str, str] = field(default_factory=dict)
    """For a line whose own entry reads another, the line whose entry does read it."""
    inverted: frozenset[str] = frozenset()
    """The entries whose active and reactive power both have the other sign."""
    kvar_inverted: frozenset[str] = frozenset()
    buses: Mapping[str, str] = field(default_factory=dict)
    """The true bus of each device that is not where the file has it."""

    def entry_of(self, branch: Infeed) -> str:
        return self.meters.get(branch.name, branch.name)

    def sign(self, entry: str, *, is_kvar: bool = False) -> float:
        return -1.0 if (entry in self.inverted) != (is_kvar and entry in self.kvar_inverted) else 1.0


class Inflow(NamedTuple):
    """The active power into a bus and all behind it, at the far end of its branch."""

    expected_kw: Span
    """The range that the file's loads and the readings behind it allow."""
    metered_kw: float | None

    def fits(self, kw: float) -> bool:
        tolerance_kw = LEAST_MISFIT_KW + METER_ERROR * abs(kw)
        return self.expected_kw.low - tolerance_kw <= kw <= self.expected_kw.high + tolerance_kw


class Feeder:
    def __init__(self, site: Site, uplinks: Mapping[str, str | None]) -> None:
        """`uplinks` has each bus's neighbour towards the mains, and lists that neighbour first."""
        self.site = site
        self.network = network = Network(site)
        self.uplinks = uplinks
        self.devices = {part.id: part for part in site.devices if part.role != "grid"}
        self.mains = {part.bus: part for part in site.devices if part.role == "grid"}
        self.branches = {bus: Infeed(name=part.id, sign=1.0) for bus, part in self.mains.items()}
        """The branch that feeds each bus."""
        kv = dict(zip(network.bus_ids, network.voltages_kv, strict=True))
        for line, circuit in zip(site.lines, network.circuits, strict=True):
            if line.closed:
                bus = owner_of(line, uplinks)
                point_map = point_map_of(line)
                at = (point_map.reader.at if point_map else None) or line.from_bus
                base_ohm = 1000 * min(kv[line.from_bus], kv[line.to_bus]) ** 2
                self.branches[bus] = Infeed(
                    name=line.name,
                    sign=1.0 if bus == line.to_bus else -1.0,
                    impedance_pu=circuit.series_ohm / base_ohm,
                    capacity_kva=circuit.capacity_kva,
                    kva_per_a=ROOT_3 * kv[at],
                    is_read_at_bus=at == bus,
                    zero_pu=circuit.zero_ohm / base_ohm,
                    circuit=circuit,
                )
        self.paths: dict[str, frozenset[str]] = {}
        """The buses between each bus and the mains, with both of those."""
        for bus, uplink in uplinks.items():
            self.paths[bus] = frozenset([bus, *(self.paths[uplink] if uplink else ())])
        self._loads_kw = {bus.id: self._load_range_kw(bus) for bus in site.buses}

    def _load_range_kw(self, bus: SiteBus) -> Span:
        """A file's load is the most that it draws, so a bus may take anything from 0 to that."""
        loads = stated_loads(self.site, bus)
        return Span(
            low=bus.shunt_kw + sum(min(0.0, *loads[key]) for key in KVAR_OF_LOAD),
            high=bus.shunt_kw + sum(max(0.0, *loads[key]) for key in KVAR_OF_LOAD),
        )

    def phases_of(self, device: str, reading: MeanReading) -> tuple[PhaseName, ...]:
        """The phases that a device is on by the file. A car may use only the first of its charger's."""
        part = self.devices[device]
        if isinstance(part, Charger):
            return part.car_phases(terminals_in_use(reading.currents_a))
        return part.phases or PHASES

    def bus_of(self, device: str, wiring: Hypothesis) -> str:
        return wiring.buses.get(device, self.devices[device].bus)

    def shared_impedance_pu(self, one: str, other: str) -> complex:
        """The rise in one bus's voltage for each kW (real part) and kvar that is fed in at the other."""
        return sum((self.branches[bus].impedance_pu for bus in self.paths[one] & self.paths[other]), 0j)

    def phase_rises_pu(self, one: str, other: str, step_kva: Sequence[complex]) -> list[float]:
        """The rise in one bus's voltage on each phase, for a step by phase that is fed in at the other."""
        series_pu = self.shared_impedance_pu(one, other)
        zero_pu = sum((self.branches[bus].zero_pu for bus in self.paths[one] & self.paths[other]), 0j)
        currents = [3 * kva.conjugate() * unit for kva, unit in zip(step_kva, NOMINAL_PHASORS, strict=True)]
        in_neutral = (zero_pu - series_pu) * sum(currents) / 3
        pairs = zip(currents, NOMINAL_PHASORS, strict=True)
        return [((series_pu * each + in_neutral) / unit).real for each, unit in pairs]

    def inflows(self, readings: Readings, wiring: Hypothesis, *, trusts_meters: bool) -> dict[str, Inflow]:
        """Sums from the feeders' ends. With `trusts_meters`, a meter's reading stands for all behind it."""
        terms = {bus: [load_kw] for bus, load_kw in self._loads_kw.items()}
        for name, part in self.devices.items():
            drawn_kw = -readings[name].p_kw.mean if name in readings else None
            drawn = (
                _drawn_range_kw(part) if drawn_kw is None else _about(drawn_kw, METER_ERROR * abs(drawn_kw))
            )
            terms[self.bus_of(name, wiring)].append(drawn)
        found = {}
        gross_kw = {bus: sum(max(-each.low, each.high) for each in own) for bus, own in terms.items()}
        for bus, uplink in reversed(list(self.uplinks.items())):
            branch = self.branches[bus]
            resistance = branch.impedance_pu.real
            low_kw = sum(each.low for each in terms[bus])
            high_kw = sum(each.high for each in terms[bus])
            # Losses are known only roughly, as they depend on the voltage and on reactive power too.
            most_loss_kw = 1.5 * resistance * min(max(-low_kw, high_kw), 3 * branch.capacity_kva) ** 2
            entry = wiring.entry_of(branch)
            if self.network.is_unbalanced:  # at worst, all that is behind it returns by the neutral
                on_grid = readings[entry].on_grid if entry in readings else None
                carried_kva = sum(map(abs, on_grid.kva)) if on_grid else gross_kw[bus]
                most_loss_kw = 1.5 * (2 * resistance + branch.zero_pu.real) * carried_kva**2
            if uplink:
                gross_kw[uplink] += gross_kw[bus]
            expected_kw = Span(low=low_kw, high=high_kw + most_loss_kw)
            metered_kw = None
            if entry in readings:
                metered_kw = branch.sign * wiring.sign(entry) * readings[entry].p_kw.mean
                metered_kw += resistance * metered_kw**2 * branch.is_read_at_bus
            found[bus] = Inflow(expected_kw, metered_kw)
            if uplink and trusts_meters and metered_kw is not None:
                terms[uplink].append(_about(metered_kw, METER_ERROR * abs(metered_kw)))
            elif uplink:
                terms[uplink].append(expected_kw)
        return found

    def metered(self, readings: Readings, wiring: Hypothesis) -> Iterator[tuple[str, Infeed, str]]:
        """Yields each bus whose branch has a reading, with that branch and the entry that reads it."""
        for bus, branch in self.branches.items():
            if (entry := wiring.entry_of(branch)) in readings:
                yield bus, branch, entry


def _about(kw: float, error_kw: float) -> Span:
    return Span(low=kw - error_kw, high=kw + error_kw)


def _drawn_range_kw(part: DevicePart) -> Span:
    """The power that a device without a reading may draw."""
    if part.role == "load":
        return Span(low=0.0, high=part.size_kva)
    return Span(low=-part.size_kva, high=part.size_kva * (part.role == "battery"))
