"""A site's live buses and the circuits between them, before anything is written as keys."""

import cmath
import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from evengrid_grid.errors import GridError
from evengrid_grid.phases import PHASES, PhaseName
from evengrid_importers.assembly.energised import LivePart
from evengrid_importers.assembly.topology import Edge
from evengrid_importers.parsed.network import GroupedNotes, LoadModel, SourceBranch, SourceNode
from evengrid_importers.parsed.two_port import TwoPort, base_ohm

MOST_ALIKE = 1000
HIGHEST_PU = 1.1
"""The voltage at which a circulating current is reckoned."""
NEGLIGIBLE = 5e-4
"""The share of a rating below which a circulating current does not lower that rating."""


class ParallelEquivalent(NamedTuple):
    port: TwoPort
    start_kva: complex = 0j
    """What a current that circulates between the branches draws at the start, at nominal voltage."""
    end_kva: complex = 0j


def parallel_equivalent(link: Edge, bus_of: list[int], remarks: GroupedNotes) -> ParallelEquivalent:
    """The equivalent circuit of a link's parallel branches, from its start to its end."""
    ports = []
    shifts_rad = []
    for branch in link.branches:
        assert branch.port
        is_along = bus_of[branch.start] == link.start
        ports.append(branch.port if is_along else branch.port.flipped())
        shifts_rad.append(branch.shift_rad if is_along else -branch.shift_rad)
    first = ports[0]
    if len(ports) == 1:
        return ParallelEquivalent(first if first.parallel <= MOST_ALIKE else first.as_one())
    if link.closed and any(abs(math.remainder(each - shifts_rad[0], math.tau)) > 1e-9 for each in shifts_rad):
        raise _refusal(
            link.branches, "have unequal phase shifts, which drive a flow that one line cannot show"
        )
    count = sum(port.parallel for port in ports)
    if count <= MOST_ALIKE and all(_are_alike(first, port) for port in ports):
        remarks.note("parallel branches that are alike are one line", _labels(link))
        return ParallelEquivalent(replace(first, parallel=count))
    return _unlike_equivalent([port.as_one() for port in ports], link, remarks)


def _labels(link: Edge) -> str:
    return " + ".join(branch.element.label for branch in link.branches)


def _are_alike(one: TwoPort, other: TwoPort) -> bool:
    keys = ("series_pu", "zero_pu", "shunt_pu", "ratio", "rated_kva", "start_rated_pu", "end_rated_pu")
    return all(cmath.isclose(getattr(one, key) or 0, getattr(other, key) or 0) for key in keys)


def _unlike_equivalent(ports: list[TwoPort], link: Edge, remarks: GroupedNotes) -> ParallelEquivalent:
    """Add the admittance matrices of unlike branches. What one pi model cannot hold becomes end shunts."""
    through_pu = sum(1 / port.series_pu for port in ports)
    across_pu = sum(1 / (port.series_pu * port.ratio) for port in ports)
    if not (through_pu and across_pu):
        raise _refusal(link.branches, "have reactances that cancel")
    ratio = abs(through_pu / across_pu)
    series_pu = 1 / (across_pu * ratio)
    shunt_pu = sum(port.shunt_pu for port in ports)
    own_pu = 1 / series_pu + shunt_pu / 2
    at_start_pu = sum((1 / port.series_pu + port.shunt_pu / 2) / port.ratio**2 for port in ports)
    limits_pu = []
    is_derated = False
    for each in ports:
        share = 1 / (each.series_pu * through_pu)
        # Beside its share, a branch carries a current that unequal ratios and unequal charging drive.
        by_ratio_pu = abs((1 / each.ratio - across_pu / through_pu) / each.series_pu)
        circulating_pu = HIGHEST_PU * (by_ratio_pu + abs(each.shunt_pu - share * shunt_pu) / 2)
        if each.allowed_pu:
            matters = circulating_pu > NEGLIGIBLE * each.allowed_pu
            limits_pu.append((each.allowed_pu - (circulating_pu if matters else 0.0)) / abs(share))
            is_derated |= matters
    rated_kva = min(limits_pu, default=None)
    if rated_kva is not None and rated_kva <= 0:
        raise _refusal(link.branches, "are overloaded by the current that circulates between them")
    if is_derated:
        remarks.caveat(
            "a current circulates between parallel branches, so their one line is rated for what that "
            "leaves; its loading is not the fullest branch's, but reaches 1 no later",
            _labels(link),
        )
    else:
        remarks.note("parallel branches that differ are one line, full when the first is full", _labels(link))
    zeros_pu = [each.zero_pu for each in ports if each.zero_pu]
    port = TwoPort(
        series_pu=series_pu,
        zero_pu=1 / sum(1 / each for each in zeros_pu) if len(zeros_pu) == len(ports) else None,
        shunt_pu=shunt_pu,
        ratio=ratio,
        rated_kva=rated_kva,
        start_rated_pu=ratio,
    )
    if all(math.isclose(each.ratio, ratio) for each in ports):
        return ParallelEquivalent(port)
    return ParallelEquivalent(
        port,
        start_kva=(at_start_pu - own_pu / ratio**2).conjugate(),
        end_kva=(through_pu - 1 / series_pu).conjugate(),
    )


def _refusal(branches: list[SourceBranch], cause: str) -> GridError:
    names = " and ".join(str(branch.element) for branch in branches)
    return GridError(
        f"{names} are in parallel, and {cause}; mend the file, or add --open '{branches[-1].element.label}'"
    )


