"""The worst that a run asked of its lines, its suppliers and its frequency."""

from dataclasses import dataclass

from evengrid.runs.timeline import Timeline
from evengrid_grid.assess import Supply
from evengrid_grid.limits import OVERLOAD, is_alarming
from evengrid_grid.points import loadings_of
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.grid import Grid
from evengrid_grid.state import Peak, State
from evengrid_grid.supply import SupplyJudge


@dataclass(frozen=True, kw_only=True)
class Overload:
    """A time in which some line was overloaded without a break."""

    from_s: float
    lasted_s: float
    is_spike: bool
    loading: float
    line: str
    """The one that reached `loading`, the highest of that time."""


@dataclass(frozen=True, kw_only=True)
class SupplyStrain(Supply):
    """The suppliers are as they were at the worst moment. What was lacking or too much is the most at any."""

    t_s: float
    lasted_s: float
    """All the time for which any supplier was beyond a limit."""
    is_spike: bool
    """It was never more than that."""


def overloaded_frames(grid: AnyGrid, timeline: Timeline) -> list[bool]:
    return [max(loadings_of(grid, plant), default=0.0) > OVERLOAD for plant in timeline.plants]


def longest_overload(
    grid: AnyGrid, timeline: Timeline, *, peak: Peak, total_s: float, longest_s: float | None
) -> Overload:
    """Of a run whose `peak` is an overload. `longest_s` is the plant's own count, where that was kept."""
    most_s = total_s if longest_s is None else longest_s
    spells = timeline.spells(overloaded_frames(grid, timeline), longest_s=most_s)
    if not spells:  # it came and went between two frames
        is_spike = timeline.is_spike(range(0), most_s)
        return Overload(
            from_s=peak.t_s, lasted_s=most_s, is_spike=is_spike, loading=peak.loading, line=peak.line
        )
    spell = max(spells, key=lambda each: (not each.is_spike, each.lasted_s))
    is_longest = spell.lasted_s == max(each.lasted_s for each in spells)
    lasted_s = longest_s if longest_s is not None and is_longest else spell.lasted_s
    plants = timeline.plants[spell.frames.start : spell.frames.stop]
    loadings = max((loadings_of(grid, plant) for plant in plants), key=max)
    line = next(line for line, each in zip(grid.lines, loadings, strict=True) if each >= max(loadings) - 1e-6)
    return Overload(
        from_s=plants[0].t_s,
        lasted_s=lasted_s,
        is_spike=timeline.is_spike(spell.frames, lasted_s),
        loading=max(loadings),
        line=line.name,
    )


def supply_strain(grid: Grid, timeline: Timeline) -> SupplyStrain | None:
    """None if every supplier kept within its limits in every frame."""
    supplies = list(map(SupplyJudge(grid), timeline.plants))
    spells = timeline.spells([bool(each.suppliers_beyond_limits) for each in supplies])
    if not spells:
        return None

    def hardship(frame: int) -> tuple[bool, bool, float]:
        """What stays counts for more than a swing on the way there."""
        supply = supplies[frame]
        excess_kw = sum([abs(each.excess_kw) for each in supply.suppliers_beyond_limits])
        return bool(supply.lacking_kw or supply.surplus_kw), timeline.is_settled[frame], round(excess_kw, 3)

    lasting = [spell for spell in spells if not spell.is_spike]
    worst = max((frame for spell in lasting or spells for frame in spell.frames), key=hardship)
    return SupplyStrain(
        suppliers_beyond_limits=supplies[worst].suppliers_beyond_limits,
        lacking_kw=max(each.lacking_kw for each in supplies),
        surplus_kw=max(each.surplus_kw for each in supplies),
        t_s=timeline.plants[worst].t_s,
        lasted_s=round(sum([spell.lasted_s for spell in spells]), 6),
        is_spike=not lasting,
    )


def offsets_hz(grid: AnyGrid, timeline: Timeline) -> list[float]:
    """By frame: of the running supplier that is furthest from nominal."""
    suppliers = [i for i, supplied in enumerate(grid.supplied) if supplied]

    def furthest_hz(plant: State) -> float:
        running = (i for i in suppliers if plant.supplying[i] and plant.energised[i])
        return max((plant.frequencies_hz[i] - grid.frequency_hz for i in running), key=abs, default=0.0)

    return list(map(furthest_hz, timeline.plants))


def frequency_stays_out(grid: AnyGrid, timeline: Timeline) -> bool:
    """For more than a spike. Suppliers without inertia answer every step of the load with one."""
    is_out = [is_alarming(each, nominal_hz=grid.frequency_hz) for each in offsets_hz(grid, timeline)]
    return any(not spell.is_spike for spell in timeline.spells(is_out))
