"""How well a controller did in one run. docs/compare.md defines each measure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evengrid.runs.curtailment import RunCurtailment
from evengrid.runs.run import Run, RunFacts
from evengrid.runs.strains import Overload, SupplyStrain
from evengrid.runs.stretches import Stretch
from evengrid.solving.optimum import optimum_at
from evengrid.solving.site_solution import SiteSolution
from evengrid.views.series import TimeSeries
from evengrid.views.verdicts import violations_of
from evengrid_grid.arrays import first_worst
from evengrid_grid.limits import HEALTHY, Verdict
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.points import operating_point

SETTLED_WITHIN = 0.01
SETTLED_FLOOR = 0.001
"""The band around a stretch's last loading: a share of it, and no less than the floor."""
SETTLED_FOR = 0.2
SETTLED_FOR_S = 0.5
"""The share of a stretch that must be spent in the band at its end, and the least time."""


@dataclass(frozen=True)
class SteadyValue:
    """The grid just before a change, or at the end. While a bus is dark there is no loading to compare."""

    from_s: float
    """When the change before this one was over."""
    t_s: float
    loading: float | None
    optimum_loading: float | None
    """None, like the gap, where it was not solved."""
    gap: float | None
    frequency_offset_hz: float | None
    redispatch_kw: float | None
    settling_s: float | None
    """Counted from `from_s`. None if the loading was still moving."""
    dark: list[str]
    max_loading: float | None
    """Over every line, where `loading` is over the controllable ones."""


@dataclass(frozen=True)
class Score:
    verdict: Verdict
    """The worst that happened at any time, on any line. Read it first: a dark grid has low loadings."""
    peak_loading: float
    overloaded_s: float
    settling_s: float | None
    gap: float | None
    frequency_offset_hz: float | None
    redispatch_kw: float | None
    messages: int
    worst_uncontrollable_loading: float
    """The highest at any time."""
    worst_uncontrollable_line: str | None
    lost_synchronism: bool
    dark: list[str]
    """The buses that were dark at any time."""
    faults: list[str]
    steady: Sequence[SteadyValue]
    max_loading: float | None
    """Over every line, at any time. None if no line ever carried anything."""
    max_line: str | None
    max_at_s: float | None
    violations: list[Verdict]
    """Every verdict that applied at some time, the gravest first. Empty for a healthy run."""
    any_line_overloaded_s: float
    """Where `overloaded_s` counts the controllable lines alone."""
    longest_overload: Overload | None
    supply_strain: SupplyStrain | None
    furthest_offset_hz: float
    needless_curtailment: RunCurtailment | None


class _Peak(NamedTuple):
    loading: float
    line: str | None


def score_run(
    run: Run, series: TimeSeries, optima: Mapping[int, Solution | SiteSolution] | None = None
) -> Score:
    """`optima` are by frame. Without them, the last frame of every stretch is solved."""
    facts = run.facts
    stretches = run.timeline.stretches
    if optima is None:
        frames = [stretch.last_frame for stretch in stretches]
        optima = {frame: optimum_at(run.grid, run.frames[frame].plant) for frame in frames}
    steady = [_steady_value(run, series, each, optima.get(each.last_frame)) for each in stretches]
    always_lit = map(all, zip(*(frame.plant.energised for frame in run.frames), strict=True))
    dark = [bus.id for bus, lit in zip(run.grid.buses, always_lit, strict=True) if not lit]
    peak = max(facts.peak_loading, float(np.nan_to_num(series.worst_loading).max()))
    uncontrollable = _uncontrollable_peak(series, facts)
    highest = run.highest
    violations = violations_of(run, series)
    return Score(
        verdict=next(iter(violations), HEALTHY),
        peak_loading=peak,
        overloaded_s=facts.overloaded_s,
        settling_s=None if facts.lost_synchronism else _longest_settling_s(steady),
        gap=steady[-1].gap,
        frequency_offset_hz=steady[-1].frequency_offset_hz,
        redispatch_kw=steady[-1].redispatch_kw,
        messages=facts.messages,
        worst_uncontrollable_loading=uncontrollable.loading,
        worst_uncontrollable_line=uncontrollable.line,
        lost_synchronism=facts.lost_synchronism,
        dark=dark,
        faults=[f"{notice.t_s:.2f} s: {notice.text}" for notice in run.notices if notice.kind == "fault"],
        steady=steady,
        max_loading=highest.loading if highest else None,
        max_line=highest.line if highest else None,
        max_at_s=highest.t_s if highest else None,
        violations=violations,
        any_line_overloaded_s=run.any_line_overloaded_s,
        longest_overload=run.longest_overload,
        supply_strain=run.supply_strain,
        furthest_offset_hz=run.furthest_offset_hz,
        needless_curtailment=run.needless_curtailment,
    )


