"""Gains and message timing that suit a grid, for whatever its file leaves out."""

import math
from dataclasses import dataclass

from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.devices.generator import Dispatchable
from evengrid_grid.network import Network
from evengrid_grid.notes import Caveat
from evengrid_grid.schema.forest import Forest
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.parts import Line
from evengrid_grid.schema.site import SiteControl

# The loop gain that the example's own gains give, in 1/s: 40 kW/s on a 10 kW line.
FASTEST_RATE = 4.0
FALLBACK_AFTER_HEARTBEATS = 10
LIKE_A_PERCENTAGE = 2.0
"""A loading limit from here up was probably meant in percent. 1.2 may well be an emergency rating."""


@dataclass(frozen=True)
class Timing:
    interval_s: float
    """The shortest time between two readings of a meter, or two estimates on a link."""
    heartbeat_s: float


@dataclass(frozen=True)
class Gains:
    k_phi: float
    k_p: float
    k_p_gamma: float
    k_frequency: float
    """The secondary law's integral gain, in 1/s."""


def timing_of(grid: Network | AnyGrid) -> Timing:
    """A grid's message timing. Both times grow with it, to keep within a few thousand messages a second."""
    count = len(grid.buses)
    shortest_s = CONTROLLERS[grid.control.law].shortest_interval_s
    interval_s = grid.control.interval_s or max(shortest_s, count / 1000)
    return Timing(interval_s=interval_s, heartbeat_s=max(1.0, count / 250, 2 * interval_s))


def limit_caveats(limit: float | None, *, key: str) -> list[str]:
    """A caveat if a loading limit looks like a percentage. `key` is the name that the user gave it under."""
    if limit is None or limit < LIKE_A_PERCENTAGE:
        return []
    return [
        Caveat(
            f"{key} {limit:g} aims at {limit:g} times a line's rating, not {limit:g}% of it; "
            f"did you mean {limit / 100:g}?"
        )
    ]


def fallback_after_s(grid: Network | AnyGrid) -> float:
    """How long an agent may be cut off before its devices go to their fallback limits."""
    stated_s = grid.control.fallback_after_s if isinstance(grid.control, SiteControl) else None
    return stated_s or FALLBACK_AFTER_HEARTBEATS * timing_of(grid).heartbeat_s


def gains_of(network: Network) -> Gains:
    """The gains of the paper's estimator (Proposition 5.2) and law 6.5, where the file leaves them out.

    The law is an integrator, of gain k_p / capacity on the weakest line, behind a delay and a lag. Its rate
    is kept well below the inverse of their sum.
    """
    control = network.control
    forest = network.forest
    k_phi = control.k_phi or 200.0
    capacities_kw = network.capacities_kw
    free_kw = [capacities_kw[k] for k, free in zip(forest.uplink, forest.controllable, strict=True) if free]
    delay_s = (_diameter(forest) + 2) * (timing_of(network).interval_s / 2 + 1 / k_phi)
    # With inertia, a rate above droop / inertia would pump the swing between suppliers.
    swings_s = [each.inertia_kw_s_per_hz / each.droop_kw_per_hz for each in network.suppliers.values()]
    lag_s = delay_s + _device_lag_s(network) + _droop_lag_s(network) / 2 + 2 * max(swings_s, default=0.0)
    rate = min(FASTEST_RATE, 0.5 / lag_s)
    k_p = control.k_p or rate * min(free_kw, default=1.0)
    return Gains(k_phi=k_phi, k_p=k_p, k_p_gamma=control.k_p_gamma or k_p, k_frequency=rate)


def _diameter(forest: Forest) -> int:
    """The length of the longest path of controllable lines, which are all that estimates travel on."""
    height = [0] * len(forest.parent)
    longest = 0
    for island in forest.islands:
        for bus in reversed(island):
            if forest.controllable[bus]:
                parent = forest.parent[bus]
                longest = max(longest, height[parent] + height[bus] + 1)
                height[parent] = max(height[parent], height[bus] + 1)
    return longest


def _device_lag_s(network: Network) -> float:
    """The longest time constant with which a device follows a set-point or an island its droop."""
    lags_s = [device.response_s / math.log(10) for device in network.devices]
    for device in network.devices:
        if isinstance(device, Dispatchable) and device.droop_kw_per_hz:
            lags_s.append(device.inertia_kw_s_per_hz / device.droop_kw_per_hz)
    return max(lags_s, default=0.0)


def _droop_lag_s(network: Network) -> float:
    """The sum of the time constants with which suppliers' droop moves power across each line."""
    forest = network.forest
    suppliers = network.suppliers
    behind = [suppliers[i].droop_kw_per_hz if i in suppliers else 0.0 for i in range(len(network.buses))]
    lags_s = [0.0]
    for island in forest.islands:
        total = sum(behind[bus] for bus in island)
        lag_s = 0.0
        for bus in island[:0:-1]:
            behind[forest.parent[bus]] += behind[bus]
            in_series = behind[bus] * (total - behind[bus]) / total if total else 0.0
            if isinstance(line := network.lines[forest.uplink[bus]], Line):
                lag_s += in_series / (2 * math.pi * line.coupling_kw)
        lags_s.append(lag_s)
    return max(lags_s)
