"""What each external grid of an island delivers, by a DC power flow with their angles held."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from evengrid_grid.schema.forest import Forest


class SlackBranch(NamedTuple):
    """The line from a bus to its parent."""

    coupling_kw: float
    shift_rad: float


class _Export(NamedTuple):
    """What a subtree sends to its parent: `constant_kw - slope_kw_per_rad * angle` of the parent."""

    constant_kw: float
    slope_kw_per_rad: float


def slack_powers_kw(
    forest: Forest,
    island: Sequence[int],
    *,
    injections_kw: Sequence[float],
    held_angles_rad: Mapping[int, float],
    uplinks: Mapping[int, SlackBranch],
) -> dict[int, float]:
    """By bus of `held_angles_rad`, which holds the island's root.

    One pass inward finds what each subtree exports at any angle, and one outward the flows.
    """
    root = island[0]
    if len(held_angles_rad) == 1:
        return {root: -math.fsum(injections_kw[bus] for bus in island)}
    # The same two terms for what gathers at each bus, by its own angle.
    constant_kw = {bus: injections_kw[bus] for bus in island}
    slope_kw_per_rad = dict.fromkeys(island, 0.0)
    exports: dict[int, _Export] = {}
    for bus in reversed(island[1:]):
        uplink = uplinks[bus]
        if bus in held_angles_rad:
            export = _Export(
                constant_kw=uplink.coupling_kw * (held_angles_rad[bus] - uplink.shift_rad),
                slope_kw_per_rad=uplink.coupling_kw,
            )
        else:
            softening = 1 + slope_kw_per_rad[bus] / uplink.coupling_kw
            export = _Export(
                constant_kw=(constant_kw[bus] - slope_kw_per_rad[bus] * uplink.shift_rad) / softening,
                slope_kw_per_rad=slope_kw_per_rad[bus] / softening,
            )
        exports[bus] = export
        constant_kw[forest.parent[bus]] += export.constant_kw
        slope_kw_per_rad[forest.parent[bus]] += export.slope_kw_per_rad
    angles_rad = dict(held_angles_rad)
    flows_kw = {root: 0.0}
    for bus in island[1:]:
        uplink = uplinks[bus]
        parent_rad = angles_rad[forest.parent[bus]]
        flows_kw[bus] = exports[bus].constant_kw - exports[bus].slope_kw_per_rad * parent_rad
        angles_rad.setdefault(bus, parent_rad + uplink.shift_rad + flows_kw[bus] / uplink.coupling_kw)
    return {
        bus: flows_kw[bus] - constant_kw[bus] + slope_kw_per_rad[bus] * angle_rad
        for bus, angle_rad in held_angles_rad.items()
    }
