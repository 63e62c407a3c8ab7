"""Schedules for islands that have no external grid."""

from collections import defaultdict

from evengrid_grid.errors import GridError
from evengrid_grid.importing.live_part import LivePart
from evengrid_grid.importing.supply import Source, shared_out
from evengrid_grid.notes import counted, in_kw


def sources_by_bus(live: LivePart, sources: list[Source]) -> dict[int, list[Source]]:
    sources_at = defaultdict(list)
    for source in sources:
        sources_at[live.bus_of[source.unit.node]].append(source)
    return dict(sources_at)


def bus_injections_kw(live: LivePart, sources: list[Source]) -> list[float]:
    injections_kw = [-load_kw for load_kw in live.load_kw]
    for source in sources:
        injections_kw[live.bus_of[source.unit.node]] += source.p_kw
    return injections_kw


def balance_islands(live: LivePart, *, movable: list[Source], injections_kw: list[float]) -> None:
    """Moves the power of `movable`, which `injections_kw` includes."""
    sources_at = sources_by_bus(live, movable)
    moved_kw = []
    for island in live.on_their_own:
        free = [source for bus in island for source in sources_at.get(bus, ())]
        lack_kw = -sum(injections_kw[bus] for bus in island)
        if free and live.network.as_typed and not live.options.island:
            free = [source for source in free if source.unit.p_kw is None]
        else:
            room_kw = sum(each.room_kw(lack_kw) for each in free)
            if not free or abs(lack_kw) > abs(room_kw) + 1e-6:
                raise GridError(
                    f"the island of bus {live.ids[island[0]]} has no external grid, and "
                    f"{in_kw(abs(lack_kw - room_kw))} too {'little' if lack_kw >= 0 else 'much'} supply; "
                    "add a supplier with --supplier BUS=KW or BUS=MIN:MAX"
                )
        if free and abs(lack_kw) > 1e-9:
            moved_kw.append(abs(lack_kw))
            for source, p_kw in zip(free, shared_out(lack_kw, free), strict=True):
                source.p_kw = min(max(p_kw, source.min_kw), source.max_kw)
    if moved_kw:
        live.network.notes.append(
            f"schedules are set to balance {counted(len(moved_kw), 'island')}: "
            f"{in_kw(sum(moved_kw))} is shared among the suppliers by their room"
        )
