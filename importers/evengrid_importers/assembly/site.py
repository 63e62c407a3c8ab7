"""A `SourceNetwork` to a `Site`. With no control, the site's power flow is that of the source."""

import math
from dataclasses import dataclass, replace
from typing import Any

from evengrid_grid.errors import GridError
from evengrid_grid.schema.site import Site
from evengrid_importers.assembly.balancing import balance_islands, bus_injections_kw, sources_by_bus
from evengrid_importers.assembly.buses_and_lines import LONGEST_LABEL, BusesAndLines
from evengrid_importers.assembly.circuits import SiteCircuits
from evengrid_importers.assembly.devices import (
    DeviceWriter,
    can_form,
    device_sources,
    externals_by_bus,
    held_pu,
    mains_keys,
)
from evengrid_importers.assembly.energised import LivePart
from evengrid_importers.assembly.imported import Imported, all_notes, validated
from evengrid_importers.assembly.operating_point import SourceOperatingPoint
from evengrid_importers.assembly.ratings import capacities_kw, unlimited_rating_kw
from evengrid_importers.assembly.scenario import site_scenario
from evengrid_importers.assembly.series_cables import join_cables
from evengrid_importers.assembly.supply import SupplySource, denoised
from evengrid_importers.assembly.topology import unique_ids
from evengrid_importers.options import ImportOptions
from evengrid_importers.parsed.network import GroupedNotes, SourceNetwork, SourceUnit

NEARLY_SHORTED = 0.99
"""An unrated transformer's rating as a share of its short-circuit current, to keep vk_percent < 100."""


@dataclass(kw_only=True)
class _Device:
    units: list[SourceUnit]
    keys: dict[str, Any]


def assemble_site(network: SourceNetwork, options: ImportOptions) -> Imported[Site]:
    live = LivePart(network, options)
    remarks = GroupedNotes(network)
    wiring = SiteCircuits(live, remarks)
    externals = externals_by_bus(live)
    sources = device_sources(live.own_units, remarks)
    slack_pu = {bus: held_pu(units[0]) for bus, units in externals.items()} | _formed_pu(live, sources)
    point = SourceOperatingPoint(live, wiring, sources=sources, slack_pu=slack_pu)
    point.fit(remarks)
    _rate(live, wiring, point=point, sources=sources)
    layout = BusesAndLines(live, wiring, remarks)

    devices = [_Device(units=units, keys=mains_keys(units, remarks)) for units in externals.values()]
    devices += _own_devices(live, sources, remarks)
    elements = [device.units[0].element for device in devices]
    ids = unique_ids(elements, stand_ins=[element.label for element in elements])
    by_id = dict(zip(ids, devices, strict=True))
    device_data = [_device_data(name, device, live) for name, device in by_id.items()]
    scenario = site_scenario(live, wiring, {name: each.units[0] for name, each in by_id.items()})
    if options.cables == "join" or (not options.cables and (network.joins_cables or network.is_unbalanced)):
        used = {each["bus"] for each in [*device_data, *scenario.get("profiles", ())] if "bus" in each}
        join_cables(layout, kept=used | _buses_to_change(options, live), network=network)
    data = {**layout.data(), "devices": device_data, "scenario": scenario}
    for part in ("buses", "lines", "devices"):
        data[part] = [_denoised_keys(each) for each in data[part]]
    site = validated(Site, live, data, default_name="site")
    has_load = any(bus.load_kva.real for bus in wiring.buses.values())
    has_load |= any(each.role == "load" for each in site.devices)
    remarks.flush()
    return Imported(
        grid=site,
        notes=all_notes(network, has_load=has_load),
        topology=live.topology,
        links=layout.links,
        units={name: device.units for name, device in by_id.items()},
    )