def _steady_value(
    run: Run, series: TimeSeries, stretch: Stretch, best: Solution | SiteSolution | None
) -> SteadyValue:
    grid = run.grid
    plant = run.frames[stretch.last_frame].plant
    optimum_loading = best.worst_loading if best else None
    dark = [bus.id for bus, lit in zip(grid.buses, plant.energised, strict=True) if not lit]
    if dark:
        return SteadyValue(
            from_s=stretch.from_s,
            t_s=stretch.to_s,
            loading=None,
            optimum_loading=optimum_loading,
            gap=None,
            frequency_offset_hz=None,
            redispatch_kw=None,
            settling_s=None,
            dark=dark,
            max_loading=None,
        )
    point = operating_point(grid, plant)
    return SteadyValue(
        from_s=stretch.from_s,
        t_s=stretch.to_s,
        loading=point.worst_loading,
        optimum_loading=optimum_loading,
        gap=best.gap_of(point.worst_loading) if best else None,
        frequency_offset_hz=point.frequency_offset_hz,
        redispatch_kw=point.redispatch_kw,
        settling_s=_settling_s(series, stretch),
        dark=[],
        max_loading=point.max_loading,
    )


def _settling_s(series: TimeSeries, stretch: Stretch) -> float | None:
    times_s = series.t_s[stretch.frames]
    loading = series.worst_loading[stretch.frames]
    band = max(SETTLED_WITHIN * loading[-1], SETTLED_FLOOR)
    outside = np.flatnonzero((np.abs(loading - loading[-1]) > band) | series.dark[stretch.frames])
    since_s = times_s[outside[-1] + 1] if len(outside) else times_s[0]
    if times_s[-1] - since_s < max(SETTLED_FOR * (times_s[-1] - times_s[0]), SETTLED_FOR_S):
        return None
    return round(float(since_s - stretch.from_s), 6) if len(outside) else 0.0


def _longest_settling_s(steady: list[SteadyValue]) -> float | None:
    """A stretch that was cut short says nothing, unless it well outlasted the slowest that did settle."""
    longest_s = max((each.settling_s for each in steady if each.settling_s is not None), default=None)
    unsettled = [each for each in steady if each.settling_s is None]
    if longest_s is None or any(each.dark for each in unsettled):
        return None
    # Twice the least time, which leaves room for the frame that is missing at either end.
    long_enough_s = longest_s + 2 * SETTLED_FOR_S
    return None if any(each.t_s - each.from_s > long_enough_s for each in unsettled) else longest_s


def _uncontrollable_peak(series: TimeSeries, facts: RunFacts) -> _Peak:
    seen = _Peak(loading=0.0, line=None)
    among = ~series.controllable & ~np.isnan(series.loadings)
    if among.any():
        peaks = series.loadings.max(axis=0, where=among, initial=-1.0)
        seen = _Peak(loading=float(peaks.max()), line=series.lines[first_worst(peaks)])
    if facts.peak_uncontrollable_loading > seen.loading + 1e-6:  # it came and went between two frames
        return _Peak(loading=facts.peak_uncontrollable_loading, line=facts.peak_uncontrollable_line)
    return seen
