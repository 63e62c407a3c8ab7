"""What a site adds to a score: its voltages, its other limits, and what the control cost in energy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from evengrid.runs.run import Run
from evengrid.solving.site_solution import SiteSolution
from evengrid.views.scoring import Score, score_run
from evengrid.views.series import Flags, SiteSeries, Values
from evengrid.views.site_steady import SiteSteadyValue, site_steady_value
from evengrid.views.standing import Shortfall
from evengrid.views.verdicts import mains_excess_kw, out_of_band, violations_at, voltage_margins_pu
from evengrid_grid.devices.parts import Battery
from evengrid_grid.limits import HEALTHY, Verdict
from evengrid_grid.points import site_point
from evengrid_grid.schema.site import Site
from evengrid_grid.state import BusVoltage


@dataclass(frozen=True)
class VoltageExtreme:
    bus: str
    voltage_pu: float
    t_s: float


@dataclass(frozen=True)
class SiteScore(Score):
    """Times are in the run's seconds. Energy counts the site's own clock."""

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
    """Of what the PV could have given. None if that was nothing."""
    losses_kwh: float
    deferred_kwh: float
    """What dimmed loads have still to catch up on at the end."""
    stored_kwh: float
    """What the batteries hold at the end, less what they held at the start."""
    final_verdict: Verdict
    """Of the last frame alone."""
    final_violations: list[str]
    """All that is wrong then, in words."""
    final_max_loading: float | None
    final_cost_per_h: float | None
    final_optimum_cost_per_h: float | None
    final_shortfalls: list[Shortfall] | None
    """All in which the end is worse than its optimum. None if that was not solved."""


def score_site_run(run: Run, series: SiteSeries, optima: Mapping[int, SiteSolution]) -> SiteScore:
    """`optima` are by frame. What needs one that is missing is None."""
    site = run.grid
    totals = run.facts.ac
    assert isinstance(site, Site) and totals
    steps_s = np.diff(series.t_s)

    def over_time(by_frame: Values | Flags) -> float:
        return float(np.nansum(steps_s * by_frame[:-1]))

    def total(counted: float, by_frame: Values | Flags) -> float:
        """The totals of an interrupted recording may end before its frames do."""
        return counted if run.facts.complete else max(counted, over_time(by_frame))

    hours = run.clock.hours(1.0)
    is_pv = [device.kind == "pv" for device in site.devices]
    harvest_kwh = over_time(np.nansum(series.device_p_kw[:, is_pv], axis=1) * hours)
    curtailed_kwh = max(total(totals.curtailed_kwh, series.curtailed_kw * hours), 0.0)
    outside = out_of_band(site, series)
    furthest_out = _least(voltage_margins_pu(site, series), series) if outside.any() else None
    lowest = [_voltage(totals.lowest), _least(series.voltages_pu, series)]
    highest = [_voltage(totals.highest), _least(-series.voltages_pu, series)]
    end = site_point(site, run.frames[-1].plant)
    common = score_run(run, series, optima)
    frames = [stretch.last_frame for stretch in run.timeline.stretches]
    steady = [
        site_steady_value(value, site_point(site, run.frames[frame].plant), optima.get(frame))
        for value, frame in zip(common.steady, frames, strict=True)
    ]
    return SiteScore(
        **vars(common) | {"steady": steady},
        lowest_voltage=min(filter(None, lowest), key=_rounded_pu, default=None),
        highest_voltage=max(filter(None, highest), key=_rounded_pu, default=None),
        furthest_out=_voltage(totals.furthest_out) or furthest_out,
        voltage_violated_s=total(totals.voltage_violated_s, outside),
        beyond_limits_s=total(totals.beyond_limits_s, mains_excess_kw(site, series) > 0),
        dark_s=total(totals.dark_s, series.dark),
        curtailed_kwh=curtailed_kwh,
        curtailed_share=curtailed_kwh / sun_kwh if (sun_kwh := curtailed_kwh + harvest_kwh) > 0 else None,
        losses_kwh=total(totals.losses_kwh, series.losses_kw * hours),
        deferred_kwh=float(np.nansum(series.device_deferred_kwh[-1])),
        stored_kwh=_stored_kwh(site, series),
        final_verdict=next(iter(violations_at(end)), HEALTHY),
        final_violations=end.violations,
        final_max_loading=None if end.dark else end.max_loading,
        final_cost_per_h=steady[-1].cost_per_h,
        final_optimum_cost_per_h=steady[-1].optimum_cost_per_h,
        final_shortfalls=steady[-1].shortfalls,
    )


def _voltage(seen: BusVoltage | None) -> VoltageExtreme | None:
    return VoltageExtreme(bus=seen.bus, voltage_pu=seen.voltage_pu, t_s=seen.t_s) if seen else None


def _rounded_pu(voltage: VoltageExtreme) -> float:
    """So that the plant's own record wins a tie with a frame."""
    return round(voltage.voltage_pu, 6)


def _least(ranks: Values, series: SiteSeries) -> VoltageExtreme | None:
    """The voltage of the frame and bus with the lowest rank."""
    if np.isnan(ranks).all():
        return None
    frame, bus = np.unravel_index(np.nanargmin(ranks), ranks.shape)
    return VoltageExtreme(
        bus=series.buses[bus], voltage_pu=float(series.voltages_pu[frame, bus]), t_s=float(series.t_s[frame])
    )


def _stored_kwh(site: Site, series: SiteSeries) -> float:
    gains = zip(site.devices, (series.device_soc[-1] - series.device_soc[0]).tolist(), strict=True)
    return sum([device.capacity_kwh * gain for device, gain in gains if isinstance(device, Battery)], 0.0)
