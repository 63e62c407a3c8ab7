"""The overview of a comparison: each limit, and what keeping it cost, with a curve for each controller."""

import textwrap
from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from evengrid.views.comparison import Comparison
from evengrid.views.figures.bands import BandGroup, band_groups
from evengrid.views.figures.style import (
    INK,
    LegendEntry,
    add_legend,
    controller_styles,
    new_figure,
    power_unit,
)
from evengrid.views.figures.time_axes import (
    Panel,
    Trace,
    draw_frequency,
    draw_panels,
    draw_uncontrollable,
    frequency_moves,
    mark_loading_limit,
    mark_voltage_limits,
    start_at_zero,
)
from evengrid.views.labels import controller_title, short_names, shortened, unknown_remark
from evengrid.views.series import time_series
from evengrid_grid.arrays import Vector
from evengrid_grid.devices.pv import generation_name
from evengrid_grid.network import Network

LEGEND_LETTERS = 115


def comparison_figure(comparison: Comparison) -> Figure:
    network = Network(comparison.grid)
    traces = []
    for name, style in controller_styles(comparison.runs).items():
        run = comparison.runs[name]
        style["zorder"] += 1  # or the line of a limit would hide a controller that holds the grid at it
        traces.append(Trace(run=run, series=time_series(run), score=comparison.scores[name], style=style))
    labels = [
        textwrap.fill(f"{controller_title(name, network)}: {trace.outcome}", LEGEND_LETTERS)
        for name, trace in zip(short_names(comparison.runs), traces, strict=True)
    ]
    panels = list(_panels(network, traces))
    legend_in = 0.18 * sum([label.count("\n") + 1 for label in labels])
    with new_figure(network, 8.0, sum([panel.height_in for panel in panels]) + legend_in + 1.0) as figure:
        marks = {label: artist for legend in draw_panels(figure, panels, traces) for artist, label in legend}
        voltages = ", and the highest and lowest voltage" if network.has_voltages else ""
        title = f"{shortened(network.name, 48)}: the worst line loading{voltages}{unknown_remark(network)}"
        figure.axes[0].set_title(title)
        entries: list[LegendEntry] = [
            (Line2D([], [], **trace.style), label) for trace, label in zip(traces, labels, strict=True)
        ]
        entries += [(artist, label) for label, artist in marks.items()]
        add_legend(figure, entries, loc="outside lower center", ncols=1 if max(map(len, labels)) > 62 else 2)
    return figure


def _panels(network: Network, traces: list[Trace]) -> Iterator[Panel]:
    def power_panel(label: str, curves_kw: list[Vector]) -> Panel:
        return Panel(1.1, partial(_draw_power, traces, label, curves_kw))

    groups = band_groups(network)
    yield Panel(2.0 if groups else 2.8, partial(_draw_loading, traces), marks_outages=True)
    for group in groups:
        yield Panel(
            2.0 if len(groups) == 1 else 1.5, partial(_draw_voltage, traces, group), marks_outages=True
        )
    if any(trace.series.dark.any() for trace in traces):
        yield Panel(0.9, partial(_draw_dark_buses, traces))
    if network.suppliers or any(map(frequency_moves, traces)):
        yield Panel(1.2, partial(draw_frequency, traces), marks_outages=True)
    if any("mains over limit" in trace.score.violations for trace in traces):
        excesses_kw = [[each.extremes.mains_excess_kw for each in trace.run.assessments] for trace in traces]
        yield power_panel("mains over its\nlimit, {unit}", list(map(np.array, excesses_kw)))
    if any(device.role == "pv" for device in network.devices):
        label = f"{generation_name(network.devices)} curtailed,"
        yield power_panel(
            textwrap.fill(label, 16) + "\n{unit}", [trace.ac_series.curtailed_kw for trace in traces]
        )
    if network.devices:
        deferred_kwh = [np.nansum(trace.ac_series.device_deferred_kwh, axis=1) for trace in traces]
        if any(map(np.any, deferred_kwh)):
            yield power_panel("load deferred,\n{unit}h", deferred_kwh)


def _draw_loading(traces: list[Trace], axes: Axes) -> list[LegendEntry]:
    """Plot the highest loading. With suppliers, plot the paper's J against its optimum instead.

    Devices have no optimum in common: their charge and deferred load differ from run to run.
    """
    has_suppliers = bool(traces[0].run.network.suppliers)
    for trace in traces:
        series = trace.series
        axes.plot(series.t_s, series.worst_loading if has_suppliers else series.max_loading, **trace.style)
    entries = []
    if has_suppliers:
        entries += _draw_optimum(axes, traces)
        entries += [entry for trace in traces for entry in draw_uncontrollable(axes, trace.series)]
    return entries + mark_loading_limit(axes, traces)


def _draw_optimum(axes: Axes, traces: list[Trace]) -> list[LegendEntry]:
    """Plot the optima of the run with the fewest faults, since a tripped line changes what is optimal."""
    points = [
        (t_s, value.optimum_loading)
        for value in min(traces, key=lambda trace: len(trace.score.faults)).score.steady
        if value.optimum_loading is not None and not value.dark and value.t_s > value.from_s
        for t_s in (value.from_s, value.t_s, np.nan)
    ]
    if not points:
        return []
    (dashes,) = axes.plot(*zip(*points, strict=True), color=INK, linewidth=0.8, dashes=(5, 4), zorder=3)
    return [(dashes, "optimum")]


def _draw_voltage(traces: list[Trace], group: BandGroup, axes: Axes) -> list[LegendEntry]:
    for trace in traces:
        heights = group.heights(trace.ac_series.each_voltage_pu)
        for outermost in (np.fmax, np.fmin):
            axes.plot(trace.series.t_s, outermost.reduce(heights, axis=(1, 2)), **trace.style)
    return mark_voltage_limits(axes, traces, group)


def _draw_dark_buses(traces: list[Trace], axes: Axes) -> list[LegendEntry]:
    """Plot how many buses are dark under each controller, which the hatching alone cannot tell."""
    for trace in traces:
        axes.plot(trace.series.t_s, [len(each.dark) for each in trace.run.assessments], **trace.style)
    axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    start_at_zero(axes, 1.0)
    axes.set_ylabel("dark buses")
    return []


def _draw_power(traces: list[Trace], label: str, curves_kw: list[Vector], axes: Axes) -> list[LegendEntry]:
    """Plot a power or an energy for each run. "{unit}" in the label becomes kW or MW."""
    unit, unit_kw = power_unit(max(float(curve.max()) for curve in curves_kw))
    for trace, curve_kw in zip(traces, curves_kw, strict=True):
        axes.plot(trace.series.t_s, curve_kw / unit_kw, **trace.style)
    start_at_zero(axes, 0.1)
    axes.set_ylabel(label.format(unit=unit))
    return []