def _buses_to_change(options: ImportOptions, live: LivePart) -> set[str]:
    """The buses that --set names, by themselves or as an end of a line."""
    names = [name.rpartition(".")[0] for name in options.set]
    return {
        bus
        for name in names
        for bus in live.ids
        if name == bus or name.startswith(f"{bus}-") or name.endswith(f"-{bus}")
    }


def _formed_pu(live: LivePart, sources: list[SupplySource]) -> dict[int, float]:
    """Balance each island without mains, and return the voltage that its largest device holds, by bus."""
    forming = list(filter(can_form, sources))
    forming_at = sources_by_bus(live, forming)
    formed_pu = {}
    for island in live.off_grid_islands:
        own = [source for bus in island for source in forming_at.get(bus, ())]
        if not own:
            raise live.unsupplied(
                f"the island of bus {live.ids[island[0]]} has no external grid, and no battery or generator "
                "to form it; add one with --supplier BUS=KW or BUS=MIN:MAX"
            )
        leader = max(own, key=lambda source: source.size_kw).unit
        formed_pu[live.bus_of[leader.node]] = held_pu(leader)
    if not formed_pu and "droop_percent" in live.options.model_fields_set:
        raise GridError(
            "with --ac, --droop is for devices that form an island, and the mains holds this grid"
        )
    balance_islands(live, movable=forming, injections_kw=bus_injections_kw(live, sources))
    return formed_pu


def _rate(
    live: LivePart, wiring: SiteCircuits, *, point: SourceOperatingPoint, sources: list[SupplySource]
) -> None:
    """Give every link a rating. The options' kilowatts count as kVA at the nominal voltage."""
    load_kva = sum(abs(bus.load_kva) + abs(bus.shunt_kva) for bus in wiring.buses.values())
    scale_kva = max(load_kva, sum(source.size_kw for source in sources), 1)
    stated_kva = [link_circuit.port.as_one().rated_kva for link_circuit in wiring.circuits]
    needs_flows = live.options.headroom and None in stated_kva
    ratings_kva = capacities_kw(
        live.topology,
        live.links,
        stated_kw=stated_kva,
        flows_kw=point.currents_pu() if needs_flows else [0.0] * len(stated_kva),
        scale_kw=scale_kva,
        options=live.options,
    )
    unlimited_kva = unlimited_rating_kw(scale_kva)
    for link_circuit, rated_kva in zip(wiring.circuits, ratings_kva, strict=True):
        port = link_circuit.port
        one_kva = rated_kva / port.parallel
        start_kv = wiring.buses[link_circuit.link.start].voltage_kv
        is_cable = math.isclose(start_kv, wiring.buses[link_circuit.link.end].voltage_kv) and port.ratio == 1
        link_circuit.unrated = port.rated_kva is None and rated_kva == unlimited_kva
        if link_circuit.unrated and not is_cable:
            lowest_pu = min(port.end_rated_pu, port.start_rated_pu / port.ratio)
            one_kva = min(one_kva, NEARLY_SHORTED * lowest_pu**2 / abs(port.series_pu))
        if one_kva != port.rated_kva:
            link_circuit.port = replace(port, rated_kva=one_kva)


def _own_devices(live: LivePart, sources: list[SupplySource], remarks: GroupedNotes) -> list[_Device]:
    writer = DeviceWriter(live.network, live.options, remarks)
    islanded = {bus for island in live.off_grid_islands for bus in island}
    return [
        _Device(units=[source.unit], keys=keys)
        for source in sources
        if (keys := writer.keys(source, is_islanded=live.bus_of[source.unit.node] in islanded))
    ]


def _device_data(device_id: str, device: _Device, live: LivePart) -> dict[str, Any]:
    first = device.units[0]
    label = " + ".join(str(unit.element) for unit in device.units)
    return {
        "id": device_id,
        "bus": live.ids[live.bus_of[first.node]],
        "label": "" if label == device_id else label[:LONGEST_LABEL],
    } | device.keys


def _denoised_keys(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: denoised(value) if isinstance(value, float) else value for key, value in keys.items()}
