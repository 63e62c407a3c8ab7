"""The one clock that a scenario's profiles give it."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from evengrid_grid.notes import Caveat
from evengrid_grid.schema.clock_time import clock_time_text, is_dated, later, read_clock_time, seconds_between
from evengrid_grid.schema.scenario import Profile


class FileProfiles(NamedTuple):
    """One file's profiles, when they start, and how fast they are played."""

    place: str
    start: str | None
    """The clock time of the first row, or None if the rows are only counted."""
    speed_up: float
    profiles: list[Profile]
    multiplied: int
    """How many of the first profiles are made from a multiplier, and give way to any other of their load."""

    @property
    def lasts_s(self) -> float:
        """The time to the last row, on the scenario's clock."""
        return max((each.times_s[-1] for each in self.profiles), default=0.0) * self.speed_up


def scenario_clock(clocks: Sequence[FileProfiles], notes: list[str], *, aligning: bool) -> dict[str, Any]:
    """The scenario's `speed_up` and `start`. `aligning` moves the profiles of files that begin later."""
    if len({each.speed_up for each in clocks}) != 1:
        if any(each.start for each in clocks):
            notes.append(
                "the profiles differ in speed_up, so results show the run's seconds, not clock times"
            )
        return {}
    keys: dict[str, Any] = {"speed_up": clocks[0].speed_up}
    timed = [each for each in clocks if each.start]
    if aligning and timed and (start := _aligned(timed, notes)):
        keys["start"] = start
    elif timed:
        first = timed[0]
        keys["start"] = first.start
        notes += [
            Caveat(
                f"{each.place} begins at {each.start} and {first.place} at {first.start}, but each is played "
                f"from its first row; clock times are those of {first.place}"
            )
            for each in timed
            if each.start != first.start
        ]
    return keys


def _aligned(clocks: Sequence[FileProfiles], notes: list[str]) -> str | None:
    """Delay the files that begin later, and return the earliest start. None if they share no time."""
    starts = [read_clock_time(each.start or "") for each in clocks]
    if len(set(map(is_dated, starts))) > 1:
        return None
    origin = max(starts, key=lambda each: (isinstance(each.tzinfo, ZoneInfo), each.tzinfo is not None))
    begins_s = [seconds_between(origin, each) for each in starts]
    if max(begins_s) > min(begin_s + each.lasts_s for begin_s, each in zip(begins_s, clocks, strict=True)):
        return None
    for clock, start, begin_s in zip(clocks, starts, begins_s, strict=True):
        if origin.tzinfo and not start.tzinfo:
            notes.append(f"{clock.place} has no time_zone, so it is taken to begin in {origin.tzinfo}")
        if delay_s := (begin_s - min(begins_s)) / clock.speed_up:
            late = f"{clock.place} begins at {clock.start}, after another profile"
            notes.append(Caveat(f"{late}; its first row holds until then"))
            clock.profiles[:] = _delayed(clock.profiles, delay_s)
    return clock_time_text(later(origin, min(begins_s)), dated=is_dated(origin))


def _delayed(profiles: list[Profile], delay_s: float) -> list[Profile]:
    shared = {id(each.times_s): each.times_s for each in profiles}
    moved = {key: (0.0, *(each + delay_s for each in times_s)) for key, times_s in shared.items()}
    return [
        each.model_copy(
            update={"times_s": moved[id(each.times_s)], "values_kw": each.values_kw[:1] + each.values_kw}
        )
        for each in profiles
    ]
