"""Panels stacked over one time axis, with the marks that the overview and a run's panels share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evengrid.runs.run import Run
from evengrid.views.figures.bands import BandGroup, mark_band
from evengrid.views.figures.style import ALARM, INK, LegendEntry
from evengrid.views.labels import NOTABLE_GAP, NOTABLE_KWH, loading_label
from evengrid.views.scoring import Score, SiteScore
from evengrid.views.series import SiteSeries, TimeSeries
from evengrid_grid.limits import ALARMING_FREQUENCY, Verdict, is_alarming, is_overloaded
from evengrid_grid.numeric import Span, clamp

MOST_TICKS = 9
NOTABLE_OFFSET_HZ = 0.001


@dataclass(frozen=True, kw_only=True)
class Trace:
    """A run with all that is plotted of it."""

    run: Run
    series: TimeSeries
    score: Score
    style: dict[str, Any]
    """The keywords of `Axes.plot` for a curve that stands for the whole run."""

    @property
    def ac_series(self) -> SiteSeries:
        """The series of a run that is known to have voltages and devices."""
        return cast(SiteSeries, self.series)

    @property
    def outcome(self) -> str:
        """Every limit that was broken and for how long, and what the control withheld, in words."""
        run = self.run
        score = self.score
        spans_s: dict[Verdict, float] = {"overloaded": score.any_line_overloaded_s}
        remarks = []
        if isinstance(score, SiteScore):
            spans_s["dark buses"] = score.dark_s
            spans_s["voltage out"] = score.voltage_violated_s
            spans_s["mains over limit"] = score.beyond_limits_s
            if (score.curtailed_share or 0.0) >= 0.005:
                remarks.append(f"{score.curtailed_share:.0%} of PV curtailed")
            if score.deferred_kwh >= NOTABLE_KWH:
                remarks.append(f"{score.deferred_kwh:,.1f} kWh of load left deferred")
        if score.supply_strain and not score.supply_strain.is_spike:
            remarks.append("suppliers beyond limits")
        details = {verdict: f" for {run.clock.span(span_s)}" for verdict, span_s in spans_s.items()}
        if score.longest_overload and score.longest_overload.is_spike:
            details["overloaded"] = " in spikes only"
        if run.network.suppliers and not is_overloaded(score.peak_loading):
            details["overloaded"] += " beyond control"
        details["frequency out"] = f" to {run.network.frequency_hz + score.furthest_offset_hz:.2f} Hz"
        broken = ", ".join(verdict.upper() + details.get(verdict, "") for verdict in score.violations)
        healthy = "never overloaded" if run.network.suppliers else "always within limits"
        if run.lacks_readings:
            healthy = "within limits where read"
            remarks.append("READINGS MISSING at times")
        return "; ".join([broken or healthy, *remarks])


class Panel(NamedTuple):
    height_in: float
    draw: Callable[[Axes], list[LegendEntry]]
    legend_title: str | None = None
    marks_outages: bool = False
    """Faults and dark times are marked on it, since a dark grid would make it look healthy."""


def draw_panels(figure: Figure, panels: Sequence[Panel], traces: Sequence[Trace]) -> list[list[LegendEntry]]:
    """Stack the panels on the figure. Returns each one's legend entries; the first's include the outages."""
    heights_in = [panel.height_in for panel in panels]
    column = list(figure.subplots(len(panels), sharex=True, height_ratios=heights_in, squeeze=False)[:, 0])
    _set_time_axis(column[-1], max(traces, key=lambda trace: trace.series.t_s[-1]))
    figure.align_ylabels(column)
    legends = []
    for axes, panel in zip(column, panels, strict=True):
        entries = panel.draw(axes)
        outages = [entry for trace in traces if panel.marks_outages for entry in _mark_outages(axes, trace)]
        legends.append(entries + outages if axes is column[0] else entries)
    return legends


def _set_time_axis(axes: Axes, trace: Trace) -> None:
    """Label the axis in the scenario's clock time if it has one. The data stay in the run's seconds."""
    clock = trace.run.clock
    end_s = trace.series.t_s.item(-1) or 1.0
    if clock.is_shown and len(ticks := clock.ticks(end_s, MOST_TICKS)) > 1:
        axes.set_xticks([tick.t_s for tick in ticks], [tick.label for tick in ticks])
        axes.set_xlabel(f"{'clock time' if clock.start else 'time'}: {clock.course(end_s)}")
    else:
        axes.set_xlabel("time in the run, s" if clock.is_shown else "time, s")
    axes.set_xlim(0, end_s)


def _mark_outages(axes: Axes, trace: Trace) -> list[LegendEntry]:
    """Hatch the times with dark buses, and mark each fault, since an outage may fall between two frames."""
    entries: list[LegendEntry] = []
    full_height = axes.get_xaxis_transform()
    dark = trace.series.dark
    if dark.any():
        # Each outage reaches to the next frame, so that one of a single frame has a width too.
        where = (dark | np.append(False, dark[:-1])).tolist()
        style: dict[str, Any] = {"facecolor": "none", "edgecolor": ALARM, "linewidth": 0, "alpha": 0.5}
        shade = axes.fill_between(trace.series.t_s, 0, 1, where, transform=full_height, hatch="//", **style)
        entries.append((shade, "buses are dark"))
    if faults_s := sorted({notice.t_s for notice in trace.run.notices if notice.kind == "fault"}):
        lines = axes.vlines(faults_s, 0, 1, transform=full_height, color=ALARM, linewidth=1.0, linestyle=":")
        entries.append((lines, "a fault"))
    return entries


def mark_loading_limit(axes: Axes, traces: Sequence[Trace]) -> list[LegendEntry]:
    """Finish a panel of loadings with the overload zone, and the peaks that fell between two frames."""
    entries = []
    for trace in traces:
        score = trace.score
        plotted = np.nan_to_num(trace.series.max_loading).max()
        if score.max_loading and score.max_loading > plotted + NOTABLE_GAP:
            entries = _mark_missed(axes, trace, score.max_at_s or 0.0, score.max_loading)
    low = clamp(axes.get_ylim()[0], -0.02, 0.8)
    high = low + 1.12 * (max(axes.dataLim.y1, 1.0) - low)  # keeps the curves clear of the word "overload"
    axes.axhspan(1, high, color=ALARM, alpha=0.07, linewidth=0)
    axes.axhline(1, color=ALARM, linewidth=0.8)
    axes.text(0.995, 0.99, "overload", color=ALARM, ha="right", va="top", transform=axes.transAxes)
    axes.set(ylim=(low, high), ylabel=loading_label(traces[0].run.network))
    return entries


def mark_voltage_limits(axes: Axes, traces: Sequence[Trace], group: BandGroup) -> list[LegendEntry]:
    """Finish a panel of voltages with the group's band, and the extremes that fell between two frames."""
    entries = []
    for trace in traces:
        score = cast(SiteScore, trace.score)
        index = trace.run.network.bus_index
        for extreme in dict.fromkeys([score.lowest_voltage, score.highest_voltage, score.furthest_out]):
            if not extreme or (bus := index.get(extreme.bus, -1)) not in group.bands_pu:
                continue
            if not (np.abs(trace.ac_series.each_voltage_pu[..., bus] - extreme.voltage_pu) < 5e-4).any():
                height = group.heights(np.full(len(index), extreme.voltage_pu))[group.buses.index(bus)]
                entries = _mark_missed(axes, trace, extreme.t_s, height)
    group.mark_limits(axes)
    return entries


