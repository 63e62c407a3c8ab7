"""Panels stacked over one time axis, and the marks that a site's limits leave on them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evengrid.runs.run import Run
from evengrid.views.figures.style import ALARM, LegendEntry
from evengrid.views.figures.time_axes import mark_capacity, mark_darkness, set_time_axis
from evengrid.views.series import SiteSeries
from evengrid.views.site_scoring import SiteScore
from evengrid_grid.limits import ALARMING_FREQUENCY, Verdict, is_alarming
from evengrid_grid.numeric import Span
from evengrid_grid.schema.site import Site

MOVING_HZ = 0.001
BETWEEN_FRAMES = "a peak between two frames"


class Panel(NamedTuple):
    height_in: float
    draw: Callable[[Axes], list[LegendEntry]]
    title: str | None = None
    """Of its legend."""
    shows_limits: bool = False
    """Darkness makes such a panel look healthy, so it is hatched then."""


def stacked(figure: Figure, panels: Sequence[Panel], run: Run) -> list[Axes]:
    """Empty axes, one for each panel."""
    heights_in = [panel.height_in for panel in panels]
    column = list(figure.subplots(len(panels), sharex=True, height_ratios=heights_in, squeeze=False)[:, 0])
    set_time_axis(column[-1], run)
    figure.align_ylabels(column)
    return column


def mark_rating(axes: Axes) -> None:
    """Call it after the curves, which it keeps clear of the word "overload"."""
    axes.set(ylabel="current / rating", ylim=(-0.02, 1.12 * max(axes.dataLim.y1, 1.0)))
    mark_capacity(axes)


def mark_band(axes: Axes, band: Span) -> None:
    """Call it after the curves, whose range it extends to show both ends."""
    low, high = axes.get_ylim() if np.isfinite(axes.dataLim.y0) else band
    spare = 0.1 * (band.high - band.low)
    low = min(low, band.low - spare)
    high = max(high, band.high + spare)
    for limit, edge in ((band.low, low), (band.high, high)):
        axes.axhspan(limit, edge, color=ALARM, alpha=0.07, linewidth=0)
        axes.axhline(limit, color=ALARM, linewidth=0.8)
    axes.set_ylim(low, high)


def mark_missed(axes: Axes, t_s: float, value: float, colour: str) -> list[LegendEntry]:
    """For an extreme that the plant recorded and the curve does not reach."""
    (dot,) = axes.plot([t_s], [value], "o", markersize=4, mfc="white", mec=colour, zorder=3, clip_on=False)
    return [(dot, BETWEEN_FRAMES)]


def mark_missed_loading(axes: Axes, series: SiteSeries, score: SiteScore, colour: str) -> list[LegendEntry]:
    if score.max_loading and score.max_loading > np.nan_to_num(series.max_loading).max() + 1e-3:
        return mark_missed(axes, score.max_at_s or 0.0, score.max_loading, colour)
    return []


def mark_outages(axes: Axes, run: Run, series: SiteSeries) -> list[LegendEntry]:
    """A dark spell may fall between two frames, but the fault that begins it has a time."""
    entries: list[LegendEntry] = []
    if shade := mark_darkness(axes, series, ALARM):
        entries.append((shade, "buses are dark"))
    if faults_s := sorted({notice.t_s for notice in run.notices if notice.kind == "fault"}):
        across = axes.get_xaxis_transform()
        lines = axes.vlines(faults_s, 0, 1, transform=across, color=ALARM, linewidth=1.0, linestyle=":")
        entries.append((lines, "a fault"))
    return entries


def frequency_moves(score: SiteScore) -> bool:
    return abs(score.furthest_offset_hz) > MOVING_HZ


def mark_frequency(axes: Axes, site: Site) -> None:
    """Call it after the curves. The limits show once those come half way to them."""
    if any(
        is_alarming(2 * (each_hz - site.frequency_hz), nominal_hz=site.frequency_hz)
        for each_hz in axes.get_ylim()
    ):
        allowed_hz = ALARMING_FREQUENCY * site.frequency_hz
        mark_band(axes, Span(low=site.frequency_hz - allowed_hz, high=site.frequency_hz + allowed_hz))
    axes.set_ylabel("frequency,\nHz")


def at_least(axes: Axes, span: float) -> None:
    """Or rounding noise would fill the panel."""
    low, high = axes.get_ylim()
    if high - low < span:
        middle = (low + high) / 2
        axes.set_ylim(middle - span / 2, middle + span / 2)


def from_zero(axes: Axes, least: float) -> None:
    high = max(axes.get_ylim()[1], least)
    axes.set_ylim(-0.04 * high, high)


def outcome(run: Run, score: SiteScore) -> str:
    """Every limit that was broken and for how long, and what the control withheld."""
    spans_s: dict[Verdict, float] = {
        "dark buses": score.dark_s,
        "overloaded": score.any_line_overloaded_s,
        "voltage out": score.voltage_violated_s,
        "mains over limit": score.beyond_limits_s,
    }
    details = {verdict: f" for {run.clock.span(span_s)}" for verdict, span_s in spans_s.items()}
    if score.longest_overload and score.longest_overload.is_spike:
        details["overloaded"] = " in spikes only"
    details["frequency out"] = f" to {run.grid.frequency_hz + score.furthest_offset_hz:.2f} Hz"
    broken = [verdict.upper() + details.get(verdict, "") for verdict in score.violations]
    parts = [", ".join(broken) or "always within limits"]
    if (score.curtailed_share or 0.0) >= 0.005:
        parts.append(f"{score.curtailed_share:.0%} of PV curtailed")
    if score.deferred_kwh >= 0.05:
        parts.append(f"{score.deferred_kwh:,.1f} kWh of load left deferred")
    return "; ".join(parts)
