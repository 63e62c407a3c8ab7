"""The paper's three panels for one run: line loadings, estimates and set-points."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from evengrid.runs.run import Run
from evengrid.views.figures.curves import BESIDE, draw_curves, draw_loadings
from evengrid.views.figures.style import (
    ALARM,
    COLOURS,
    INK,
    LegendEntry,
    add_legend,
    new_figure,
    power_unit,
)
from evengrid.views.figures.time_axes import mark_capacity, mark_darkness, set_time_axis
from evengrid.views.labels import line_labels, run_title, shortened, unknown_remark
from evengrid.views.series import TimeSeries, time_series


def panels_figure(run: Run) -> Figure:
    series = time_series(run)
    with new_figure(run.grid, 8.0, 7.2) as figure:
        loadings, estimates, setpoints = figure.subplots(3, sharex=True)
        entries = _draw_loadings(loadings, series, line_labels(run.grid))
        if shade := mark_darkness(loadings, series, ALARM):
            entries.append((shade, "buses are dark"))
        add_legend(loadings, entries, **BESIDE)
        _draw_suppliers(estimates, setpoints, series)
        set_time_axis(setpoints, run)
        loadings.set_title(run_title(run) + unknown_remark(run.grid))
    return figure


def _draw_loadings(axes: Axes, series: TimeSeries, labels: list[str]) -> list[LegendEntry]:
    entries = draw_loadings(axes, series, labels, series.controllable)
    if np.nan_to_num(series.worst_uncontrollable_loading).any():
        (dotted,) = axes.plot(series.t_s, series.worst_uncontrollable_loading, ":", color=INK)
        entries.append((dotted, "worst uncontrollable line"))
    mark_capacity(axes)
    axes.set_ylabel("line loading")
    return entries


def _draw_suppliers(estimates: Axes, setpoints: Axes, series: TimeSeries) -> None:
    """Where there are too many to name, those that moved the most are named."""
    known_kw = np.ma.masked_invalid(series.setpoints_kw)
    moves_kw = np.ma.filled(known_kw.max(axis=0) - known_kw.min(axis=0), 0.0).round(6)
    ranked = np.lexsort((-np.nan_to_num(series.estimates).max(axis=0), -moves_kw)).tolist()
    named = {column: shortened(series.suppliers[column]) for column in sorted(ranked[: len(COLOURS)])}
    unit, unit_kw = power_unit(float(np.abs(np.nan_to_num(series.setpoints_kw)).max()))
    for axes, values, label in (
        (estimates, series.estimates, "estimated downstream loading"),
        (setpoints, series.setpoints_kw / unit_kw, f"set-point, {unit}"),
    ):
        entries = draw_curves(axes, series.t_s, values, named, ranked[len(COLOURS) :])
        if axes is setpoints:
            for column, colour in zip(named, COLOURS, strict=False):
                axes.plot(
                    series.t_s, series.outputs_kw[:, column] / unit_kw, ":", color=colour, linewidth=1.2
                )
            entries.append((Line2D([], [], linestyle=":", color=INK), "output, after droop"))
        add_legend(axes, entries, **BESIDE)
        mark_darkness(axes, series, ALARM)
        axes.set_ylabel(label)
    estimates.set_ylim(-0.02, max(estimates.get_ylim()[1], 0.1))
