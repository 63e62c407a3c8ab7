"""A grid cut up into what each agent may know."""

import math
from collections import Counter

from msgspec.structs import replace

from evengrid.solving.fallback import NO_FALLBACK, fallback_in_use
from evengrid.solving.own_parts import own_device, own_line
from evengrid_agents.config import AgentConfig, OwnSite, OwnSupplier
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.schema.forest import forest_of
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.site import Site
from evengrid_grid.tuning import fallback_after_s, gains_of, timing_of


def agent_configs(grid: AnyGrid) -> list[AgentConfig]:
    gains = gains_of(grid)
    timing = timing_of(grid)
    capacities_kw: dict[str, dict[str, float]] = {bus.id: {} for bus in grid.buses}
    for line, capacity_kw in zip(grid.lines, grid.capacities_kw, strict=True):
        capacities_kw[line.from_bus][line.to_bus] = capacity_kw
        capacities_kw[line.to_bus][line.from_bus] = capacity_kw
    suppliers = _own_suppliers(grid) if isinstance(grid, Grid) else {}
    sites = _own_sites(grid) if isinstance(grid, Site) else {}
    band_hz = grid.frequency_band_hz if isinstance(grid, Grid) else 0.0
    return [
        AgentConfig(
            format=2 if sites else 1,
            grid=grid.name,
            bus=bus.id,
            capacities_kw=capacities_kw[bus.id],
            supplier=suppliers.get(bus.id),
            law=grid.control.law,
            frequency_hz=grid.frequency_hz,
            frequency_band_hz=None if math.isinf(band_hz) else band_hz,
            limit=grid.control.limit or None,
            k_phi=gains.k_phi,
            k_p=gains.k_p,
            k_p_gamma=gains.k_p_gamma,
            k_frequency=gains.k_frequency,
            interval_s=timing.interval_s,
            heartbeat_s=timing.heartbeat_s,
            site=sites.get(bus.id),
        )
        for bus in grid.buses
    ]


def _own_suppliers(grid: Grid) -> dict[str, OwnSupplier]:
    return {
        bus: OwnSupplier(
            p_kw=own.p_kw,
            droop_kw_per_hz=own.droop_kw_per_hz,
            ramp_kw_per_s=own.ramp_kw_per_s,
            external=own.external,
        )
        for bus, own in grid.suppliers.items()
    }


def _ways_to_formers(site: Site) -> set[tuple[str, str]]:
    """Each bus and neighbour with a forming device on the neighbour's side, over the file's closed lines."""
    forest = forest_of(site)
    ids = [bus.id for bus in site.buses]
    at_bus = Counter(each.bus for each in site.devices if each.can_form and each.kind != "grid")
    below = [at_bus[name] for name in ids]
    ways = set()
    for island in forest.islands:
        total = sum(below[bus] for bus in island)
        for bus in island[:0:-1]:
            parent = forest.parent[bus]
            below[parent] += below[bus]
            if below[bus]:
                ways.add((ids[parent], ids[bus]))
            if below[bus] < total:
                ways.add((ids[bus], ids[parent]))
    return ways


def _own_sites(site: Site) -> dict[str, OwnSite]:
    fallback = fallback_in_use(site) if CONTROLLERS[site.control.law].fails_safe else NO_FALLBACK
    after_s = fallback_after_s(site)
    to_formers = _ways_to_formers(site)
    sites = {
        bus.id: OwnSite(
            voltage_kv=voltage_kv,
            lowest_pu=band.low,
            highest_pu=band.high,
            ratings_a={},
            devices={},
            lines={},
            shunt_kw=bus.shunt_kw,
            shunt_kvar=bus.shunt_kvar,
            uplink=fallback.uplinks.get(bus.id),
            fallback_after_s=after_s,
        )
        for bus, voltage_kv, band in zip(site.buses, site.voltages_kv, site.bands_pu, strict=True)
    }
    for line, circuit in zip(site.lines, site.circuits, strict=True):
        for bus, neighbour in ((line.from_bus, line.to_bus), (line.to_bus, line.from_bus)):
            own = sites[bus]
            is_from_end = bus == line.from_bus
            own.ratings_a[neighbour] = circuit.from_rated_a if is_from_end else circuit.to_rated_a
            far_kv = sites[neighbour].voltage_kv
            seen = own_line(line.name, circuit, is_from_end=is_from_end, own_kv=own.voltage_kv, far_kv=far_kv)
            if fallback.uplinks.get(neighbour) == bus:
                guard_pu = fallback.guards_pu[neighbour]
                seen = replace(seen, lowest_pu=guard_pu.low, highest_pu=guard_pu.high)
            own.lines[neighbour] = replace(seen, leads_to_former=(bus, neighbour) in to_formers)
    for device in site.devices:
        nameplate = own_device(device)
        limit_kw = fallback.limits_kw.get(device.id, nameplate.fallback_kw)
        sites[device.bus].devices[device.id] = replace(nameplate, fallback_kw=limit_kw)
    return sites
