"""A grid with a run's settings applied, and cut up into what each agent may know."""

import math
from typing import Any

from evengrid_agents.config import AgentConfig, OwnSupplier
from evengrid_grid.building import build_part
from evengrid_grid.model import Grid
from evengrid_grid.tuning import gains_of, timing_of


def with_settings(
    grid: Grid,
    *,
    law: str | None = None,
    frequency_band_hz: float | None = None,
    limit: float | None = None,
    central_delay_s: float | None = None,
    relay: bool = False,
    network: dict[str, Any] | None = None,
) -> Grid:
    """Each setting that is given replaces the file's, and is checked like it."""

    def given(**values: Any) -> dict[str, Any]:
        return {key: value for key, value in values.items() if value is not None}

    fields = dict(grid) | given(frequency_band_hz=frequency_band_hz)
    fields["control"] = dict(grid.control) | given(law=law, limit=limit, central_delay_s=central_delay_s)
    fields["scenario"] = dict(grid.scenario) | {
        "network": dict(grid.scenario.network) | given(**network or {})
    }
    if relay and not grid.relay:
        fields["relay"] = {}
    return build_part(Grid, fields)


def agent_configs(grid: Grid) -> list[AgentConfig]:
    gains, timing = gains_of(grid), timing_of(grid)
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
