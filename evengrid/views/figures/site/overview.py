"""A site under several controllers: each limit, and what keeping it cost, over time."""

import textwrap
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from evengrid.runs.run import Run
from evengrid.views.comparison import Comparison
from evengrid.views.figures.site.bands import BandGroup, band_groups
from evengrid.views.figures.site.stack import (
    Panel,
    frequency_moves,
    from_zero,
    mark_frequency,
    mark_missed_loading,
    mark_outages,
    mark_rating,
    outcome,
    stacked,
)
from evengrid.views.figures.style import LegendEntry, add_legend, controller_looks, new_figure, power_unit
from evengrid.views.labels import controller_title, short_names, shortened, unknown_remark
from evengrid.views.series import SiteSeries, Values, site_series
from evengrid.views.site_scoring import SiteScore
from evengrid.views.verdicts import mains_excess_kw
from evengrid_grid.schema.site import Site

LEGEND_LETTERS = 115


class _Entrant(NamedTuple):
    run: Run
    series: SiteSeries
    score: SiteScore
    look: dict[str, Any]
    caption: str


def site_overview(site: Site, comparison: Comparison) -> Figure:
    entrants = list(_entrants(site, comparison))
    panels = list(_panels(site, entrants))
    legend_in = 0.18 * sum([each.caption.count("\n") + 1 for each in entrants])
    with new_figure(site, 8.0, sum([panel.height_in for panel in panels]) + legend_in + 1.0) as figure:
        column = stacked(figure, panels, comparison.longest)
        marks: list[LegendEntry] = []
        for axes, panel in zip(column, panels, strict=True):
            marks += panel.draw(axes)
            for each in entrants if panel.shows_limits else ():
                marks += mark_outages(axes, each.run, each.series)
        title = f"{shortened(site.name, 48)}: the worst line, and the highest and lowest voltage"
        column[0].set_title(title + unknown_remark(site))
        entries: list[LegendEntry] = [(Line2D([], [], **each.look), each.caption) for each in entrants]
        entries += {label: (artist, label) for artist, label in marks}.values()
        add_legend(figure, entries, loc="outside lower center")
    return figure


def _entrants(site: Site, comparison: Comparison) -> Iterator[_Entrant]:
    looks = controller_looks(comparison.runs)
    for (name, run), label in zip(comparison.runs.items(), short_names(comparison.runs), strict=True):
        score = comparison.scores[name]
        assert isinstance(score, SiteScore)
        caption = f"{controller_title(label, site.control.central_delay_s)}: {outcome(run, score)}"
        yield _Entrant(
            run=run,
            series=site_series(run),
            score=score,
            # Over the lines of the limits, which would hide a controller that holds the site at one.
            look=looks[name] | {"zorder": looks[name]["zorder"] + 1},
            caption=textwrap.fill(caption, LEGEND_LETTERS),
        )


def _panels(site: Site, entrants: list[_Entrant]) -> Iterator[Panel]:
    def amount(label: str, of_series: Callable[[SiteSeries], Values]) -> Panel:
        return Panel(1.1, partial(_draw_amount, entrants, label, of_series))

    yield Panel(2.0, partial(_draw_loading, entrants), shows_limits=True)
    groups = band_groups(site)
    yield from (
        Panel(2.0 if len(groups) == 1 else 1.5, partial(_draw_voltage, entrants, each), shows_limits=True)
        for each in groups
    )
    if any(each.series.dark.any() for each in entrants):
        yield Panel(0.9, partial(_draw_dark_buses, entrants))
    if any(frequency_moves(each.score) for each in entrants):
        yield Panel(1.2, partial(_draw_frequency, site, entrants), shows_limits=True)
    if any("mains over limit" in each.score.violations for each in entrants):
        yield amount("mains over its\nlimit, {unit}", partial(mains_excess_kw, site))
    if any(device.kind == "pv" for device in site.devices):
        yield amount("PV curtailed,\n{unit}", lambda series: series.curtailed_kw)
    if any(np.nan_to_num(each.series.device_deferred_kwh).any() for each in entrants):
        yield amount("load deferred,\n{unit}h", lambda series: np.nansum(series.device_deferred_kwh, axis=1))


def _draw_loading(entrants: list[_Entrant], axes: Axes) -> list[LegendEntry]:
    """Without an optimum: each run has its own, since its batteries and deferred loads differ."""
    marks = []
    for each in entrants:
        axes.plot(each.series.t_s, each.series.max_loading, **each.look)
        marks += mark_missed_loading(axes, each.series, each.score, each.look["color"])
    mark_rating(axes)
    return marks


def _draw_voltage(entrants: list[_Entrant], group: BandGroup, axes: Axes) -> list[LegendEntry]:
    marks = []
    for each in entrants:
        heights = group.heights(each.series.voltages_pu)
        for outermost in (np.fmax, np.fmin):
            axes.plot(each.series.t_s, outermost.reduce(heights, axis=1), **each.look)
        marks += group.mark_missed(axes, each.series, each.score, each.look["color"])
    group.mark_limits(axes)
    return marks


def _draw_dark_buses(entrants: list[_Entrant], axes: Axes) -> list[LegendEntry]:
    """The hatching cannot say under which controller."""
    for each in entrants:
        axes.plot(each.series.t_s, np.isnan(each.series.voltages_pu).sum(axis=1), **each.look)
    axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    from_zero(axes, 1.0)
    axes.set_ylabel("dark buses")
    return []


def _draw_frequency(site: Site, entrants: list[_Entrant], axes: Axes) -> list[LegendEntry]:
    for each in entrants:
        axes.plot(each.series.t_s, site.frequency_hz + each.series.frequency_offset_hz, **each.look)
    mark_frequency(axes, site)
    return []


def _draw_amount(
    entrants: list[_Entrant], label: str, of_series: Callable[[SiteSeries], Values], axes: Axes
) -> list[LegendEntry]:
    curves = [of_series(each.series) for each in entrants]
    unit, unit_kw = power_unit(max(float(curve.max()) for curve in curves))
    for each, curve in zip(entrants, curves, strict=True):
        axes.plot(each.series.t_s, curve / unit_kw, **each.look)
    from_zero(axes, 0.1)
    axes.set_ylabel(label.format(unit=unit))
    return []
