"""What each external grid of an island delivers, by a DC power flow with their angles held."""

import math
from collections.abc import Mapping, Sequence

from evengrid_grid.model.forest import Forest


def slack_powers_kw(
    forest: Forest,
    island: Sequence[int],
    injections_kw: Sequence[float],
    angles_rad: Mapping[int, float],
    uplinks: Mapping[int, tuple[float, float]],
) -> dict[int, float]:
    """By bus of `angles_rad`, which holds the island's root.

    `uplinks` has the coupling and the phase shift from each bus to its parent. Seen from there, a
    subtree exports `constant - slope * angle`: one pass inward finds both, one outward the flows.
    """
    if len(angles_rad) == 1:
        return {island[0]: -math.fsum(injections_kw[bus] for bus in island)}
    constant = {bus: injections_kw[bus] for bus in island}
    slope = dict.fromkeys(island, 0.0)
    exports: dict[int, tuple[float, float]] = {}
    for bus in island[:0:-1]:
        coupling, shift = uplinks[bus]
        if bus in angles_rad:
            exports[bus] = coupling * (angles_rad[bus] - shift), coupling
        else:
            softening = 1 + slope[bus] / coupling
            exports[bus] = (constant[bus] - slope[bus] * shift) / softening, slope[bus] / softening
        constant[forest.parent[bus]] += exports[bus][0]
        slope[forest.parent[bus]] += exports[bus][1]
    angles = dict(angles_rad)
    flows_kw = {island[0]: 0.0}
    for bus in island[1:]:
        (coupling, shift) = uplinks[bus]
        above = angles[forest.parent[bus]]
        flows_kw[bus] = exports[bus][0] - exports[bus][1] * above
        angles.setdefault(bus, above + shift + flows_kw[bus] / coupling)
    return {bus: flows_kw[bus] - constant[bus] + slope[bus] * angle for bus, angle in angles_rad.items()}
