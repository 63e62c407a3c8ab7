"""Schedules that balance each island, with or without external grids."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from evengrid_grid.notes import counted, in_kw, listed
from evengrid_grid.numeric import clamp
from evengrid_grid.schema.forest import Forest
from evengrid_importers.assembly.energised import LivePart
from evengrid_importers.assembly.supply import ROUNDING_KW, SupplySource, shared_out


def sources_by_bus(live: LivePart, sources: list[SupplySource]) -> dict[int, list[SupplySource]]:
    sources_at = defaultdict(list)
    for source in sources:
        sources_at[live.bus_of[source.unit.node]].append(source)
    return dict(sources_at)


def bus_injections_kw(live: LivePart, sources: list[SupplySource]) -> list[float]:
    injections_kw = [-load_kw for load_kw in live.load_kw]
    for source in sources:
        injections_kw[live.bus_of[source.unit.node]] += source.p_kw
    return injections_kw


def balance_islands(live: LivePart, *, movable: list[SupplySource], injections_kw: list[float]) -> None:
    """Balance each island without an external grid by moving `movable`, which `injections_kw` includes."""
    sources_at = sources_by_bus(live, movable)
    moved_kw = []
    for island in live.off_grid_islands:
        free = [source for bus in island for source in sources_at.get(bus, ())]
        lack_kw = -sum(injections_kw[bus] for bus in island)
        if free and live.network.is_hand_written and not live.options.island:
            free = [source for source in free if source.unit.p_kw is None]
        else:
            room_kw = sum(each.room_kw(lack_kw) for each in free)
            if not free or abs(lack_kw) > abs(room_kw) + 1e-6:
                raise live.unsupplied(
                    f"the island of bus {live.ids[island[0]]} has no external grid, and "
                    f"{in_kw(abs(lack_kw - room_kw))} too {'little' if lack_kw >= 0 else 'much'} supply; "
                    "add a supplier with --supplier BUS=KW or BUS=MIN:MAX"
                )
        if free and abs(lack_kw) > 1e-9:
            moved_kw.append(abs(lack_kw))
            _move(free, lack_kw)
    if moved_kw:
        live.network.notes.append(
            f"schedules are set to balance {counted(len(moved_kw), 'island')}: "
            f"{in_kw(sum(moved_kw))} is shared among the suppliers by their room"
        )


def keep_external_limits(live: LivePart, sources: list[SupplySource]) -> None:
    """What an external grid cannot give or take goes to the other external grids, and then to the rest."""
    sources_at = sources_by_bus(live, sources)
    for island in live.forest.islands:
        own = [source for bus in island for source in sources_at.get(bus, ())]
        externals = [each for each in own if each.is_external]
        needed_kw = sum(each.p_kw for each in own)
        limited = []
        for each in externals:
            held_kw = clamp(each.p_kw, each.min_kw, each.max_kw)
            if abs(held_kw - each.p_kw) > ROUNDING_KW:
                limited.append(
                    f"{each.unit.element} is held to its limit of {in_kw(held_kw)}, not {in_kw(each.p_kw)}"
                )
            each.p_kw = held_kw
        if not limited:
            continue
        for movable in (externals, [each for each in own if not each.is_external]):
            _move(movable, needed_kw - sum(each.p_kw for each in own))
        lack_kw = needed_kw - sum(each.p_kw for each in own)
        outcome = "the other suppliers are rescheduled to make up for it"
        if abs(lack_kw) > ROUNDING_KW:
            outcome = (
                f"its island has {in_kw(abs(lack_kw))} too {'little' if lack_kw > 0 else 'much'} supply; "
                "if the limit is not real, change it, or add --supplier BUS=KW or BUS=MIN:MAX"
            )
        live.network.caveat(f"{listed(limited, 3)}: {outcome}")


def _move(sources: list[SupplySource], change_kw: float) -> None:
    """Share a change of power among the sources, as far as their limits allow."""
    for source, p_kw in zip(sources, shared_out(change_kw, sources), strict=True):
        source.p_kw = clamp(p_kw, source.min_kw, source.max_kw)


class SlackBranch(NamedTuple):
    """The line from a bus to its parent."""

    coupling_kw: float
    shift_rad: float


class _SubtreeExport(NamedTuple):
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
    """What each external grid of an island delivers, by bus, in a DC power flow with their angles held.

    `held_angles_rad` includes the island's root. One pass inward finds what each subtree exports at any
    angle, and one pass outward finds the flows.
    """
    root = island[0]
    if len(held_angles_rad) == 1:
        return {root: -math.fsum(injections_kw[bus] for bus in island)}
    # The same two terms for what gathers at each bus, by its own angle.
    constant_kw = {bus: injections_kw[bus] for bus in island}
    slope_kw_per_rad = dict.fromkeys(island, 0.0)
    exports: dict[int, _SubtreeExport] = {}
    for bus in reversed(island[1:]):
        uplink = uplinks[bus]
        if bus in held_angles_rad:
            export = _SubtreeExport(
                constant_kw=uplink.coupling_kw * (held_angles_rad[bus] - uplink.shift_rad),
                slope_kw_per_rad=uplink.coupling_kw,
            )
        else:
            softening = 1 + slope_kw_per_rad[bus] / uplink.coupling_kw
            export = _SubtreeExport(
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
