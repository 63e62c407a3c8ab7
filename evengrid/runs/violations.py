"""The episodes of a run in which a line or a supplier was outside its limits."""

from collections.abc import Sequence
from dataclasses import dataclass

from evengrid.runs.timeline import Timeline
from evengrid_grid.assess import Assessment, Supply
from evengrid_grid.state import Peak


@dataclass(frozen=True, kw_only=True)
class Overload:
    """A time in which some line was overloaded without a break."""

    from_s: float
    lasted_s: float
    is_spike: bool
    loading: float
    """The highest loading of that time."""
    line: str
    """The line that reached `loading`."""


@dataclass(frozen=True, kw_only=True)
class SupplyViolation(Supply):
    """The suppliers beyond their limits at a run's worst moment, and the greatest lack or surplus at any."""

    t_s: float
    lasted_s: float
    """All the time for which any supplier was beyond a limit."""
    is_spike: bool
    """Every episode was a spike."""


def longest_overload(
    frames: Sequence[Assessment], timeline: Timeline, *, peak: Peak, total_s: float, longest_s: float | None
) -> Overload:
    """The longest overload of a run that had one. `longest_s` is the plant's own count, if that was kept."""
    most_s = total_s if longest_s is None else longest_s
    episodes = timeline.episodes([bool(frame.overloaded) for frame in frames], longest_s=most_s)
    if not episodes:  # it came and went between two frames
        is_spike = timeline.is_spike(range(0), most_s)
        return Overload(
            from_s=peak.t_s, lasted_s=most_s, is_spike=is_spike, loading=peak.loading, line=peak.line
        )
    episode = max(episodes, key=lambda each: (not each.is_spike, each.lasted_s))
    is_longest = episode.lasted_s == max(each.lasted_s for each in episodes)
    lasted_s = longest_s if longest_s is not None and is_longest else episode.lasted_s
    worst = max((frames[each] for each in episode.frames), key=lambda frame: frame.extremes.loading)
    return Overload(
        from_s=timeline.times_s[episode.frames.start],
        lasted_s=lasted_s,
        is_spike=timeline.is_spike(episode.frames, lasted_s),
        loading=worst.extremes.loading,
        line=worst.network.line_names[worst.overloaded[0]],
    )


def supply_violation(frames: Sequence[Assessment], timeline: Timeline) -> SupplyViolation | None:
    """The worst that droop asked of the suppliers, or None if all kept their limits in every frame."""
    supplies = [frame.supply for frame in frames]
    episodes = timeline.episodes([bool(each.suppliers_beyond_limits) for each in supplies])
    if not episodes:
        return None

    def severity(frame: int) -> tuple[bool, bool, float]:
        """A sort key: a lack or surplus is worst, and a settled excess is worse than a swing."""
        supply = supplies[frame]
        excess_kw = sum([abs(each.excess_kw) for each in supply.suppliers_beyond_limits])
        return bool(supply.lacking_kw or supply.surplus_kw), timeline.is_settled[frame], round(excess_kw, 3)

    lasting = [episode for episode in episodes if not episode.is_spike]
    worst = max((frame for episode in lasting or episodes for frame in episode.frames), key=severity)
    return SupplyViolation(
        suppliers_beyond_limits=supplies[worst].suppliers_beyond_limits,
        lacking_kw=max(each.lacking_kw for each in supplies),
        surplus_kw=max(each.surplus_kw for each in supplies),
        t_s=timeline.times_s[worst],
        lasted_s=round(sum([episode.lasted_s for episode in episodes]), 6),
        is_spike=not lasting,
    )
