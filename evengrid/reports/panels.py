"""The paper's three panels for one run: line loadings, estimates and set-points."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from evengrid.reports.labels import run_title, shortened
from evengrid.reports.series import TimeSeries, Values, time_series
from evengrid.reports.style import (
    ALARM,
    COLOURS,
    FAINT,
    INK,
    LegendEntry,
    add_legend,
    new_figure,
    power_unit,
)
from evengrid.reports.time_axes import mark_capacity, mark_darkness, set_time_axis
from evengrid.runs.run import Run

MOST_VECTOR_POINTS = 50_000
"""More faint points than this become an image inside an SVG or PDF, which keeps the file small."""
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.0), "borderaxespad": 0.0, "labelspacing": 0.35}


def panels_figure(run: Run) -> Figure:
    series = time_series(run)
    with new_figure(run.grid, 8.0, 7.2) as figure:
        loadings, estimates, setpoints = figure.subplots(3, sharex=True)
        entries = _draw_loadings(loadings, series)
        if shade := mark_darkness(loadings, series, ALARM):
            entries.append((shade, "buses are dark"))
        add_legend(loadings, entries, **_BESIDE)
        _draw_suppliers(estimates, setpoints, series)
        set_time_axis(setpoints, float(series.t_s[-1]))
        loadings.set_title(run_title(run))
    return figure


def _draw_loadings(axes: Axes, series: TimeSeries) -> list[LegendEntry]:
    loadings = np.where(series.controllable, series.loadings, np.nan)
    # Lines in series carry the same flow, and one curve stands for them all.
    alike: dict[bytes, list[int]] = {}
    for line in np.flatnonzero(series.controllable.any(axis=0)).tolist():
        alike.setdefault(np.nan_to_num(loadings[:, line], nan=-1.0).round(4).tobytes(), []).append(line)
    peaks = np.nan_to_num(loadings).max(axis=0)
    groups = sorted(alike.values(), key=lambda lines: -peaks[lines[0]])
    named = {
        first: shortened(series.lines[first]) + (f" and {len(rest)} alike" if rest else "")
        for first, *rest in groups[: len(COLOURS)]
    }
    unnamed = [line for lines in groups[len(COLOURS) :] for line in lines]
    entries = _draw_curves(axes, series.t_s, loadings, named, unnamed)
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
        add_legend(axes, _draw_curves(axes, series.t_s, values, named, ranked[len(COLOURS) :]), **_BESIDE)
        mark_darkness(axes, series, ALARM)
        axes.set_ylabel(label)
    estimates.set_ylim(-0.02, max(estimates.get_ylim()[1], 0.1))


def _draw_curves(
    axes: Axes, t_s: Values, values: Values, named: dict[int, str], unnamed: Sequence[int]
) -> list[LegendEntry]:
    # Each curve is thinner than the one below it, so that those in consensus all stay visible.
    widths = np.linspace(2.4, 0.9, len(named))
    entries: list[LegendEntry] = [
        (axes.plot(t_s, values[:, column], color=colour, linewidth=width)[0], label)
        for (column, label), colour, width in zip(named.items(), COLOURS, widths, strict=False)
    ]
    if unnamed:
        faint = LineCollection(
            [np.column_stack((t_s, values[:, column])) for column in unnamed],
            colors=FAINT,
            linewidths=0.6,
            zorder=1,
            rasterized=len(unnamed) * len(t_s) > MOST_VECTOR_POINTS,
        )
        entries.append((axes.add_collection(faint), f"{len(unnamed):,} more"))
        axes.autoscale_view()
    return entries
