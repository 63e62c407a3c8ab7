"""A `SourceNetwork` as a `Grid`: the paper's lossless model, with one droop supplier at a bus."""

from collections import defaultdict
from typing import Any

from evengrid_grid.notes import in_kw, listed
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
from evengrid_importers.assembly.imported import Imported, all_notes, validated
from evengrid_importers.assembly.ratings import capacities_kw, couplings_kw, unlimited_rating_kw
from evengrid_importers.assembly.scenario import grid_scenario
from evengrid_importers.assembly.supply import (
    EXTERNAL_MARGIN,
    EXTERNAL_STIFFNESS,
    Scheduled,
    SupplySource,
    denoised,
    external_sources,
    own_sources,
    supplier_data,
)
from evengrid_importers.assembly.topology import Edge
from evengrid_importers.options import ImportOptions
from evengrid_importers.parsed.network import GroupedNotes, SourceNetwork

LOSSLESS = "the lossless model leaves out voltage, reactive power and losses; add --ac to keep them"


def assemble_grid(network: SourceNetwork, options: ImportOptions) -> Imported[Grid]:
    live = LivePart(network, options)
    links = live.links
    remarks = GroupedNotes(network)
    sources = own_sources(live.own_units, remarks)
    load_kw = sum(abs(live.load_kw[bus]) for bus in live.buses)
    scale_kw = max(load_kw, sum(each.size_kw for each in sources), 1)
    # Loads may be added later, so what is made up must fit the ratings too.
    carried_kw = _carried_kw(live)
    couplings = couplings_kw(live.topology, links, max(scale_kw, carried_kw / EXTERNAL_MARGIN))

    balance_islands(live, movable=sources, injections_kw=bus_injections_kw(live, sources))
    scheduled = _external_schedules(live, couplings=couplings, sources=sources)
    externals = external_sources(scheduled, max(scale_kw, carried_kw), remarks)
    sources += externals
    keep_external_limits(live, sources)
    for each in externals:
        remarks.note(
            "the external grid is a supplier that moves at no cost, scheduled to balance its island",
            f"{each.unit.element} at {in_kw(each.p_kw)}",
        )
    remarks.flush()

    exports_kw = subtree_exports_kw(live.forest, bus_injections_kw(live, sources))
    flow_kw = dict(zip(live.forest.uplink, exports_kw, strict=True))
    capacities = capacities_kw(
        live.topology,
        links,
        stated_kw=[link.capacity_kw for link in links],
        flows_kw=[flow_kw.get(k, 0.0) for k in range(len(links))],
        scale_kw=scale_kw,
        options=options,
    )

    sources_at = {live.ids[bus]: found for bus, found in sources_by_bus(live, sources).items()}
    lines = [
        _line(live, link, capacity_kw=capacity_kw, coupling_kw=coupling_kw)
        | {"unrated": not link.capacity_kw and capacity_kw == unlimited_rating_kw(scale_kw)}
        for link, capacity_kw, coupling_kw in zip(links, capacities, couplings, strict=True)
    ]
    parts = {
        "buses": _buses(live, sources_at),
        "lines": lines,
        "control": {"law": "exact"},
        "scenario": grid_scenario(live, sources_at),
    }
    grid = validated(Grid, live, parts, default_name="grid")
    notes = [*all_notes(network, has_load=any(bus.load_kw for bus in grid.buses)), LOSSLESS]
    return Imported(grid=grid, notes=notes, topology=live.topology, links=links, sources=sources_at)


def _carried_kw(live: LivePart) -> float:
    """The most that the lines could carry: the largest rating, or the sum of those at an external grid."""
    options = live.options
    at_external_kw = dict.fromkeys((live.bus_of[unit.node] for unit in live.externals), 0.0)
    ratings_kw = [*options.ratings_kw.values()]
    for link in live.links:
        rating_kw = link.capacity_kw or options.rating_kw or 0.0
        ratings_kw.append(rating_kw)
        for bus in at_external_kw.keys() & {link.start, link.end}:
            at_external_kw[bus] += rating_kw
    return max([0.0, *ratings_kw, *at_external_kw.values()])


def _external_schedules(
    live: LivePart, *, couplings: list[float], sources: list[SupplySource]
) -> list[Scheduled]:
    forest = live.forest
    injections_kw = bus_injections_kw(live, sources)
    externals_at = defaultdict(list)
    for unit in live.externals:
        externals_at[live.bus_of[unit.node]].append(unit)
    scheduled = []
    for island in forest.islands:
        angles_rad = {bus: externals_at[bus][0].angle_rad for bus in island if bus in externals_at}
        if not angles_rad:
            continue
        uplinks = {}
        if len(angles_rad) > 1:
            live.network.notes.append(
                "external grids in one island share its load as a DC power flow has it, and are "
                f"dispatchable from there: at {listed([live.ids[bus] for bus in angles_rad], 4)}"
            )
            for bus in island[1:]:
                k = forest.uplink[bus]
                uplinks[bus] = SlackBranch(
                    coupling_kw=couplings[k], shift_rad=live.links[k].shift_rad_from(bus)
                )
        powers_kw = slack_powers_kw(
            forest, island, injections_kw=injections_kw, held_angles_rad=angles_rad, uplinks=uplinks
        )
        for bus, p_kw in powers_kw.items():
            scheduled += [Scheduled(unit, p_kw / len(externals_at[bus])) for unit in externals_at[bus]]
    return scheduled


def _buses(live: LivePart, sources_at: dict[str, list[SupplySource]]) -> list[dict[str, Any]]:
    percent = live.options.droop_percent
    droop_hz = percent / 100 * live.network.frequency_hz
    sources = [source for found in sources_at.values() for source in found]
    if any("droop_kw_per_hz" not in each.unit.settings for each in sources):
        note = f"droop is {percent:g}%: a supplier answers {droop_hz:g} Hz with its full power"
        if any(each.stiffness > 1 for each in sources):
            note += f", and an external grid without limits is {EXTERNAL_STIFFNESS} times as stiff"
        live.network.notes.append(note)
    shared = [bus for bus, found in sources_at.items() if len(found) > 1]
    if shared:
        live.network.notes.append(f"the sources at one bus act as one supplier: at {listed(shared, 4)}")
    buses = []
    for bus in sorted(live.buses):
        name = live.ids[bus]
        supplier = supplier_data(sources_at[name], droop_hz) if name in sources_at else None
        buses.append({"id": name, "load_kw": denoised(live.load_kw[bus]), "supplier": supplier})
    return buses


def _line(live: LivePart, link: Edge, *, capacity_kw: float, coupling_kw: float) -> dict[str, Any]:
    coupling_kw = abs(coupling_kw)
    if not live.network.is_hand_written:
        coupling_kw = float(f"{coupling_kw:.7g}")
    return {
        "from": live.ids[link.start],
        "to": live.ids[link.end],
        "capacity_kw": denoised(capacity_kw),
        "coupling_kw": coupling_kw,
        "closed": link.closed,
    }
