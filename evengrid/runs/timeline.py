"""A run's frames in time: the intervals between changes, the settled frames, and episodes."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise
from typing import NamedTuple

from evengrid_broker.protocol.telemetry import Notice
from evengrid_grid.schema.scenario import Scenario

SPIKE_S = 0.5
"""An episode that passes sooner than this is a spike."""
# Frames carry their time to a microsecond, and one at the instant of a change already shows it.
_SAME_TIME_S = 1e-6


class Interval(NamedTuple):
    """A time in which nothing was done to the grid."""

    from_s: float
    to_s: float
    frames: slice

    @property
    def last_frame(self) -> int:
        return int(self.frames.stop) - 1


@dataclass(frozen=True, kw_only=True)
class Episode:
    """Consecutive frames in which a condition held."""

    frames: range
    lasted_s: float
    is_spike: bool


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """The times of a run's frames, and the quiet intervals that they fall into."""

    times_s: Sequence[float]
    intervals: Sequence[Interval]
    pace: float
    """The seconds of the scenario's clock in one second of the run."""

    @cached_property
    def is_settled(self) -> list[bool]:
        """Whether each frame is the last of an interval or lies in a ramp. The others may be transients."""
        settled = [True] * len(self.times_s)
        for interval in self.intervals:
            for frame in range(interval.frames.start, interval.last_frame):
                settled[frame] = False
        return settled

    @cached_property
    def steps_s(self) -> list[float]:
        """The time from each frame to the next, and 0 for the last."""
        return [*(later_s - t_s for t_s, later_s in pairwise(self.times_s)), 0.0]

    def episodes(self, holds: Sequence[bool], *, longest_s: float = math.inf) -> list[Episode]:
        """The episodes of a condition given by frame. Coarse frames make none longer than `longest_s`."""
        episodes = []
        for held, group in groupby(range(len(holds)), key=holds.__getitem__):
            if held:
                members = list(group)
                frames = range(members[0], members[-1] + 1)
                lasted_s = min(round(sum([self.steps_s[each] for each in frames]), 6), longest_s)
                is_spike = self.is_spike(frames, lasted_s)
                episodes.append(Episode(frames=frames, lasted_s=lasted_s, is_spike=is_spike))
        return episodes

    def is_spike(self, frames: range, lasted_s: float) -> bool:
        """Whether an episode was brief: by the scenario's clock if it had settled, else by the run's."""
        if len(self.times_s) - 1 in frames:  # nobody saw it end
            return False
        is_of_the_profile = any(self.is_settled[each] for each in frames)
        return lasted_s * (self.pace if is_of_the_profile else 1.0) < SPIKE_S


def quiet_intervals(
    times_s: Sequence[float], *, notices: Sequence[Notice], scenario: Scenario
) -> list[Interval]:
    """Cut a run at its changes. The last interval ends with the run, and is an instant if a ramp does too."""
    intervals = []
    from_s = 0.0
    end_s = times_s[-1]

    def first_frame(t_s: float) -> int:
        return bisect_left(times_s, t_s - _SAME_TIME_S)

    for start_s, stop_s in sorted(_changes_s(notices, scenario)):
        if start_s > end_s + _SAME_TIME_S:
            break
        if first_frame(from_s) < first_frame(start_s):
            intervals.append(Interval(from_s, start_s, slice(first_frame(from_s), first_frame(start_s))))
        from_s = min(max(from_s, stop_s), end_s)
    return [*intervals, Interval(from_s, end_s, slice(first_frame(from_s), len(times_s)))]


def _changes_s(notices: Sequence[Notice], scenario: Scenario) -> list[tuple[float, float]]:
    """When each step, ramp and command starts and stops."""
    spans_s = [(each.t_s, each.t_s) for each in notices if each.kind in ("scenario", "command")]
    spans_s += [(event.at_s, event.at_s + event.ramp_s) for event in scenario.events]
    for profile in scenario.profiles:
        points = list(zip(profile.times_s, profile.values_kw, strict=True))
        spans_s.append((points[0][0], points[0][0]))
        spans_s += [
            (earlier_s if profile.between == "linear" else later_s, later_s)
            for (earlier_s, earlier_kw), (later_s, later_kw) in pairwise(points)
            if later_kw != earlier_kw
        ]
    return spans_s
