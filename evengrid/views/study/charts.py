"""The numbers behind the report's charts, which `page.js` draws."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from evengrid.studying.study import StudyResult
from evengrid.studying.totals import StudySeries
from evengrid.views.figures import style
from evengrid.views.labels import line_labels, short_names
from evengrid.views.study.days import Calendar
from evengrid.views.study.figures import BAND_EXCESS, DARK, LOADING, HeatScale, total_withheld_kw
from evengrid.views.study.summary import band_text, mains_buses, source_name, violated_steps
from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.network import Network
from evengrid_grid.numeric import Span

MOST_POINTS = 600_000
"""A report holds about this many steps, times controllers and variants. Beyond that, steps are merged."""
HEAT_MAP_FROM_DAYS = 3
LOGARITHMIC_FROM_H = 24 * 14
DURATION_POINTS = 200
MOST_TAP_CHARTS = 4
_VIOLATION_COLOURS = (DARK, "#C1121F", "#F08C00", "#7B3294", "#008B8B", "#8A929C")

Curve = Callable[[StudySeries], Vector]


class ChartedCurve(NamedTuple):
    values: Curve
    severity: Callable[[Vector], Vector] = np.abs
    """Of steps that are merged, the one with the highest severity is kept."""


class ChartedQuantity(NamedTuple):
    title: str
    curves: list[ChartedCurve]
    decimals: int
    limits: tuple[float, ...] = ()
    scale: HeatScale | None = None


def _live_loading(series: StudySeries) -> Vector:
    return np.where(np.isnan(series.band_excess_pu), np.nan, series.max_loading)


_LOADING = ChartedQuantity("Highest loading", [ChartedCurve(_live_loading)], 4, limits=(1.0,), scale=LOADING)
_BAND_EXCESS = ChartedQuantity(
    "Worst voltage, pu beyond its band",
    [ChartedCurve(lambda series: series.band_excess_pu)],
    4,
    limits=(0.0,),
    scale=BAND_EXCESS,
)


def chart_data(study: StudyResult, calendar: Calendar, *, first_day: int, variants: int) -> dict[str, Any]:
    """All that the charts of one study show, as JSON. They open on `first_day`."""
    steps = len(study.edges_s) - 1
    merged = math.ceil(steps * len(study.controllers) * variants / MOST_POINTS)
    withheld = list(_powers(study, {"Curtailed and deferred": total_withheld_kw}))
    powers: dict[str, Curve] = {
        "Import from the mains": lambda series: series.mains_kw,
        f"Delivered by {source_name(study.site)}": lambda series: series.pv_kw,
        "Batteries, discharging": lambda series: series.battery_kw,
    }
    summarised = [_LOADING, _BAND_EXCESS, *withheld]
    in_time = [_LOADING, _voltages(study), *withheld, *_powers(study, powers), *_tap_positions(study)]
    has_heat_maps = calendar.days >= HEAT_MAP_FROM_DAYS
    looks = style.controller_styles(study.controllers).values()
    return {
        "controllers": [
            {"name": name, "colour": look["color"], "width": look["linewidth"]}
            for name, look in zip(short_names(study.controllers), looks, strict=True)
        ],
        "first_date": calendar.first_day.isoformat(),
        "is_dated": calendar.is_dated,
        "first_day": first_day,
        "merged_steps": merged,
        "edges_s": _packed(calendar.local_s(np.append(study.edges_s[:-1:merged], study.edges_s[-1])), 3),
        "violations": _violations(study, calendar),
        "lines": line_labels(Network(study.site)),
        "in_time": [_time_chart(study, each, merged) for each in in_time],
        "heat_maps": [_heat_map(study, calendar, each) for each in summarised if has_heat_maps],
        "durations": [_duration_chart(study, each) for each in summarised],
    }


def _powers(study: StudyResult, curves: dict[str, Curve]) -> Iterator[ChartedQuantity]:
    """Each power that is ever other than 0, to four digits of its largest value."""
    for title, curve in curves.items():
        largest_kw = max(float(np.abs(curve(each.series)).max()) for each in study.controllers.values())
        if largest_kw > 1e-3:
            decimals = max(3 - math.floor(math.log10(largest_kw)), 0)
            yield ChartedQuantity(f"{title}, kW", [ChartedCurve(curve)], decimals)


def _voltages(study: StudyResult) -> ChartedQuantity:
    """The highest and the lowest voltage. Where bands differ the narrowest is drawn, which hides nothing."""
    site = study.site
    held = mains_buses(site)
    bands_pu = {band for bus, band in zip(site.buses, site.bands_pu, strict=True) if bus.id not in held}
    bands_pu = bands_pu or set(site.bands_pu)
    band_pu = Span(low=max(each.low for each in bands_pu), high=min(each.high for each in bands_pu))
    drawn = "narrowest band" if len(bands_pu) > 1 else "band"
    title = f"Voltage range; {drawn} {band_text(band_pu)}"
    curves = [
        ChartedCurve(lambda series: series.highest_voltage_pu),
        ChartedCurve(lambda series: series.lowest_voltage_pu, severity=np.negative),
    ]
    return ChartedQuantity(title, curves, 4, limits=band_pu)


def _tap_positions(study: StudyResult) -> list[ChartedQuantity]:
    def curve(changer: int) -> ChartedCurve:
        return ChartedCurve(lambda series: series.tap_positions[:, changer].astype(float))

    names = list(next(iter(study.controllers.values())).taps)[:MOST_TAP_CHARTS]
    return [ChartedQuantity(f"Tap position of {name}", [curve(k)], 0) for k, name in enumerate(names)]


def _heading(quantity: ChartedQuantity) -> dict[str, Any]:
    return {"title": quantity.title, "decimals": quantity.decimals, "limits": quantity.limits}


def _time_chart(study: StudyResult, quantity: ChartedQuantity, merged: int) -> dict[str, Any]:
    curves = []
    for controller, result in enumerate(study.controllers.values()):
        for curve in quantity.curves:
            values = curve.values(result.series)
            kept = _severest(curve.severity(values), merged)
            curves.append({"controller": controller, "values": _packed(values[kept], quantity.decimals)})
            if quantity is _LOADING and study.site.lines:
                curves[-1]["lines"] = _packed(result.series.max_line[kept].astype(float), 0)
    return _heading(quantity) | {"curves": curves}


def _severest(severity: Vector, merged: int) -> Indices:
    """The index of the highest value in each run of `merged` values."""
    padded = np.append(np.nan_to_num(severity, nan=-np.inf), [-np.inf] * (-len(severity) % merged))
    kept: Indices = np.arange(0, len(severity), merged) + padded.reshape(-1, merged).argmax(axis=1)
    return kept


def _violations(study: StudyResult, calendar: Calendar) -> list[dict[str, Any]]:
    """Each kind of violation that occurs, with its intervals under each controller. They are never merged."""
    edges_s = calendar.local_s(study.edges_s).round(3)

    def intervals_s(flags: Flags) -> list[list[float]]:
        changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
        found: list[list[float]] = edges_s[changes].reshape(-1, 2).tolist()
        return found

    by_controller = [violated_steps(study, each) for each in study.controllers.values()]
    return [
        {"name": name, "colour": colour, "intervals_s": [intervals_s(each[name]) for each in by_controller]}
        for name, colour in zip(by_controller[0], _VIOLATION_COLOURS, strict=True)
        if any(each[name].any() for each in by_controller)
    ]


def _heat_map(study: StudyResult, calendar: Calendar, quantity: ChartedQuantity) -> dict[str, Any]:
    """The worst value of each hour, day after day, and the dark hours if the scale has a colour for them."""
    maps = []
    for result in study.controllers.values():
        cells = calendar.highest(quantity.curves[0].values(result.series))
        is_dark = calendar.highest(result.series.dark_buses.astype(float)) > 0
        dark = np.flatnonzero(is_dark).tolist() if quantity.scale else []
        maps.append({"values": _packed(cells.ravel(), quantity.decimals), "dark": dark})
    return _heading(quantity) | {"maps": maps, "classes": quantity.scale and quantity.scale.classes}


def _duration_chart(study: StudyResult, quantity: ChartedQuantity) -> dict[str, Any]:
    hours = np.diff(study.edges_s) / 3600
    is_logarithmic = study.hours >= LOGARITHMIC_FROM_H
    spread = [spaced(1, len(hours), DURATION_POINTS) for spaced in (np.linspace, np.geomspace)]
    ranks = np.unique(np.round(spread).astype(int)) - 1
    curves = []
    for controller, result in enumerate(study.controllers.values()):
        values = quantity.curves[0].values(result.series)
        order = np.argsort(-values)
        ends_h = hours[order].cumsum()[ranks]
        curves.append(
            {
                "controller": controller,
                "hours": _packed(np.append(ends_h[0] / 2 * is_logarithmic, ends_h), 6),
                "values": _packed(values[order][np.append(0, ranks)], quantity.decimals),
            }
        )
    return _heading(quantity) | {"curves": curves, "is_logarithmic": is_logarithmic}


def _packed(values: Vector, decimals: int) -> dict[str, Any]:
    """Values as whole differences in their last decimal, which takes half the room. NaN becomes null."""
    is_known = ~np.isnan(values)
    differences = np.full(len(values), None)
    differences[is_known] = np.diff(np.round(values[is_known] * 10**decimals).astype(np.int64), prepend=0)
    return {"decimals": decimals, "differences": differences.tolist()}
