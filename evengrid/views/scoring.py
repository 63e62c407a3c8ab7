"""How well a controller did in one run. docs/results.md defines each figure."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np

from evengrid.runs.curtailment import RunCurtailment
from evengrid.runs.run import Run, RunFacts
from evengrid.runs.violations import Overload, SupplyViolation
from evengrid.views.against_optimum import Shortfall
from evengrid.views.series import SiteSeries, TimeSeries, time_series
from evengrid.views.steady_values import SiteSteadyValue, SteadyValue, longest_settling_s, steady_values
from evengrid_grid.arrays import first_worst
from evengrid_grid.limits import HEALTHY, SAME_LOADING, Verdict
from evengrid_grid.phases import Conductor, PhaseName
from evengrid_grid.state import AcTotals, BusVoltage


@dataclass(frozen=True)
class Score:
    """One controller's run in figures: its verdict, its peaks, and how it ended."""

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
    """The highest loading, at any time, of a line that no supplier can influence."""
    worst_uncontrollable_line: str | None
    lost_synchronism: bool
    dark: list[str]
    """The buses that were dark at any time."""
    faults: list[str]
    steady: Sequence[SteadyValue]
    max_loading: float | None
    """The highest loading of any line at any time. None if no line ever carried anything."""
    max_line: str | None
    max_at_s: float | None
    violations: list[Verdict]
    """Every verdict that applied at some time, the gravest first. Empty for a healthy run."""
    any_line_overloaded_s: float
    """The time for which any line was overloaded. `overloaded_s` counts controllable lines alone."""
    longest_overload: Overload | None
    supply_strain: SupplyViolation | None
    furthest_offset_hz: float
    needless_curtailment: RunCurtailment | None


@dataclass(frozen=True)
class VoltageExtreme:
    bus: str
    voltage_pu: float
    t_s: float
    phase: PhaseName | None = None


@dataclass(frozen=True)
class SiteScore(Score):
    """A score with voltages. Times are in the run's seconds, and energy counts the site's clock."""

    steady: Sequence[SiteSteadyValue]
    lowest_voltage: VoltageExtreme | None
    highest_voltage: VoltageExtreme | None
    furthest_out: VoltageExtreme | None
    """The voltage that was furthest outside its band, if any was."""
    voltage_violated_s: float
    beyond_limits_s: float
    dark_s: float
    curtailed_kwh: float
    curtailed_share: float | None
    """The curtailed share of what the PV could have given. None if that was nothing."""
    losses_kwh: float
    deferred_kwh: float
    """What dimmed loads have still to catch up on at the end."""
    stored_kwh: float
    """What the batteries hold at the end, less what they held at the start."""
    final_verdict: Verdict
    """The gravest verdict on the last frame."""
    final_violations: list[str]
    """All that is wrong in the last frame, in words."""
    final_max_loading: float | None
    final_cost_per_h: float | None
    final_optimum_cost_per_h: float | None
    final_shortfalls: list[Shortfall] | None
    """Every respect in which the end is worse than its optimum. None if that was not solved."""
    max_conductor: Conductor | None = field(default=None, kw_only=True)
    """The conductor of `max_line` that had `max_loading`. None if its phases were alike."""


class _UncontrollablePeak(NamedTuple):
    loading: float
    line: str | None


def score_run(run: Run, *, solves: bool = True) -> Score:
    """Score a run; a site gets a `SiteScore`. Without `solves`, all that needs an optimum is None."""
    facts = run.facts
    series = time_series(run)
    steady = steady_values(run, series, solves=solves)
    ever_dark = sorted({bus for frame in run.assessments for bus in frame.dark})
    uncontrollable = _uncontrollable_peak(series, facts)
    highest = run.highest
    score = Score(
        verdict=next(iter(run.violations), HEALTHY),
        peak_loading=max(facts.peak_loading, float(np.nan_to_num(series.worst_loading).max())),
        overloaded_s=facts.overloaded_s,
        settling_s=None if facts.lost_synchronism else longest_settling_s(steady),
        gap=steady[-1].gap,
        frequency_offset_hz=steady[-1].frequency_offset_hz,
        redispatch_kw=steady[-1].redispatch_kw,
        messages=facts.messages,
        worst_uncontrollable_loading=uncontrollable.loading,
        worst_uncontrollable_line=uncontrollable.line,
        lost_synchronism=facts.lost_synchronism,
        dark=[run.network.bus_ids[bus] for bus in ever_dark],
        faults=[f"{notice.t_s:.2f} s: {notice.text}" for notice in run.notices if notice.kind == "fault"],
        steady=steady,
        max_loading=highest.loading if highest else None,
        max_line=highest.line if highest else None,
        max_at_s=highest.t_s if highest else None,
        violations=list(run.violations),
        any_line_overloaded_s=run.any_line_overloaded_s,
        longest_overload=run.longest_overload,
        supply_strain=run.supply_strain,
        furthest_offset_hz=run.furthest_offset_hz,
        needless_curtailment=run.needless_curtailment,
    )
    return _with_ac_totals(score, run, cast(SiteSeries, series), facts.ac) if facts.ac else score


