"""A study's figures: the heat map, the duration curves and the worst day, with their colours."""

import math
from collections.abc import Callable
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, Normalize, to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from evengrid.runs.clock import HOUR_S
from evengrid.studying.study import StudyResult
from evengrid.studying.totals import StudySeries
from evengrid.views.figures import style
from evengrid_grid.arrays import Vector
from evengrid_grid.limits import OVERLOAD, VOLTAGE_ROUNDING_PU
from evengrid_grid.network import Network
from evengrid_grid.schema.clock_time import UNDATED, is_dated

DARK = "#111111"
"""The colour of values above a scale, which is where dark buses are put."""
_TOP_OF_SCALE = 1e300
ROUNDING_S = 1e-3
WIDTH_IN = 10.0
FEW_DAYS = 21
"""Up to this many days, the heat map has a row for each day. With more, it has a column for each."""
MOST_COLUMNS = 400
"""With more days than this, a cell spans several, so that no peak falls between the pixels."""
LOGARITHMIC_FROM_H = 24 * 14
LABELS = {
    "loading": "highest loading of any line",
    "band": "worst voltage: pu beyond its band",
    "withheld": "curtailed and deferred",
}

Curve = Callable[[StudySeries], Vector]


class HeatScale(NamedTuple):
    colours: Colormap
    norm: Normalize
    ticks: dict[float, str]

    def hex(self, value: float) -> str:
        return to_hex(self.colours(self.norm(value)))

    @property
    def keywords(self) -> dict[str, Any]:
        return {"cmap": self.colours, "norm": self.norm}


def _two_sided(within: list[float], beyond: list[float], ticks: dict[float, str]) -> HeatScale:
    """A scale that is blue within a limit and jumps to red beyond it. The last of `within` is the limit."""
    blues = colormaps["Blues"](np.linspace(0.08, 0.62, len(within) - 1))
    reds = colormaps["YlOrRd"](np.linspace(0.5, 1.0, len(beyond) + 1))
    colours = ListedColormap(np.vstack([blues, reds])).with_extremes(under=blues[0], over=DARK, bad="white")
    return HeatScale(colours, BoundaryNorm([*within, *beyond, _TOP_OF_SCALE], colours.N), ticks)


LOADING = _two_sided(
    [0.0, 0.2, 0.4, 0.6, 0.8, OVERLOAD],
    [1.1, 1.25, 1.5],
    {0.0: "0", 0.4: "0.4", 0.8: "0.8", OVERLOAD: "1", 1.25: "1.25", 1.5: "1.5"},
)
BAND_EXCESS = _two_sided(
    [-0.1, -0.06, -0.04, -0.02, -0.01, VOLTAGE_ROUNDING_PU],
    [0.005, 0.01, 0.02],
    {-0.06: "-0.06", -0.02: "-0.02", VOLTAGE_ROUNDING_PU: "0", 0.01: "+0.01"},
)


