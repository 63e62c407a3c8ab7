"""A site's live buses and the circuits between them, before anything is written as keys."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace

from evengrid_grid.errors import GridError
from evengrid_importers.live_part import LivePart
from evengrid_importers.network import LoadModel, SourceBranch, SourceNode
from evengrid_importers.remarks import Remarks
from evengrid_importers.site.parallel import merged
from evengrid_importers.topology import Edge
from evengrid_importers.two_port import TwoPort, base_ohm

LEAST_OHM = 1e-6
"""Stands for no impedance."""


@dataclass(slots=True, kw_only=True)
class FusedBus:
    nodes: list[SourceNode]
    load_kva: complex
    shunt_kva: complex
    idle_kva: complex = 0j
    """What the open lines draw that hang on it, and that draw it by themselves in the site."""
    load_models: list[LoadModel] = field(default_factory=list)

    @property
    def voltage_kv(self) -> float:
        return self.nodes[0].voltage_kv


@dataclass(slots=True, kw_only=True)
class Tie:
    """A link with its circuit."""

    link: Edge
    port: TwoPort
    charged_from: int | None
    """The bus that it hangs on while it is open."""
    unrated: bool = False
    """Neither the source nor an option has rated it."""


class SourceWiring:
    def __init__(self, live: LivePart, remarks: Remarks) -> None:
        self._live = live
        self._remarks = remarks
        self.buses = self._fused_buses()
        branches = live.network.branches
        for branch in branches:
            self._make_solvable(branch)
        self.ties = [self._tie(link) for link in live.links]
        shown = {id(each) for tie in self.ties if tie.charged_from is not None for each in tie.link.branches}
        for branch in branches:
            self._hang(branch, is_shown=id(branch) in shown)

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

    def _tie(self, link: Edge) -> Tie:
        bus_of = self._live.bus_of
        found = merged(link, bus_of, self._remarks)
        if link.closed:
            self.buses[link.start].shunt_kva += found.start_kva
            self.buses[link.end].shunt_kva += found.end_kva
        ends = {None if each.charged_from is None else bus_of[each.charged_from] for each in link.branches}
        return Tie(link=link, port=found.port, charged_from=ends.pop() if len(ends) == 1 else None)

    def _hang(self, branch: SourceBranch, *, is_shown: bool) -> None:
        """A branch that carries nothing still draws its charging current, be it a line of the site or not."""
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
                branch.port if branch.charged_from == branch.start else branch.port.turned()
            ).idle_kva
        else:
            return
        if bus not in self.buses or not branch.port.shunt_pu:
            return
        if is_shown:
            self.buses[bus].idle_kva += drawn_kva
        else:
            self.buses[bus].shunt_kva += drawn_kva
            self._remarks.note("what a left-out branch still draws is a shunt at its bus", branch.element)
