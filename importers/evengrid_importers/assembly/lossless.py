"""A `SourceNetwork` to a `Grid`: what is live, who supplies it, and everything assumed on the way."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from evengrid_grid.notes import in_kw, listed
from evengrid_grid.schema.forest import Forest
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.steady_state import subtree_exports_kw
from evengrid_importers.assembly.balancing import (
    SlackBranch,
    balance_islands,
    bus_injections_kw,
    keep_external_limits,
    slack_powers_kw,
    sources_by_bus,
)
from evengrid_importers.assembly.energised import LivePart
from evengrid_importers.assembly.imported import checked
from evengrid_importers.assembly.ratings import beyond_reach_kw, capacities_kw, couplings_kw
from evengrid_importers.assembly.scenario import scenario_data
from evengrid_importers.assembly.supply import (
    EXTERNAL_MARGIN,
    EXTERNAL_STIFFNESS,
    Scheduled,
    SupplySource,
    external_sources,
    own_sources,
    supplier_data,
    tidy,
)
from evengrid_importers.assembly.topology import Edge, Topology, safe_id
from evengrid_importers.options import ImportOptions
from evengrid_importers.parsed.network import Remarks, SourceNetwork, SourceUnit

LOSSLESS = "the lossless model leaves out voltage, reactive power and losses; add --ac to keep them"


@dataclass(frozen=True)
class Imported:
    """A grid, and the way back to the elements of its source."""

    grid: Grid
    notes: list[str]
    topology: Topology
    links: list[Edge]
    """One for each line of the grid."""
    sources: dict[str, list[SupplySource]]
    """What makes up the supplier of each bus."""


def assemble(network: SourceNetwork, options: ImportOptions) -> Imported:
    return _Assembly(network, options).imported()


class _Assembly:
    def __init__(self, network: SourceNetwork, options: ImportOptions) -> None:
        self.network = network
        self.options = options
        self.notes = network.notes
        self.live = LivePart(network, options)
        self.topology = self.live.topology
        self.ids = self.topology.ids
        self.bus_of = self.topology.bus_of
        self.load_kw = self.live.load_kw

    def imported(self) -> Imported:
        live = self.live
        links = live.links
        forest = live.forest
        remarks = Remarks(self.network)
        sources = own_sources(live.own_units, remarks)
        load_kw = sum(abs(self.load_kw[bus]) for bus in live.buses)
        scale_kw = max(load_kw, sum(each.size_kw for each in sources), 1)
        # Loads may be added later, so what is made up must fit the ratings too.
        carried_kw = self._carried_kw()
        couplings = couplings_kw(self.topology, links, max(scale_kw, carried_kw / EXTERNAL_MARGIN))

        balance_islands(live, movable=sources, injections_kw=bus_injections_kw(live, sources))
        scheduled = self._scheduled(
            live.externals, forest=forest, links=links, couplings=couplings, sources=sources
        )
        externals = external_sources(scheduled, max(scale_kw, carried_kw), remarks)
        sources += externals
        keep_external_limits(live, sources)
        for each in externals:
            remarks.note(
                "the external grid is a supplier that moves at no cost, scheduled to balance its island",
                f"{each.unit.element} at {in_kw(each.p_kw)}",
            )
        remarks.tell()

        exports_kw = subtree_exports_kw(forest, bus_injections_kw(live, sources))
        flow_kw = dict(zip(forest.uplink, exports_kw, strict=True))
        capacities = capacities_kw(
            self.topology,
            links,
            stated_kw=[link.capacity_kw for link in links],
            flows_kw=[flow_kw.get(k, 0.0) for k in range(len(links))],
            scale_kw=scale_kw,
            options=self.options,
        )

        sources_at = {self.ids[bus]: found for bus, found in sources_by_bus(live, sources).items()}
        grid = self._built(
            buses=self._buses(live.buses, sources_at),
            lines=[
                self._line(link, capacity_kw=capacity_kw, coupling_kw=coupling_kw)
                | {"unrated": not link.capacity_kw and capacity_kw == beyond_reach_kw(scale_kw)}
                for link, capacity_kw, coupling_kw in zip(links, capacities, couplings, strict=True)
            ],
            scenario=scenario_data(self.topology, live.buses, sources_at, self.options),
        )
        return Imported(
            grid=grid,
            notes=[*dict.fromkeys(self.notes), LOSSLESS],
            topology=self.topology,
            links=links,
            sources=sources_at,
        )

    def _carried_kw(self) -> float:
        """The largest rating, or all those at one external grid together."""
        options = self.options
        at_external_kw = dict.fromkeys((self.bus_of[unit.node] for unit in self.live.externals), 0.0)
        ratings_kw = [*options.ratings_kw.values()]
        for link in self.live.links:
            rating_kw = link.capacity_kw or options.rating_kw or 0.0
            ratings_kw.append(rating_kw)
            for bus in at_external_kw.keys() & {link.start, link.end}:
                at_external_kw[bus] += rating_kw
        return max([0.0, *ratings_kw, *at_external_kw.values()])

    def _scheduled(
        self,
        externals: list[SourceUnit],
        *,
        forest: Forest,
        links: list[Edge],
        couplings: list[float],
        sources: list[SupplySource],
    ) -> list[Scheduled]:
        injections_kw = bus_injections_kw(self.live, sources)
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
                    uplinks[bus] = SlackBranch(
                        coupling_kw=couplings[k], shift_rad=links[k].shift_rad_from(bus)
                    )
            powers_kw = slack_powers_kw(
                forest, island, injections_kw=injections_kw, held_angles_rad=angles_rad, uplinks=uplinks
            )
            for bus, p_kw in powers_kw.items():
                scheduled += [Scheduled(unit, p_kw / len(externals_at[bus])) for unit in externals_at[bus]]
        return scheduled

    def _buses(self, live: set[int], sources_at: dict[str, list[SupplySource]]) -> list[dict[str, Any]]:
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

    def _line(self, link: Edge, *, capacity_kw: float, coupling_kw: float) -> dict[str, Any]:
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
            "left_out": self.live.left_out,
        }
        return checked(Grid, data)
