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
from evengrid_grid.importing.scenario import scenario_data
from evengrid_grid.importing.slack import Uplink, slack_powers_kw
from evengrid_grid.importing.supply import (
    EXTERNAL_STIFFNESS,
    Scheduled,
    Source,
    external_sources,
    own_sources,
    shared_out,
    supplier_data,
    tidy,
)
from evengrid_grid.importing.topology import Groups, Link, Topology
from evengrid_grid.model.building import build_part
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
        units = [*self.network.units, *self._added_units()]
        live = self._live_buses(units)
        links = [link for link in self.topology.links if link.start in live and link.end in live]
        refuse_loops(self.topology, links)

        units = [unit for unit in units if self.bus_of[unit.node] in live]
        externals = self._connected_externals(units)
        sources = own_sources([unit for unit in units if unit.kind != "external"], self.notes)
        load_kw = sum(abs(self.load_kw[bus]) for bus in live)
        scale_kw = max(load_kw, sum(each.size_kw for each in sources), 1)
        couplings = couplings_kw(self.topology, links, scale_kw)

        held = {self.bus_of[unit.node] for unit in externals}
        closed = ((k, link.start, link.end) for k, link in enumerate(links) if link.closed)
        forest = grow_forest(closed, [bus in held for bus in range(len(self.ids))])
        # An island starts with its root, which is held if any of its buses is.
        on_their_own = [island for island in forest.islands if island[0] in live and island[0] not in held]
        self._balance(on_their_own, sources)
        scheduled = self._scheduled(
            externals, forest=forest, links=links, couplings=couplings, sources=sources
        )
        sources += external_sources(scheduled, scale_kw, self.notes)

        exports_kw = subtree_exports_kw(forest, self._injections_kw(sources))
        flow_kw = dict(zip(forest.uplink, exports_kw, strict=True))
        capacities = capacities_kw(
            self.topology,
            links,
            flows_kw=[flow_kw.get(k, 0.0) for k in range(len(links))],
            scale_kw=scale_kw,
            options=self.options,
        )

        sources_at = {self.ids[bus]: found for bus, found in self._by_bus(sources).items()}
        grid = self._built(
            buses=self._buses(live, sources_at),
            lines=[
                self._line(link, capacity_kw=capacity_kw, coupling_kw=coupling_kw)
                for link, capacity_kw, coupling_kw in zip(links, capacities, couplings, strict=True)
            ],
            scenario=scenario_data(self.topology, live, sources_at),
        )
        return Imported(
            grid=grid,
            notes=list(dict.fromkeys(self.notes)),
            topology=self.topology,
            links=links,
            sources=sources_at,
        )

    def _added_units(self) -> list[Unit]:
        units = []
        for bus, limits in self.options.suppliers.items():
            if isinstance(limits, tuple):
                min_kw, max_kw = limits
            else:
                min_kw = 0.0
                max_kw = limits
            if min_kw > max_kw:
                raise GridError(
                    f"the supplier at {bus!r} has its minimum ({min_kw:g}) above its maximum ({max_kw:g})"
                )
            units.append(
                Unit(
                    element=Element("supplier at", bus),
                    node=self.topology.node_named(bus),
                    kind="added",
                    p_kw=None,
                    min_kw=min_kw,
                    max_kw=max_kw,
                )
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
        dark = [bus for bus in buses if bus not in live]
        if dark:
            names = f"{'bus' if len(dark) == 1 else 'buses'} {listed([self.ids[bus] for bus in dark])}"
            if self.network.as_typed:
                raise GridError(f"no supplier is connected to {names}; is a line missing?")
            lost = [f"{in_kw(sum(self.load_kw[bus] for bus in dark))} of load"]
            lost += [str(unit.element) for unit in units if self.bus_of[unit.node] not in live]
            self.notes.append(f"no supply reaches {names}: left out, with {listed(lost, 6)}")
        return live

    def _connected_externals(self, units: list[Unit]) -> list[Unit]:
        externals = [unit for unit in units if unit.kind == "external"]
        if self.options.island and externals:
            self.notes.append(f"islanded, without {listed([str(each.element) for each in externals], 3)}")
            return []
        return externals

    def _by_bus(self, sources: list[Source]) -> dict[int, list[Source]]:
        sources_at = defaultdict(list)
        for source in sources:
            sources_at[self.bus_of[source.unit.node]].append(source)
        return dict(sources_at)

    def _injections_kw(self, sources: list[Source]) -> list[float]:
        injections_kw = [-load_kw for load_kw in self.load_kw]
        for source in sources:
            injections_kw[self.bus_of[source.unit.node]] += source.p_kw
        return injections_kw

    def _balance(self, islands: list[list[int]], sources: list[Source]) -> None:
        """Moves the schedules in islands that have no external grid."""
        injections_kw = self._injections_kw(sources)
        sources_at = self._by_bus(sources)
        moved_kw = []
        for island in islands:
            free = [source for bus in island for source in sources_at.get(bus, ())]
            lack_kw = -sum(injections_kw[bus] for bus in island)
            if free and self.network.as_typed and not self.options.island:
                free = [source for source in free if source.unit.p_kw is None]
            else:
                room_kw = sum(each.room_kw(lack_kw) for each in free)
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

    def _scheduled(
        self,
        externals: list[Unit],
        *,
        forest: Forest,
        links: list[Link],
        couplings: list[float],
        sources: list[Source],
    ) -> list[Scheduled]:
        injections_kw = self._injections_kw(sources)
        externals_at = defaultdict(list)
        for unit in externals:
            externals_at[self.bus_of[unit.node]].append(unit)
        scheduled = []
        for island in forest.islands:
            angles_rad = {bus: externals_at[bus][0].angle_rad for bus in island if bus in externals_at}
            if not angles_rad:
                continue
            uplinks = {}
            if len(angles_rad) > 1:
                self.notes.append(
                    "external grids in one island share its load as a DC power flow has it, and are "
                    f"dispatchable from there: at {listed([self.ids[bus] for bus in angles_rad], 4)}"
                )
                for bus in island[1:]:
                    k = forest.uplink[bus]
                    uplinks[bus] = Uplink(coupling_kw=couplings[k], shift_rad=links[k].shift_rad_from(bus))
            powers_kw = slack_powers_kw(
                forest, island, injections_kw=injections_kw, held_angles_rad=angles_rad, uplinks=uplinks
            )
            for bus, p_kw in powers_kw.items():
                scheduled += [Scheduled(unit, p_kw / len(externals_at[bus])) for unit in externals_at[bus]]
        return scheduled

    def _buses(self, live: set[int], sources_at: dict[str, list[Source]]) -> list[dict[str, Any]]:
        percent = self.options.droop_percent
        droop_hz = percent / 100 * self.network.frequency_hz
        sources = [source for found in sources_at.values() for source in found]
        if any("droop_kw_per_hz" not in each.unit.settings for each in sources):
            note = f"droop is {percent:g}%: a supplier answers {droop_hz:g} Hz with its full power"
            if any(each.stiffness > 1 for each in sources):
                note += f", and an external grid without limits is {EXTERNAL_STIFFNESS} times as stiff"
            self.notes.append(note)
        shared = [bus for bus, found in sources_at.items() if len(found) > 1]
        if shared:
            self.notes.append(f"the sources at one bus act as one supplier: at {listed(shared, 4)}")
        buses = []
        for bus in sorted(live):
            name = self.ids[bus]
            supplier = supplier_data(sources_at[name], droop_hz) if name in sources_at else None
            buses.append({"id": name, "load_kw": tidy(self.load_kw[bus]), "supplier": supplier})
        return buses

    def _line(self, link: Link, *, capacity_kw: float, coupling_kw: float) -> dict[str, Any]:
        coupling_kw = abs(coupling_kw)
        if not self.network.as_typed:
            coupling_kw = float(f"{coupling_kw:.7g}")
        return {
            "from": self.ids[link.start],
            "to": self.ids[link.end],
            "capacity_kw": tidy(capacity_kw),
            "coupling_kw": coupling_kw,
            "closed": link.closed,
        }

    def _built(
        self, *, buses: list[dict[str, Any]], lines: list[dict[str, Any]], scenario: dict[str, Any]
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
            return build_part(Grid, data)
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
