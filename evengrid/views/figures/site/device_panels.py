"""A panel for each device: what it wished, what it was asked, and what it delivered."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from evengrid.views.figures.site.stack import Panel, at_least
from evengrid.views.figures.site.symbols import KINDS
from evengrid.views.figures.style import ALARM, FAINT, INK, LegendEntry, power_unit
from evengrid.views.labels import shortened
from evengrid.views.series import SiteSeries, Values
from evengrid_grid.schema.site import Site

MOST_SINGLE = 7
MOST_BESIDE_SUMS = 3
HEIGHT_IN = 1.1
_WITHHELD = {"pv": "curtailed", "load": "dimmed"}


def device_panels(site: Site, series: SiteSeries) -> Iterator[Panel]:
    """Where there are too many, each kind is summed, and those that were moved furthest stand alone too."""

    def panel(devices: list[int], title: str) -> Panel:
        return Panel(HEIGHT_IN, partial(_draw, series, site.devices[devices[0]].kind, devices), title)

    def alone(device: int) -> Panel:
        part = site.devices[device]
        name = KINDS[part.kind].name
        return panel([device], shortened(part.id) + ("" if part.id == name else f" ({name})"))

    if len(site.devices) <= MOST_SINGLE:
        yield from map(alone, range(len(site.devices)))
        return
    summed = []
    for kind, look in KINDS.items():
        members = [i for i, part in enumerate(site.devices) if part.kind == kind]
        if len(members) > 1:
            summed += members
            yield panel(members, f"{look.name}, sum of {len(members):,}")
        else:
            yield from map(alone, members)
    moved_kw = np.nan_to_num(np.abs(series.device_p_kw - series.device_wishes_kw)).mean(axis=0).round(3)
    furthest = sorted((device for device in summed if moved_kw[device]), key=lambda device: -moved_kw[device])
    yield from map(alone, furthest[:MOST_BESIDE_SUMS])


def _draw(series: SiteSeries, kind: str, devices: list[int], axes: Axes) -> list[LegendEntry]:
    t_s = series.t_s
    colour = KINDS[kind].colour
    is_off = np.isnan(series.device_p_kw[:, devices]).all(axis=1)
    output_kw = np.nansum(series.device_p_kw[:, devices], axis=1)
    largest_kw = float(np.abs(output_kw).max())
    unit, unit_kw = power_unit(largest_kw)

    def summed(by_device_kw: Values) -> Values:
        return np.where(is_off, np.nan, np.nansum(by_device_kw[:, devices], axis=1) / unit_kw)

    output = output_kw / unit_kw
    axes.axhline(0, color=FAINT, linewidth=0.6, zorder=0)
    (curve,) = axes.plot(t_s, output, color=colour, linewidth=2.4)
    entries: list[LegendEntry] = [(curve, "import" if kind == "grid" else "output")]
    if kind == "grid":
        limits = [summed(series.device_min_kw), summed(series.device_max_kw)]
        entries += _draw_limits(axes, t_s, limits, within=max(3 * largest_kw / unit_kw, 1.0))
    else:
        wish = summed(series.device_wishes_kw)
        (asked,) = axes.plot(t_s, summed(series.device_setpoints_kw), color=INK, linewidth=0.8, dashes=(4, 2))
        (wished,) = axes.plot(t_s, wish, color="#888888", linewidth=0.8, zorder=1.5)
        entries += [(asked, "set-point"), (wished, "wish")]
        if kind in _WITHHELD and np.nan_to_num(np.abs(wish - output)).max() > 1e-3:
            shade = axes.fill_between(t_s, output, wish, color=colour, alpha=0.25, linewidth=0)
            entries.append((shade, _WITHHELD[kind]))
    if is_off.any():
        across = axes.get_xaxis_transform()
        idle = axes.fill_between(
            t_s, 0, 1, where=is_off.tolist(), transform=across, color="#E4E4E4", zorder=0
        )
        entries.append((idle, "off or dark"))
    at_least(axes, 0.1)
    axes.set_ylabel(unit)
    return entries


def _draw_limits(axes: Axes, t_s: Values, limits: list[Values], *, within: float) -> list[LegendEntry]:
    """A mains without a limit has a far one, which would flatten the curve."""
    entries: list[LegendEntry] = []
    for limit in limits:
        if (is_near := np.abs(limit) <= within).any():
            (line,) = axes.plot(t_s, np.where(is_near, limit, np.nan), color=ALARM, linewidth=0.8)
            entries = [(line, "its limit")]
    return entries
