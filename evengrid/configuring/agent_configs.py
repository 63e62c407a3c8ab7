"""A grid cut up into what each agent may know."""

import math

from evengrid_agents.config import AgentConfig, OwnDevice, OwnSite, OwnSupplier
from evengrid_grid.controllers import law_in_use
from evengrid_grid.model.formats import AnyGrid
from evengrid_grid.model.grid import Grid
from evengrid_grid.model.site.devices import Converter, SiteDevice
from evengrid_grid.model.site.site import Site
from evengrid_grid.model.tuning import gains_of, timing_of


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
            law=law_in_use(grid.control.law),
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
        bus: OwnSupplier(p_kw=own.p_kw, droop_kw_per_hz=own.droop_kw_per_hz, ramp_kw_per_s=own.ramp_kw_per_s)
        for bus, own in grid.suppliers.items()
    }


def _own_sites(site: Site) -> dict[str, OwnSite]:
    sites = {
        bus.id: OwnSite(
            voltage_kv=voltage_kv, lowest_pu=band.low, highest_pu=band.high, ratings_a={}, devices={}
        )
        for bus, voltage_kv, band in zip(site.buses, site.voltages_kv, site.bands_pu, strict=True)
    }
    for line, circuit in zip(site.lines, site.circuits, strict=True):
        sites[line.from_bus].ratings_a[line.to_bus] = circuit.from_rated_a
        sites[line.to_bus].ratings_a[line.from_bus] = circuit.to_rated_a
    for device in site.devices:
        sites[device.bus].devices[device.id] = _own_device(device)
    return sites


def _own_device(device: SiteDevice) -> OwnDevice:
    if not isinstance(device, Converter):
        return OwnDevice(kind=device.kind, cost_per_kwh=device.cost_per_kwh)
    span = device.kvar_range
    return OwnDevice(
        kind=device.kind,
        cost_per_kwh=device.cost_per_kwh,
        rated_kva=device.rated_kva,
        min_kvar=span.low if span else 0.0,
        max_kvar=span.high if span else 0.0,
    )