def _mark_missed(axes: Axes, trace: Trace, t_s: float, value: float) -> list[LegendEntry]:
    """Ring an extreme that the plant recorded and that no frame holds."""
    colour = trace.style["color"]
    (ring,) = axes.plot([t_s], [value], "o", markersize=4, mfc="white", mec=colour, zorder=3, clip_on=False)
    return [(ring, "a peak between two frames")]


def draw_uncontrollable(axes: Axes, series: TimeSeries) -> list[LegendEntry]:
    """Plot the highest loading among the lines that no supplier can influence, if any carries power."""
    if not np.nan_to_num(series.worst_uncontrollable_loading).any():
        return []
    (dots,) = axes.plot(series.t_s, series.worst_uncontrollable_loading, ":", color=INK, lw=1.2, zorder=3)
    return [(dots, "worst uncontrollable line")]


def frequency_moves(trace: Trace) -> bool:
    return abs(trace.score.furthest_offset_hz) > NOTABLE_OFFSET_HZ


def draw_frequency(traces: Sequence[Trace], axes: Axes) -> list[LegendEntry]:
    """Plot each run's frequency, and its limits once a curve comes half way to them."""
    nominal_hz = traces[0].run.network.frequency_hz
    for trace in traces:
        axes.plot(trace.series.t_s, nominal_hz + trace.series.frequency_offset_hz, **trace.style)
    # matplotlib opens a flat curve's axis to several per cent, which here is beyond the limits.
    low_hz = min(axes.dataLim.y0, nominal_hz - 0.005)
    high_hz = max(axes.dataLim.y1, nominal_hz + 0.005)
    axes.set_ylim(low_hz - 0.05 * (high_hz - low_hz), high_hz + 0.05 * (high_hz - low_hz))
    if is_alarming(2 * max(nominal_hz - low_hz, high_hz - nominal_hz), nominal_hz=nominal_hz):
        allowed_hz = ALARMING_FREQUENCY * nominal_hz
        mark_band(axes, Span(low=nominal_hz - allowed_hz, high=nominal_hz + allowed_hz))
    axes.set_ylabel("frequency,\nHz")
    return []


def start_at_zero(axes: Axes, least_top: float) -> None:
    """Let the y axis run from 0 to at least `least_top`, so that rounding noise does not fill the panel."""
    high = max(axes.get_ylim()[1], least_top)
    axes.set_ylim(-0.04 * high, high)
