"""One run on a site: its lines and voltages against their limits, and what each device did."""

import textwrap
from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evengrid.runs.run import Run
from evengrid.views.figures.curves import BESIDE, draw_curves, draw_loadings
from evengrid.views.figures.site.bands import BandGroup, band_groups
from evengrid.views.figures.site.device_panels import device_panels
from evengrid.views.figures.site.stack import (
    Panel,
    at_least,
    frequency_moves,
    from_zero,
    mark_frequency,
    mark_missed_loading,
    mark_outages,
    mark_rating,
    outcome,
    stacked,
)
from evengrid.views.figures.style import INK, LegendEntry, add_legend, new_figure
from evengrid.views.labels import line_labels, run_title, shortened
from evengrid.views.series import SiteSeries, Values, site_series
from evengrid.views.site_scoring import SiteScore, score_site_run
from evengrid.views.verdicts import voltage_margins_pu
from evengrid_grid.schema.site import Site

MOST_IN_TALL = 6
MOST_IN_LOW = 4
"""The curves that a panel names, which its height limits."""
TITLE_LETTERS = 100
_TITLED = {"alignment": "left", "title_fontproperties": {"size": 8, "weight": "bold"}}


def site_panels(site: Site, run: Run) -> Figure:
    series = site_series(run)
    score = score_site_run(run, series, optima={})  # the panels show none
    panels = list(_panels(site, series, score))
    with new_figure(site, 9.0, sum([panel.height_in for panel in panels]) + 1.0) as figure:
        column = stacked(figure, panels, run)
        for axes, panel in zip(column, panels, strict=True):
            entries = panel.draw(axes)
            outages = mark_outages(axes, run, series) if panel.shows_limits else []
            if axes is column[0]:
                entries += outages
            add_legend(axes, entries, title=panel.title, **_TITLED, **BESIDE)
        title = f"{run_title(run)}\n{textwrap.fill(outcome(run, score), TITLE_LETTERS)}"
        figure.suptitle(title, x=0.01, ha="left", fontsize=10)
    return figure


def _panels(site: Site, series: SiteSeries, score: SiteScore) -> Iterator[Panel]:
    yield Panel(1.9, partial(_draw_loadings, site, series, score), shows_limits=True)
    yield from (
        Panel(1.6, partial(_draw_voltages, site, series, score, group), shows_limits=True)
        for group in band_groups(site)
    )
    if frequency_moves(score):
        yield Panel(1.0, partial(_draw_frequency, site, series), shows_limits=True)
    yield from device_panels(site, series)
    # The mains is left out, as it only makes up the rest.
    is_mains = np.array([part.kind == "grid" for part in site.devices])
    reactive = ~is_mains & np.nan_to_num(series.device_q_kvar).any(axis=0)
    if reactive.any():
        yield Panel(
            1.1, partial(_draw_reactive_power, series, np.where(reactive, series.device_q_kvar, np.nan))
        )
    if not np.isnan(series.device_soc).all():
        yield Panel(1.0, partial(_draw_charge, series))
    if np.nan_to_num(series.device_deferred_kwh).any():
        yield Panel(1.0, partial(_draw_deferred, series))


def _draw_loadings(site: Site, series: SiteSeries, score: SiteScore, axes: Axes) -> list[LegendEntry]:
    entries = draw_loadings(axes, series, line_labels(site), ~np.isnan(series.loadings), MOST_IN_TALL)
    entries += mark_missed_loading(axes, series, score, INK)
    mark_rating(axes)
    return entries


def _draw_voltages(
    site: Site, series: SiteSeries, score: SiteScore, group: BandGroup, axes: Axes
) -> list[LegendEntry]:
    """Names those that came nearest to an end of their band, or furthest beyond it."""
    ranks = -voltage_margins_pu(site, series).min(axis=0)[group.buses]
    names = [series.buses[bus] for bus in group.buses]
    entries = _draw_ranked(axes, series, group.heights(series.voltages_pu), names, ranks, MOST_IN_TALL)
    entries += group.mark_missed(axes, series, score, INK)
    group.mark_limits(axes)
    return entries


def _draw_frequency(site: Site, series: SiteSeries, axes: Axes) -> list[LegendEntry]:
    axes.plot(series.t_s, site.frequency_hz + series.frequency_offset_hz, color=INK)
    mark_frequency(axes, site)
    return []


def _draw_reactive_power(series: SiteSeries, q_kvar: Values, axes: Axes) -> list[LegendEntry]:
    entries = _draw_devices(axes, series, q_kvar)
    at_least(axes, 0.1)
    axes.set_ylabel("reactive power,\nkvar")
    return entries


def _draw_charge(series: SiteSeries, axes: Axes) -> list[LegendEntry]:
    entries = _draw_devices(axes, series, 100 * series.device_soc)
    axes.set(ylabel="charge, %", ylim=(-5, 105), yticks=(0, 50, 100))
    return entries


def _draw_deferred(series: SiteSeries, axes: Axes) -> list[LegendEntry]:
    entries = _draw_devices(axes, series, series.device_deferred_kwh)
    from_zero(axes, 0.01)
    axes.set_ylabel("deferred,\nkWh")
    return entries


def _draw_devices(axes: Axes, series: SiteSeries, values: Values) -> list[LegendEntry]:
    """Names those whose value moved the most."""
    moves = np.fmax.reduce(values) - np.fmin.reduce(values)
    return _draw_ranked(axes, series, values, series.devices, moves, MOST_IN_LOW)


def _draw_ranked(
    axes: Axes, series: SiteSeries, values: Values, names: list[str], ranks: Values, most: int
) -> list[LegendEntry]:
    """The highest ranks are named. A column without any value is left out."""
    columns = np.flatnonzero(~np.isnan(values).all(axis=0)).tolist()
    columns.sort(key=lambda column: -round(ranks.item(column), 6))
    count = most + 1 if len(columns) == most + 1 else most  # "1 more" would take a line too
    named = {column: shortened(names[column]) for column in columns[:count]}
    return draw_curves(axes, series.t_s, values, named, columns[count:])
