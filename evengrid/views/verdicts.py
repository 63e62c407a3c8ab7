"""LEGACY: this module goes away; use `Run.violations`, `Run.assessments` and `limits`."""

import numpy as np

from evengrid.runs.run import Run
from evengrid.views.series import Flags, SiteSeries, TimeSeries, Values
from evengrid_grid.limits import VOLTAGE_ROUNDING_PU, Verdict, is_beyond
from evengrid_grid.points import SitePoint
from evengrid_grid.schema.site import Site


def violations_of(run: Run, series: TimeSeries) -> list[Verdict]:
    return run.violations


def violations_at(point: SitePoint) -> list[Verdict]:
    return point.assessment.verdicts


def voltage_margins_pu(site: Site, series: SiteSeries) -> Values:
    """By frame and bus: the way to the nearer end of its band. Negative outside, and infinite in the dark."""
    bands_pu = site.bands_pu
    above_pu = series.voltages_pu - [band.low for band in bands_pu]
    below_pu = [band.high for band in bands_pu] - series.voltages_pu
    margins_pu: Values = np.nan_to_num(np.minimum(above_pu, below_pu), nan=np.inf)
    return margins_pu


def out_of_band(site: Site, series: SiteSeries) -> Flags:
    """By frame."""
    outside: Flags = voltage_margins_pu(site, series).min(axis=1) < -VOLTAGE_ROUNDING_PU
    return outside


def mains_excess_kw(site: Site, series: SiteSeries) -> Values:
    """By frame: how much more the mains connections import or export than they may."""
    mains = [device.kind == "grid" for device in site.devices]
    p_kw = series.device_p_kw[:, mains]
    min_kw = series.device_min_kw[:, mains]
    max_kw = series.device_max_kw[:, mains]
    excess_kw = np.nan_to_num(np.abs(p_kw - np.clip(p_kw, min_kw, max_kw)))
    for place in map(tuple, np.argwhere(excess_kw)):
        excess_kw[place] *= is_beyond(p_kw[place], min_kw=min_kw[place], max_kw=max_kw[place])
    total_kw: Values = excess_kw.sum(axis=1)
    return total_kw