class Calendar:
    """Sorts a study's steps into the days and hours of its local clock."""

    def __init__(self, study: StudyResult) -> None:
        edges_s = study.edges_s
        first = study.clock.local(edges_s.item(0))
        from_s = edges_s.item(0) - 60 * first.minute - first.second - first.microsecond / 1e6
        starts_s = from_s + HOUR_S * np.arange(
            max(math.ceil((edges_s[-1] - from_s - ROUNDING_S) / HOUR_S), 1)
        )
        moments = [study.clock.local(t_s) for t_s in starts_s.tolist()]
        self._starts_s = starts_s
        self._is_dated = is_dated(first)
        self._first_day = first.date()
        self._days = np.array([(each.date() - self._first_day).days for each in moments])
        self._hours = np.array([each.hour for each in moments])
        # The steps in which each hour begins and ends.
        steps = len(edges_s) - 1
        self._first_steps = (np.searchsorted(edges_s, starts_s + ROUNDING_S) - 1).clip(0, steps - 1)
        self._last_steps = (np.searchsorted(edges_s, starts_s + HOUR_S - ROUNDING_S) - 1).clip(0, steps - 1)
        self.days = int(self._days[-1]) + 1

    def highest(self, values: Vector, *, days_a_cell: int = 1) -> Vector:
        """A table of days by hours, with the highest value of the steps that touch each cell, or NaN."""
        by_hour = np.fmax(np.fmax.reduceat(values, self._first_steps), values[self._last_steps])
        cells = np.full((math.ceil(self.days / days_a_cell), 24), np.nan)
        np.fmax.at(cells, (self._days // days_a_cell, self._hours), by_hour)
        return cells

    def day_of(self, t_s: float) -> int:
        return int(self._days[np.searchsorted(self._starts_s, t_s + ROUNDING_S) - 1])

    def steps_of(self, day: int) -> slice:
        hours = np.flatnonzero(self._days == day)
        return slice(int(self._first_steps[hours[0]]), int(self._last_steps[hours[-1]]) + 1)

    def span_s(self, day: int) -> tuple[float, float]:
        """When the day starts and ends, in seconds since the scenario's start."""
        starts_s = self._starts_s[self._days == day]
        return starts_s.item(0), starts_s.item(-1) + HOUR_S

    def date_of(self, day: int) -> date | None:
        return self._first_day + timedelta(days=day) if self._is_dated else None

    def name_of(self, day: int) -> str:
        return str(self.date_of(day) or f"day {(self._first_day - UNDATED).days + day + 1}")


def _withheld_kw(series: StudySeries) -> Vector:
    return series.curtailed_kw + series.deferred_kw


def _largest_kw(study: StudyResult, curve: Curve) -> float:
    return max(float(np.abs(curve(each.series)).max()) for each in study.controllers.values())


def heat_map(study: StudyResult) -> Figure:
    """The worst loading, voltage and withheld power of each hour, in a row for each controller."""
    calendar = Calendar(study)
    is_wide = calendar.days > FEW_DAYS
    days_a_cell = math.ceil(calendar.days / MOST_COLUMNS)
    row_in = 1.25 if is_wide else 0.3 + 0.08 * calendar.days
    most_kw = _largest_kw(study, _withheld_kw)
    unit, unit_kw = style.power_unit(most_kw)
    greens = colormaps["YlGn"].with_extremes(under="#F2F2F2", bad="white")
    withheld = {"cmap": greens, "vmin": 1e-6 * (most_kw or 1) / unit_kw, "vmax": (most_kw or 1) / unit_kw}
    with style.new_figure(Network(study.site), WIDTH_IN, 1.2 + row_in * len(study.controllers)) as figure:
        grid = figure.subplots(len(study.controllers), 3, sharex=True, sharey=True, squeeze=False)
        for row, (name, result) in zip(grid, study.controllers.items(), strict=True):
            series = result.series
            is_dark = series.dark_buses > 0
            panels = (
                (np.where(is_dark, 10 * _TOP_OF_SCALE, series.max_loading), LOADING.keywords),
                (np.where(is_dark, 10 * _TOP_OF_SCALE, series.band_excess_pu), BAND_EXCESS.keywords),
                (_withheld_kw(series) / unit_kw, withheld),
            )
            meshes = []
            for axes, (values, look) in zip(row, panels, strict=True):
                cells = calendar.highest(values, days_a_cell=days_a_cell)
                days = days_a_cell * np.arange(len(cells) + 1)
                corners = (days, np.arange(25), cells.T) if is_wide else (np.arange(25), days, cells)
                meshes.append(axes.pcolormesh(*corners, rasterized=True, **look))
            row[0].set_ylabel(name, fontweight="bold", rotation=0, ha="right", va="center")
        _label_calendar(grid[-1][0], calendar, is_wide=is_wide)
        titles = (LABELS["loading"], LABELS["band"], f"{LABELS['withheld']}, {unit}")
        for column, mesh, title, scale in zip(
            grid.T, meshes, titles, (LOADING, BAND_EXCESS, None), strict=True
        ):
            bar = figure.colorbar(mesh, ax=list(column), location="top", aspect=25, label=title)
            if scale:
                bar.set_ticks(list(scale.ticks), labels=list(scale.ticks.values()))
            bar.minorticks_off()
        if any(each.dark_h for each in study.controllers.values()):
            figure.supxlabel("black: buses are dark", fontsize=9)
    return figure


def _label_calendar(axes: Axes, calendar: Calendar, *, is_wide: bool) -> None:
    of_hours = axes.yaxis if is_wide else axes.xaxis
    of_days = axes.xaxis if is_wide else axes.yaxis
    of_hours.set_ticks([0, 6, 12, 18], labels=["00:00", "06:00", "12:00", "18:00"])
    dates = {day: calendar.date_of(day) for day in range(calendar.days)}
    months = {day: each for day, each in dates.items() if each and each.day == 1}
    if len(months) >= 3:
        form = "%b" if len(months) <= 12 else "%b\n%Y"
        chosen = list(months)[:: math.ceil(len(months) / 6)]
        of_days.set_ticks(chosen, labels=[format(months[day], form) for day in chosen])
    else:
        chosen = list(range(0, calendar.days, math.ceil(calendar.days / (3 if is_wide else 4))))
        of_days.set_ticks([day + 0.5 for day in chosen], labels=[calendar.name_of(day) for day in chosen])
    if not is_wide:
        axes.invert_yaxis()


def duration_curves(study: StudyResult) -> Figure:
    hours = np.diff(study.edges_s) / 3600
    with style.new_figure(Network(study.site), WIDTH_IN, 3.0) as figure:
        for axes, curve in _panels(study, figure.subplots(1, 3, sharex=True)):
            for name, look in style.controller_styles(study.controllers).items():
                values = curve(study.controllers[name].series)
                order = np.argsort(-values)
                _plot_steps(axes, np.append(0, hours[order].cumsum()), values[order], look)
            axes.set_xlabel("hours at or above")
            is_long = study.hours >= LOGARITHMIC_FROM_H
            axes.set_xscale("log" if is_long else "linear")
            axes.set_xlim(float(np.median(hours)) / 2 if is_long else 0, study.hours)
            axes.xaxis.set_major_formatter("{x:,g}")
        _add_legend(figure, study)
    return figure


def worst_day_of(study: StudyResult, calendar: Calendar) -> int:
    """The day of the gravest violation under any controller, or else that of the highest loading."""
    results = study.controllers.values()
    series = [each.series for each in results]
    if any(each.dark_h for each in results):
        severity = np.max([each.dark_buses for each in series], axis=0)
    elif any(each.overloaded_h for each in results) or not any(each.voltage_violated_h for each in results):
        severity = np.max([each.max_loading for each in series], axis=0)
    else:
        severity = np.max([each.band_excess_pu for each in series], axis=0)
    return calendar.day_of(study.edges_s.item(severity.argmax()))


def day_figure(study: StudyResult, calendar: Calendar, day: int) -> Figure:
    steps = calendar.steps_of(day)
    edges_s = study.edges_s[steps.start : steps.stop + 1].clip(*calendar.span_s(day))
    with style.new_figure(Network(study.site), WIDTH_IN, 5.0) as figure:
        top, bottom = figure.subplots(2, 3, sharex=True)
        unit, unit_kw = style.power_unit(_largest_kw(study, lambda series: series.mains_kw))
        powers: dict[str, Curve] = {
            "import from the mains": lambda series: series.mains_kw / unit_kw,
            "PV delivered": lambda series: series.pv_kw / unit_kw,
            "batteries, discharging": lambda series: series.battery_kw / unit_kw,
        }
        for axes, title in zip(bottom, powers, strict=True):
            axes.set_title(f"{title}, {unit}")
        for axes, curve in [*_panels(study, top), *zip(bottom, powers.values(), strict=True)]:
            for name, look in style.controller_styles(study.controllers).items():
                _plot_steps(axes, edges_s, curve(study.controllers[name].series)[steps], look)
        ticks_s = np.linspace(edges_s[0], edges_s[-1], 5)[:-1].tolist()
        top[0].set_xlim(edges_s[0], edges_s[-1])
        form = "%H:%M" if np.ptp(edges_s) >= 600 else "%H:%M:%S"
        top[0].set_xticks(ticks_s, labels=[format(study.clock.local(t_s), form) for t_s in ticks_s])
        _add_legend(figure, study)
    return figure


def _panels(study: StudyResult, row: list[Axes]) -> list[tuple[Axes, Curve]]:
    """Title the panels of loading, voltage and withheld power, mark the limits, and give each its curve."""
    loading, band, withheld = row
    unit, unit_kw = style.power_unit(_largest_kw(study, _withheld_kw))
    loading.set_title(LABELS["loading"])
    band.set_title(LABELS["band"])
    withheld.set_title(f"{LABELS['withheld']}, {unit}")
    for axes, limit in ((loading, 1.0), (band, 0.0)):
        axes.axhline(limit, color=style.ALARM, linewidth=0.8, linestyle="--")
    return [
        (loading, lambda series: np.where(np.isnan(series.band_excess_pu), np.nan, series.max_loading)),
        (band, lambda series: series.band_excess_pu),
        (withheld, lambda series: _withheld_kw(series) / unit_kw),
    ]


def _plot_steps(axes: Axes, edges: Vector, values: Vector, keywords: dict[str, Any]) -> None:
    axes.plot(edges, np.append(values, values[-1]), drawstyle="steps-post", **keywords)


def _add_legend(figure: Figure, study: StudyResult) -> None:
    styles = style.controller_styles(study.controllers)
    entries: list[style.LegendEntry] = [(Line2D([], [], **look), name) for name, look in styles.items()]
    entries.append((Line2D([], [], color=style.ALARM, linewidth=0.8, linestyle="--"), "limit"))
    style.add_legend(figure, entries, loc="outside upper center", ncols=len(entries))
