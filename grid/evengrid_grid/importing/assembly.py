"""A `Network` to a `Grid`: what is live, who supplies it, and everything assumed on the way."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from evengrid_grid.errors import GridError
from evengrid_grid.importing.element import Element
from evengrid_grid.importing.loops import refuse_loops
from evengrid_grid.importing.naming import safe_id
from evengrid_grid.importing.network import Network, Unit
from evengrid_grid.importing.options import ImportOptions
from evengrid_grid.importing.ratings import capacities_kw, couplings_kw
from evengrid_grid.importing.slack import slack_powers_kw
from evengrid_grid.importing.supply import (
    EXTERNAL_STIFFNESS,
    Source,
    external_sources,
    own_sources,
    shared_out,
    supplier_data,
    tidy,
)
from evengrid_grid.importing.topology import Groups, Link, Topology
from evengrid_grid.model.building import build_grid
from evengrid_grid.model.forest import Forest, grow_forest
from evengrid_grid.model.grid import Grid
from evengrid_grid.model.steady_state import subtree_exports_kw
from evengrid_grid.notes import counted, in_kw, listed


@dataclass(frozen=True)
class Imported:
    """A grid, and the way back to the elements of its source."""

    grid: Grid
    notes: list[str]
    topology: Topology
    links: list[Link]
    """One for each line of the grid."""
    sources: dict[str, list[Source]]
    """What makes up the supplier of each bus."""


def assemble(network: Network, options: ImportOptions) -> Imported:
    if options.day and not network.times_s:
        raise GridError("--day needs SimBench profiles, and this grid has none")
    return _Assembly(network, options).imported()


class _Assembly:
    def __init__(self, network: Network, options: ImportOptions) -> None:
        self.network = network
        self.options = options
        self.notes = network.notes
        self.topology = Topology(network, options.open)
        self.ids = self.topology.ids
        self.bus_of = self.topology.bus_of
        self.load_kw = [0.0] * len(self.ids)
        for node, bus in zip(network.nodes, self.bus_of, strict=True):
            self.load_kw[bus] += node.load_kw

    def imported(self) -> Imported:
        network = self.network
        options = self.options
        units = [*network.units, *self._added_units()]
        live = self._live_buses(units)
        links = [link for link in self.topology.links if link.start in live and link.end in live]
        refuse_loops(self.topology, links)
        units = [unit for unit in units if self.bus_of[unit.node] in live]
        externals = [unit for unit in units if unit.kind == "external"]
        if options.island and externals:
            self.notes.append(f"islanded, without {listed([str(each.element) for each in externals], 3)}")
            externals = []
        sources = own_sources([unit for unit in units if unit.kind != "external"], self.notes)
        scale_kw = max(sum(abs(self.load_kw[bus]) for bus in live), sum(each.size_kw for each in sources), 1)
        couplings = couplings_kw(self.topology, links, scale_kw)
        held = {self.bus_of[unit.node] for unit in externals}
        closed = ((k, link.start, link.end) for k, link in enumerate(links) if link.closed)
        forest = grow_forest(closed, [bus in held for bus in range(len(self.ids))])
        self._balance_without_external([each for each in forest.islands if each[0] in live], held, sources)
        powers_kw = self._external_powers_kw(forest, links, couplings, externals, sources)
        sources += external_sources(powers_kw, scale_kw, self.notes)

        exports_kw = subtree_exports_kw(forest, self._injections_kw(sources))
        flow_kw = dict(zip(forest.uplink, exports_kw, strict=True))
        flows_kw = [flow_kw.get(k, 0.0) for k in range(len(links))]
        capacities = capacities_kw(self.topology, links, flows_kw, scale_kw, options)
        at_bus: dict[str, list[Source]] = defaultdict(list)
        for source in sources:
            at_bus[self.ids[self.bus_of[source.unit.node]]].append(source)
        lines = [
            {
                "from": self.ids[link.start],
                "to": self.ids[link.end],
                "capacity_kw": tidy(capacity_kw),
                "coupling_kw": abs(coupling_kw) if network.as_typed else float(f"{abs(coupling_kw):.7g}"),
                "closed": link.closed,
            }
            for link, capacity_kw, coupling_kw in zip(links, capacities, couplings, strict=True)
        ]
        grid = self._built(self._buses(live, at_bus), lines, self._scenario(live, at_bus))
        return Imported(grid, list(dict.fromkeys(self.notes)), self.topology, links, dict(at_bus))

    def _added_units(self) -> list[Unit]:
        units = []
        for bus, limits in self.options.suppliers.items():
            low, high = limits if isinstance(limits, tuple) else (0.0, limits)
            if low > high:
                raise GridError(
                    f"the supplier at {bus!r} has its minimum ({low:g}) above its maximum ({high:g})"
                )
            units.append(
                Unit(Element("supplier at", bus), self.topology.node_named(bus), "added", None, low, high)
            )
        return units

    def _live_buses(self, units: list[Unit]) -> set[int]:
        """As in a power flow, generators alone do not keep an island alive if others have a slack."""
        islands = Groups(len(self.ids))
        for link in self.topology.links:
            if link.closed:
                islands.join(link.start, link.end)
        feeding = units
        if not self.network.as_typed and any(unit.kind == "external" for unit in units):
            feeding = [unit for unit in units if unit.kind in ("external", "added")]
        if not feeding:
            raise GridError("nothing supplies this grid; add a supplier with --supplier BUS=KW")
        fed = {islands.find(self.bus_of[unit.node]) for unit in feeding}
        buses = [bus for node, bus in enumerate(self.bus_of) if node == bus]
        live = {bus for bus in buses if islands.find(bus) in fed}
        if dark := [bus for bus in buses if bus not in live]:
            names = f"{'bus' if len(dark) == 1 else 'buses'} {listed([self.ids[bus] for bus in dark])}"
            if self.network.as_typed:
                raise GridError(f"no supplier is connected to {names}; is a line missing?")
            lost = [f"{in_kw(sum(self.load_kw[bus] for bus in dark))} of load"]
            lost += [str(unit.element) for unit in units if self.bus_of[unit.node] not in live]
            self.notes.append(f"no supply reaches {names}: left out, with {listed(lost, 6)}")
        return live

    def _injections_kw(self, sources: list[Source]) -> list[float]:
        injections_kw = [-load_kw for load_kw in self.load_kw]
        for source in sources:
            injections_kw[self.bus_of[source.unit.node]] += source.p_kw
        return injections_kw

    def _balance_without_external(
        self, islands: list[list[int]], held: set[int], sources: list[Source]
    ) -> None:
        injections_kw = self._injections_kw(sources)
        at_bus = defaultdict(list)
        moved_kw = []
        for source in sources:
            at_bus[self.bus_of[source.unit.node]].append(source)
        for island in islands:
            if island[0] in held:
                continue
            free = [source for bus in island for source in at_bus.get(bus, ())]
            lack_kw = -sum(injections_kw[bus] for bus in island)
            if free and self.network.as_typed and not self.options.island:
                free = [source for source in free if source.unit.p_kw is None]
            else:
                room_kw = sum((each.max_kw if lack_kw > 0 else each.min_kw) - each.p_kw for each in free)
                if not free or abs(lack_kw) > abs(room_kw) + 1e-6:
                    raise GridError(
                        f"the island of bus {self.ids[island[0]]} has no external grid, and "
                        f"{in_kw(abs(lack_kw - room_kw))} too {'little' if lack_kw >= 0 else 'much'} supply; "
                        "add a supplier with --supplier BUS=KW or BUS=MIN:MAX"
                    )
            if free and abs(lack_kw) > 1e-9:
                moved_kw.append(abs(lack_kw))
                for source, p_kw in zip(free, shared_out(lack_kw, free), strict=True):
                    source.p_kw = min(max(p_kw, source.min_kw), source.max_kw)
        if moved_kw:
            self.notes.append(
                f"schedules are set to balance {counted(len(moved_kw), 'island')}: "
                f"{in_kw(sum(moved_kw))} is shared among the suppliers by their room"
            )

    def _external_powers_kw(
        self,
        forest: Forest,
        links: list[Link],
        couplings: list[float],
        externals: list[Unit],
        sources: list[Source],
    ) -> list[tuple[Unit, float]]:
        injections_kw = self._injections_kw(sources)
        at_bus = defaultdict(list)
        found = []
        for unit in externals:
            at_bus[self.bus_of[unit.node]].append(unit)
        for island in forest.islands:
            angles_rad = {bus: at_bus[bus][0].angle_rad for bus in island if bus in at_bus}
            if not angles_rad:
                continue
            uplinks = {}
            if len(angles_rad) > 1:
                self.notes.append(
                    "external grids in one island share its load as a DC power flow has it, and are "
                    f"dispatchable from there: at {listed([self.ids[bus] for bus in angles_rad], 4)}"
                )
                for bus in island[1:]:
                    link = links[k := forest.uplink[bus]]
                    uplinks[bus] = couplings[k], link.branches[0].shift_rad * (1 if link.start == bus else -1)
            for bus, p_kw in slack_powers_kw(forest, island, injections_kw, angles_rad, uplinks).items():
                found += [(unit, p_kw / len(at_bus[bus])) for unit in at_bus[bus]]
        return found

    def _buses(self, live: set[int], at_bus: dict[str, list[Source]]) -> list[dict[str, Any]]:
        percent = self.options.droop_percent
        droop_hz = percent / 100 * self.network.frequency_hz
        if any("droop_kw_per_hz" not in each.unit.settings for found in at_bus.values() for each in found):
            stiff = any(each.stiffness > 1 for found in at_bus.values() for each in found)
            self.notes.append(
                f"droop is {percent:g}%: a supplier answers {droop_hz:g} Hz with its full power"
                + stiff * f", and an external grid without limits is {EXTERNAL_STIFFNESS} times as stiff"
            )
        if shared := [bus for bus, found in at_bus.items() if len(found) > 1]:
            self.notes.append(f"the sources at one bus act as one supplier: at {listed(shared, 4)}")
        return [
            {
                "id": (name := self.ids[bus]),
                "load_kw": tidy(self.load_kw[bus]),
                "supplier": supplier_data(at_bus[name], droop_hz) if name in at_bus else None,
            }
            for bus in sorted(live)
        ]

    def _scenario(self, live: set[int], at_bus: dict[str, list[Source]]) -> dict[str, Any]:
        if not self.network.times_s:
            return {}
        *times_s, end_s = self.network.times_s
        parts: dict[tuple[str, str], list[list[float]]] = defaultdict(list)
        for node, bus in zip(self.network.nodes, self.bus_of, strict=True):
            if bus in live and (node.load_profile_kw or node.load_kw):
                parts[self.ids[bus], "load_kw"].append(node.load_profile_kw or [node.load_kw] * len(times_s))
        for name, sources in at_bus.items():
            parts[name, "max_kw"] = [
                each.unit.max_profile_kw or [each.max_kw] * len(times_s) for each in sources
            ]
        profiles = []
        for (name, quantity), series in parts.items():
            values_kw = [round(sum(step), 6) + 0.0 for step in zip(*series, strict=True)]
            if quantity == "load_kw" or any(each.unit.max_profile_kw for each in at_bus[name]):
                profiles.append(
                    {"bus": name, "quantity": quantity, "times_s": times_s, "values_kw": values_kw}
                )
        return {"duration_s": end_s, "profiles": profiles}

    def _built(
        self, buses: list[dict[str, Any]], lines: list[dict[str, Any]], scenario: dict[str, Any]
    ) -> Grid:
        data: dict[str, Any] = {
            "name": safe_id(self.network.name) or "grid",
            "frequency_hz": self.network.frequency_hz,
            "buses": buses,
            "lines": lines,
            "control": {"law": "exact"},
            "scenario": scenario,
        }
        try:
            return build_grid(data)
        except GridError as error:
            # The user has never seen the positions in our own lists.
            match error.path:
                case ("buses", int(i), *keys):
                    place = f"bus {buses[i]['id']}"
                case ("lines", int(k), *keys):
                    place = f"line {lines[k]['from']}-{lines[k]['to']}"
                case _:
                    raise
            raise GridError(f"{error.cause}; check the units in the file", (place, *keys)) from None
