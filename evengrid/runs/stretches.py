"""A run cut into the stretches of time in which nothing was done to the grid."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from evengrid_broker.protocol.telemetry import Notice
from evengrid_grid.schema.scenario import Scenario

# Frames carry their time to a microsecond, and one at the instant of a change already shows it.
_SAME_TIME_S = 1e-6


class Stretch(NamedTuple):
    from_s: float
    to_s: float
    frames: slice

    @property
    def last_frame(self) -> int:
        return int(self.frames.stop) - 1


def quiet_stretches(
    times_s: Sequence[float], *, notices: Sequence[Notice], scenario: Scenario
) -> list[Stretch]:
    """Each ends just before a change. The last ends with the run, and is an instant if a ramp does too."""
    stretches = []
    from_s = 0.0
    end_s = times_s[-1]

    def first_frame(t_s: float) -> int:
        return bisect_left(times_s, t_s - _SAME_TIME_S)

    for start_s, stop_s in sorted(_changes_s(notices, scenario)):
        if start_s > end_s + _SAME_TIME_S:
            break
        if first_frame(from_s) < first_frame(start_s):
            stretches.append(Stretch(from_s, start_s, slice(first_frame(from_s), first_frame(start_s))))
        from_s = min(max(from_s, stop_s), end_s)
    return [*stretches, Stretch(from_s, end_s, slice(first_frame(from_s), len(times_s)))]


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
