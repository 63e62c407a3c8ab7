"""Which limits a run broke. The plant's totals see between frames; frames outlive a recorder that died."""

from typing import Literal, get_args

import numpy as np

from evengrid.reports.series import Flags, SiteSeries, TimeSeries, Values
from evengrid.runs.run import Run
from evengrid.runs.strains import frequency_stays_out
from evengrid.solving.points import SitePoint
from evengrid_grid.model.site.limits import VOLTAGE_ROUNDING_PU, is_alarming, is_beyond
from evengrid_grid.model.site.site import Site
from evengrid_grid.model.steady_state import OVERLOAD

Verdict = Literal[
    "lost synchronism", "voltage collapse", "dark buses", "overloaded", "voltage out", "mains over limit",
    "supply short", "supply too high", "frequency out", "no overload",
]  # fmt: skip
"""The gravest first."""
HEALTHY: Verdict = "no overload"
DARK_VERDICTS: tuple[Verdict, ...] = ("lost synchronism", "voltage collapse", "dark buses")


def verdict_text(verdict: Verdict) -> str:
    return verdict if verdict == HEALTHY else verdict.upper()


def violations_of(run: Run, series: TimeSeries) -> list[Verdict]:
    """All that applied at any time, the gravest first."""
    facts = run.facts
    peak = max(facts.peak_loading, facts.peak_uncontrollable_loading, np.nan_to_num(series.max_loading).max())
    applies: dict[Verdict, object] = {
        "lost synchronism": facts.lost_synchronism,
        # A dark spell may be shorter than the time between two frames, but it always ends in a recovery.
        "dark buses": series.dark.any() or any(notice.kind == "recovery" for notice in run.notices),
        "overloaded": peak > OVERLOAD,
        "supply short": run.supply_strain and run.supply_strain.lacking_kw,
        "supply too high": run.supply_strain and run.supply_strain.surplus_kw,
        "frequency out": is_alarming(run.furthest_offset_hz, nominal_hz=run.grid.frequency_hz)
        and (facts.ac or frequency_stays_out(run.grid, run.timeline)),
    }
    if isinstance(site := run.grid, Site):
        totals = facts.ac
        assert totals and isinstance(series, SiteSeries)
        applies |= {
            "voltage collapse": totals.voltage_collapse,
            "dark buses": applies["dark buses"] or totals.dark_s,
            "voltage out": totals.furthest_out or out_of_band(site, series).any(),
            "mains over limit": totals.beyond_limits_s or mains_excess_kw(site, series).any(),
        }
    return _gravest_first(applies)


def violations_at(point: SitePoint) -> list[Verdict]:
    return _gravest_first(
        {
            "dark buses": point.dark,
            "overloaded": point.max_loading > OVERLOAD,
            "voltage out": point.out_of_band,
            "mains over limit": point.beyond_limits,
            "frequency out": point.is_frequency_alarming,
        }
    )


def _gravest_first(applies: dict[Verdict, object]) -> list[Verdict]:
    return [verdict for verdict in get_args(Verdict) if applies.get(verdict)]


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
