"""A study's heat map as a figure, and the colour scales that the report shares with it."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, to_hex
from matplotlib.figure import Figure

from evengrid.studying.study import StudyResult
from evengrid.studying.totals import StudySeries
from evengrid.views.figures import style
from evengrid.views.study.days import Calendar
from evengrid_grid.arrays import Vector
from evengrid_grid.limits import OVERLOAD, VOLTAGE_ROUNDING_PU
from evengrid_grid.network import Network

DARK = "#111111"
"""The colour of values above a scale, which is where dark buses are put."""
_TOP_OF_SCALE = 1e300
WIDTH_IN = 10.0
FEW_DAYS = 21
"""Up to this many days, the heat map has a row for each day. With more, it has a column for each."""
MOST_COLUMNS = 400
"""With more days than this, a cell spans several, so that no peak falls between the pixels."""
LABELS = {
    "loading": "highest loading",
    "band": "worst voltage: pu beyond its band",
    "withheld": "curtailed and deferred",
}


class HeatScale(NamedTuple):
    colours: Colormap
    norm: BoundaryNorm
    ticks: dict[float, str]

    def hex(self, value: float) -> str:
        return to_hex(self.colours(self.norm(value)))

    @property
    def classes(self) -> list[dict[str, Any]]:
        """The colours in rising order, each with the value at which it begins."""
        return [{"from": each, "colour": self.hex(each)} for each in self.norm.boundaries[:-1].tolist()]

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


def total_withheld_kw(series: StudySeries) -> Vector:
    return series.curtailed_kw + series.deferred_kw


def heat_map(study: StudyResult) -> Figure:
    """The worst loading, voltage and withheld power of each hour, in a row for each controller."""
    calendar = Calendar(study)
    is_wide = calendar.days > FEW_DAYS
    days_a_cell = math.ceil(calendar.days / MOST_COLUMNS)
    row_in = 1.25 if is_wide else 0.3 + 0.08 * calendar.days
    most_kw = max(float(total_withheld_kw(each.series).max()) for each in study.controllers.values())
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
                (total_withheld_kw(series) / unit_kw, withheld),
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