LEAST_OHM = 1e-6
"""The impedance of a branch that has none in its file."""


@dataclass(slots=True, kw_only=True)
class FusedBus:
    nodes: list[SourceNode]
    load_kva: complex
    shunt_kva: complex
    no_load_kva: complex = 0j
    """The charging power of the site's open lines at this bus, which is not part of `shunt_kva`."""
    load_models: list[LoadModel] = field(default_factory=list)

    @property
    def voltage_kv(self) -> float:
        return self.nodes[0].voltage_kv

    @property
    def phase_loads_kva(self) -> dict[PhaseName, complex]:
        """The part of `load_kva` that is on single phases, for those that a node names."""
        return {
            phase: sum(node.phase_loads_kva.get(phase, 0j) for node in self.nodes)
            for phase in PHASES
            if any(phase in node.phase_loads_kva for node in self.nodes)
        }

    @property
    def balanced_kva(self) -> complex:
        rest_kva = self.load_kva - sum(self.phase_loads_kva.values())
        rounding_kva = 1e-12 * sum(map(abs, self.phase_loads_kva.values()))
        return complex(
            *(part if abs(part) > rounding_kva else 0.0 for part in (rest_kva.real, rest_kva.imag))
        )


@dataclass(slots=True, kw_only=True)
class LinkCircuit:
    """A link with its circuit."""

    link: Edge
    port: TwoPort
    charged_from: int | None
    """The bus that still energises the link while it is open."""
    unrated: bool = False
    """Whether neither the source nor an option gives the link a rating."""


class SiteCircuits:
    def __init__(self, live: LivePart, remarks: GroupedNotes) -> None:
        self._live = live
        self._remarks = remarks
        self.buses = self._fused_buses()
        branches = live.network.branches
        for branch in branches:
            self._make_solvable(branch)
        self.circuits = [self._link_circuit(link) for link in live.links]
        shown = {
            id(each)
            for link_circuit in self.circuits
            if link_circuit.charged_from is not None
            for each in link_circuit.link.branches
        }
        for branch in branches:
            self._add_charging(branch, is_shown=id(branch) in shown)

    def _fused_buses(self) -> dict[int, FusedBus]:
        live = self._live
        members = defaultdict(list)
        for node, bus in zip(live.network.nodes, live.bus_of, strict=True):
            if bus in live.buses:
                members[bus].append(node)
        for first, *others in members.values():
            for node in others:
                if not math.isclose(node.voltage_kv, first.voltage_kv):
                    raise GridError(
                        f"closed switches join {first.element} at {first.voltage_kv:g} kV and "
                        f"{node.element} at {node.voltage_kv:g} kV"
                    )
        return {
            bus: FusedBus(
                nodes=nodes,
                load_kva=sum(complex(node.load_kw, node.load_kvar) for node in nodes),
                shunt_kva=sum(node.shunt_kva for node in nodes),
                load_models=[model for node in nodes for model in node.load_models],
            )
            for bus, nodes in members.items()
        }

    def _make_solvable(self, branch: SourceBranch) -> None:
        assert branch.port
        series_pu = branch.port.series_pu
        if series_pu.real < 0:
            self._remarks.caveat("a negative resistance counts as 0", branch.element)
            series_pu = complex(0.0, series_pu.imag)
        least_pu = LEAST_OHM / base_ohm(self._live.network.nodes[branch.end].voltage_kv)
        if abs(series_pu) < least_pu:
            self._remarks.note(f"a branch without impedance gets {LEAST_OHM:g} ohm", branch.element)
            series_pu = 1j * least_pu
        if series_pu != branch.port.series_pu:
            branch.port = replace(branch.port, series_pu=series_pu)

    def _link_circuit(self, link: Edge) -> LinkCircuit:
        bus_of = self._live.bus_of
        found = parallel_equivalent(link, bus_of, self._remarks)
        if link.closed:
            self.buses[link.start].shunt_kva += found.start_kva
            self.buses[link.end].shunt_kva += found.end_kva
        ends = {None if each.charged_from is None else bus_of[each.charged_from] for each in link.branches}
        return LinkCircuit(link=link, port=found.port, charged_from=ends.pop() if len(ends) == 1 else None)

    def _add_charging(self, branch: SourceBranch, *, is_shown: bool) -> None:
        """Add the charging power of an open or shorted branch to the bus that energises it."""
        assert branch.port
        bus_of = self._live.bus_of
        if branch.closed and bus_of[branch.start] == bus_of[branch.end]:
            bus = bus_of[branch.start]
            if bus in self.buses and (branch.shift_rad or not math.isclose(branch.port.ratio, 1)):
                raise GridError(
                    f"closed switches short the two sides of {branch.element}, which differ in ratio or "
                    f"phase; open one of them, or add --open '{branch.element.label}'"
                )
            drawn_kva = branch.port.as_one().shunt_pu.conjugate()
        elif branch.charged_from is not None:
            bus = bus_of[branch.charged_from]
            drawn_kva = (
                branch.port if branch.charged_from == branch.start else branch.port.flipped()
            ).no_load_kva
        else:
            return
        if bus not in self.buses or not branch.port.shunt_pu:
            return
        if is_shown:
            self.buses[bus].no_load_kva += drawn_kva
        else:
            self.buses[bus].shunt_kva += drawn_kva
            self._remarks.note("what a left-out branch still draws is a shunt at its bus", branch.element)
