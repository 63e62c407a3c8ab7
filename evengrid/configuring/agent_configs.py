"""A grid cut up into what each agent may know."""

import math

from evengrid_agents.config import AgentConfig, OwnSupplier
from evengrid_grid.model.grid import Grid
from evengrid_grid.model.tuning import gains_of, timing_of


def agent_configs(grid: Grid) -> list[AgentConfig]:
    gains = gains_of(grid)
    timing = timing_of(grid)
    capacities_kw: dict[str, dict[str, float]] = {bus.id: {} for bus in grid.buses}
    for line in grid.lines:
        capacities_kw[line.from_bus][line.to_bus] = capacities_kw[line.to_bus][line.from_bus] = (
            line.capacity_kw
        )
    return [
        AgentConfig(
            format=1,
            grid=grid.name,
            bus=bus.id,
            capacities_kw=capacities_kw[bus.id],
            supplier=OwnSupplier(own.p_kw, own.droop_kw_per_hz, own.ramp_kw_per_s)
            if (own := bus.supplier)
            else None,
            law=grid.control.law,
            frequency_hz=grid.frequency_hz,
            frequency_band_hz=None if math.isinf(grid.frequency_band_hz) else grid.frequency_band_hz,
            limit=grid.control.limit,
            k_phi=gains.k_phi,
            k_p=gains.k_p,
            k_p_gamma=gains.k_p_gamma,
            k_frequency=gains.k_frequency,
            interval_s=timing.interval_s,
            heartbeat_s=timing.heartbeat_s,
        )
        for bus in grid.buses
    ]
