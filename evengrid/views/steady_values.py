"""A run just before each change and at its end: how fast it settled, and how near to the optimum."""

from dataclasses import dataclass

import numpy as np

from evengrid.runs.run import Run
from evengrid.runs.timeline import Interval
from evengrid.solving.optimum import SiteSolution, optimum_at
from evengrid.views.against_optimum import Shortfall, refutes, shortfalls_of
from evengrid.views.series import TimeSeries
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.points import SitePoint, point_of, site_point_of

SETTLED_WITHIN = 0.01
SETTLED_FLOOR = 0.001
"""A loading has settled within `SETTLED_WITHIN` of an interval's last one, or within this much."""
SETTLED_FOR = 0.2
SETTLED_FOR_S = 0.5
"""A loading must stay settled for the last `SETTLED_FOR` of its interval, and for at least this time."""
MOST_BUS_SOLVES = 4000
"""The budget of AC solves for one run, as buses times solves: a second or two."""
BUSES_PER_SOLVE = 50
"""What a solve costs on the smallest site, as a number of buses."""


@dataclass(frozen=True)
class SteadyValue:
    """The grid just before a change, or at the end. While a bus is dark there is no loading to compare."""

    from_s: float
    """When the previous change was over."""
    t_s: float
    loading: float | None
    optimum_loading: float | None
    """The optimum's worst loading. None, like `gap`, where the optimum was not solved."""
    gap: float | None
    frequency_offset_hz: float | None
    redispatch_kw: float | None
    settling_s: float | None
    """The time from `from_s` until the loading settled. None if the loading was still moving."""
    dark: list[str]
    max_loading: float | None
    """The highest loading of any line. `loading` counts the controllable lines alone."""


@dataclass(frozen=True)
class SiteSteadyValue(SteadyValue):
    """A site's steady value. `gap` weighs loading alone, so `shortfalls` tells how well control did."""

    cost_per_h: float | None
    """The cost of the devices' moves from their wishes. None while a bus is dark."""
    optimum_cost_per_h: float | None
    """The optimum's cost. None, like its loading, if it was not solved or leaves a bus dark."""
    optimum_max_loading: float | None
    optimum_violations: list[str] | None
    """What stays wrong even at the optimum, in words. None if the optimum was not solved."""
    shortfalls: list[Shortfall] | None
    """Every respect in which the site is worse than the optimum. None if that was not solved."""


def steady_values(run: Run, series: TimeSeries, *, solves: bool) -> list[SteadyValue]:
    """A steady value for each interval. Without `solves`, all that needs an optimum is None."""
    optima = _optima(run) if solves else {}
    return [_steady_value(run, series, each, optima.get(each.last_frame)) for each in run.timeline.intervals]


def longest_settling_s(steady: list[SteadyValue]) -> float | None:
    """The longest settling time, or None if an interval that was long enough to settle did not."""
    longest_s = max((each.settling_s for each in steady if each.settling_s is not None), default=None)
    unsettled = [each for each in steady if each.settling_s is None]
    if longest_s is None or any(each.dark for each in unsettled):
        return None
    # Twice the least time, which leaves room for the frame that is missing at either end.
    long_enough_s = longest_s + 2 * SETTLED_FOR_S
    return None if any(each.t_s - each.from_s > long_enough_s for each in unsettled) else longest_s


def _optima(run: Run) -> dict[int, Solution | SiteSolution]:
    """The optimum at the end of each interval, by frame. AC optima are solved within a budget."""
    frames = [interval.last_frame for interval in run.timeline.intervals]
    most = len(frames)
    if run.network.has_voltages:
        most = min(max(MOST_BUS_SOLVES // (len(run.network.buses) + BUSES_PER_SOLVE), 1), most)
    optima = {}
    for count in range(most):
        frame = frames[-1 - count * len(frames) // most]
        state = run.frames[frame].plant
        best = optimum_at(run.network, state)
        if isinstance(best, Solution) or (
            best.converged and not refutes(site_point_of(run.network, state), best)
        ):
            optima[frame] = best
    return optima


def _steady_value(
    run: Run, series: TimeSeries, interval: Interval, best: Solution | SiteSolution | None
) -> SteadyValue:
    found = run.assessments[interval.last_frame]
    point = point_of(run.network, found.state)
    live = None if found.dark else point
    value = SteadyValue(
        from_s=interval.from_s,
        t_s=interval.to_s,
        loading=live.worst_loading if live else None,
        optimum_loading=best.worst_loading if best else None,
        gap=best.gap_of(live.worst_loading) if best and live else None,
        frequency_offset_hz=live.frequency_offset_hz if live else None,
        redispatch_kw=live.redispatch_kw if live else None,
        settling_s=_settling_s(series, interval) if live else None,
        dark=found.dark_buses,
        max_loading=live.max_loading if live else None,
    )
    if not isinstance(point, SitePoint):
        return value
    assert not isinstance(best, Solution)
    return SiteSteadyValue(
        **vars(value),
        cost_per_h=point.cost_per_h if live else None,
        optimum_cost_per_h=best.cost_per_h if best and not best.dark else None,
        optimum_max_loading=best.max_loading if best and not best.dark else None,
        optimum_violations=best.violations if best else None,
        shortfalls=shortfalls_of(point, best) if best else None,
    )


def _settling_s(series: TimeSeries, interval: Interval) -> float | None:
    times_s = series.t_s[interval.frames]
    loading = series.worst_loading[interval.frames]
    band = max(SETTLED_WITHIN * loading[-1], SETTLED_FLOOR)
    outside = np.flatnonzero((np.abs(loading - loading[-1]) > band) | series.dark[interval.frames])
    since_s = times_s[outside[-1] + 1] if len(outside) else times_s[0]
    if times_s[-1] - since_s < max(SETTLED_FOR * (times_s[-1] - times_s[0]), SETTLED_FOR_S):
        return None
    return round(float(since_s - interval.from_s), 6) if len(outside) else 0.0
