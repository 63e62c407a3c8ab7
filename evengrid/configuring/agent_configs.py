"""The agents' configurations: a network cut up into what each bus may know."""

import math
from collections import Counter
from typing import cast

from msgspec.structs import replace

from evengrid.solving.fallback import NO_FALLBACK, fallback_in_use
from evengrid.solving.island import line_parameters_of
from evengrid_agents.config import AgentConfig, OwnSite, OwnSupplier
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.network import Network
from evengrid_grid.numeric import Span
from evengrid_grid.schema.site import Site
from evengrid_grid.tuning import fallback_after_s, gains_of, timing_of


def agent_configs(network: Network) -> list[AgentConfig]:
    gains = gains_of(network)
    timing = timing_of(network)
    capacities_kw: dict[str, dict[str, float]] = {bus: {} for bus in network.bus_ids}
    for line, capacity_kw in zip(network.lines, network.capacities_kw, strict=True):
        capacities_kw[line.from_bus][line.to_bus] = capacity_kw
        capacities_kw[line.to_bus][line.from_bus] = capacity_kw
    suppliers = {
        index: OwnSupplier(**{key: getattr(supplier, key) for key in OwnSupplier.__struct_fields__})
        for index, supplier in network.suppliers.items()
    }
    sites = _own_sites(network) if network.has_voltages else {}
    band_hz = network.frequency_band_hz
    return [
        AgentConfig(
            format=2 if sites else 1,
            grid=network.name,
            bus=bus,
            capacities_kw=capacities_kw[bus],
            supplier=suppliers.get(index),
            law=network.control.law,
            frequency_hz=network.frequency_hz,
            frequency_band_hz=None if math.isinf(band_hz) else band_hz,
            limit=network.control.limit or None,
            k_phi=gains.k_phi,
            k_p=gains.k_p,
            k_p_gamma=gains.k_p_gamma,
            k_frequency=gains.k_frequency,
            interval_s=timing.interval_s,
            heartbeat_s=timing.heartbeat_s,
            site=sites.get(bus),
        )
        for index, bus in enumerate(network.bus_ids)
    ]


def _lines_towards_forming_devices(network: Network) -> set[tuple[str, str]]:
    """Each bus and neighbour with a forming device on the neighbour's side, over the file's closed lines."""
    forest = network.forest
    ids = network.bus_ids
    at_bus = Counter(each.bus for each in network.devices if each.can_form and each.role != "grid")
    below = [at_bus[name] for name in ids]
    found = set()
    for island in forest.islands:
        total = sum(below[bus] for bus in island)
        for bus in island[:0:-1]:
            parent = forest.parent[bus]
            below[parent] += below[bus]
            if below[bus]:
                found.add((ids[parent], ids[bus]))
            if below[bus] < total:
                found.add((ids[bus], ids[parent]))
    return found


def _own_sites(network: Network) -> dict[str, OwnSite]:
    site = cast(Site, network.grid)
    fallback = fallback_in_use(site) if CONTROLLERS[network.control.law].fails_safe else NO_FALLBACK
    after_s = fallback_after_s(network)
    policy = site.policy
    is_island = not any(each.role == "grid" for each in network.devices)
    towards_forming = _lines_towards_forming_devices(network)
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
            policy=policy,
            has_queue=network.has_queue,
            is_unbalanced=network.is_unbalanced,
        )
        for bus, voltage_kv, band in zip(site.buses, network.voltages_kv, network.bands_pu, strict=True)
    }
    for k, (line, circuit) in enumerate(zip(network.lines, network.circuits, strict=True)):
        for bus, neighbour in ((line.from_bus, line.to_bus), (line.to_bus, line.from_bus)):
            own = sites[bus]
            is_from_end = bus == line.from_bus
            own.ratings_a[neighbour] = circuit.from_rated_a if is_from_end else circuit.to_rated_a
            far_kv = sites[neighbour].voltage_kv
            seen = line_parameters_of(
                line.name,
                circuit,
                is_from_end=is_from_end,
                own_kv=own.voltage_kv,
                far_kv=far_kv,
                by_phase=network.is_unbalanced,
            )
            if fallback.uplinks.get(neighbour) == bus:
                guard_pu = fallback.guards_pu[neighbour]
                seen = replace(seen, lowest_pu=guard_pu.low, highest_pu=guard_pu.high)
                if is_island and not any(each.dark for each in fallback.cases.values()):
                    sign = 1.0 if is_from_end else -1.0
                    flows_kw = [sign * each.lines[k].flow_kw for each in fallback.cases.values()]
                    own.fallback_flows_kw[neighbour] = Span(low=min(flows_kw), high=max(flows_kw))
            own.lines[neighbour] = replace(seen, leads_to_former=(bus, neighbour) in towards_forming)
    for device in network.devices:
        nameplate = device.nameplate()
        limit_kw = fallback.limits_kw.get(device.id, nameplate.fallback_kw)
        sites[device.bus].devices[device.id] = replace(nameplate, fallback_kw=limit_kw)
    return sites