def _with_ac_totals(score: Score, run: Run, series: SiteSeries, counted: AcTotals) -> SiteScore:
    seen = run.frame_totals.ac_totals()

    def total(field: str) -> float:
        # The totals of an interrupted recording may end before its frames do.
        sources = [counted] if run.facts.complete else [counted, seen]
        return float(max(getattr(each, field) for each in sources))

    def rounded_pu(voltage: BusVoltage) -> float:
        return round(voltage.voltage_pu, 6)  # so that the plant's own record wins a tie with a frame

    devices = run.network.devices
    pv_kw = np.nansum(series.device_p_kw[:, [device.role == "pv" for device in devices]], axis=1)
    curtailed_kwh = max(total("curtailed_kwh"), 0.0)
    sun_kwh = curtailed_kwh + float(np.sum(np.diff(series.t_s) * (pv_kw * run.clock.hours(1.0))[:-1]))
    capacities_kwh = [getattr(device, "capacity_kwh", 0.0) for device in devices]
    gains_kwh = np.nan_to_num(series.device_soc[-1] - series.device_soc[0]) * capacities_kwh
    last = run.assessments[-1]
    end = cast(SiteSteadyValue, score.steady[-1])
    return SiteScore(
        **vars(score),
        lowest_voltage=_extreme(
            min(filter(None, [counted.lowest, seen.lowest]), key=rounded_pu, default=None)
        ),
        highest_voltage=_extreme(
            max(filter(None, [counted.highest, seen.highest]), key=rounded_pu, default=None)
        ),
        furthest_out=_extreme(counted.furthest_out or seen.furthest_out),
        voltage_violated_s=total("voltage_violated_s"),
        beyond_limits_s=total("beyond_limits_s"),
        dark_s=total("dark_s"),
        curtailed_kwh=curtailed_kwh,
        curtailed_share=curtailed_kwh / sun_kwh if sun_kwh > 0 else None,
        losses_kwh=total("losses_kwh"),
        deferred_kwh=float(np.nansum(series.device_deferred_kwh[-1])),
        stored_kwh=sum(gains_kwh.tolist(), 0.0),
        final_verdict=next(iter(last.verdicts), HEALTHY),
        final_violations=last.violations,
        final_max_loading=end.max_loading,
        final_cost_per_h=end.cost_per_h,
        final_optimum_cost_per_h=end.optimum_cost_per_h,
        final_shortfalls=end.shortfalls,
        max_conductor=(run.highest and run.highest.conductor) or None,
    )


def _extreme(seen: BusVoltage | None) -> VoltageExtreme | None:
    if not seen:
        return None
    return VoltageExtreme(bus=seen.bus, voltage_pu=seen.voltage_pu, t_s=seen.t_s, phase=seen.phase or None)


def _uncontrollable_peak(series: TimeSeries, facts: RunFacts) -> _UncontrollablePeak:
    seen = _UncontrollablePeak(loading=0.0, line=None)
    among = ~series.controllable & ~np.isnan(series.loadings)
    if among.any():
        peaks = series.loadings.max(axis=0, where=among, initial=-1.0)
        seen = _UncontrollablePeak(loading=float(peaks.max()), line=series.lines[first_worst(peaks)])
    if facts.peak_uncontrollable_loading > seen.loading + SAME_LOADING:  # it came and went between two frames
        return _UncontrollablePeak(
            loading=facts.peak_uncontrollable_loading, line=facts.peak_uncontrollable_line
        )
    return seen
