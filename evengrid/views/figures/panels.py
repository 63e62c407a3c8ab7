"""One run as a stack of panels: its limits, what its suppliers or devices did, and every measure.

For the paper's model, these are the paper's three: line loadings, estimates and set-points.
"""

import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from evengrid.runs.run import Run
from evengrid.views.figures.bands import BandGroup, band_groups
from evengrid.views.figures.style import (
    ALARM,
    COLOURS,
    FAINT,
    INK,
    LegendEntry,
    add_legend,
    new_figure,
    power_unit,
)
from evengrid.views.figures.symbols import ROLE_STYLES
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
from evengrid.views.labels import line_labels, run_title, shortened, unknown_remark
from evengrid.views.scoring import score_run
from evengrid.views.series import SiteSeries, TimeSeries, time_series
from evengrid_grid.arrays import Vector
from evengrid_grid.limits import band_margin_pu
from evengrid_grid.measures import MEASURES, Measure
from evengrid_grid.phases import PHASES, on_conductor
from evengrid_grid.state import Role

MOST_NAMED_BUSES = 6
MOST_NAMED_IN_LOW_PANEL = 4
MOST_DEVICE_PANELS = 7
"""With more devices, each role's are summed in one panel."""
MOST_BESIDE_SUMS = 3
MOST_VECTOR_POINTS = 50_000
"""More grey points than this become an image inside an SVG or PDF, which keeps the file small."""
TITLE_LETTERS = 100
_LEGEND_BESIDE: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1.01, 1.0),
    "borderaxespad": 0.0,
    "labelspacing": 0.35,
    "alignment": "left",
    "title_fontproperties": {"size": 8, "weight": "bold"},
}


def run_figure(run: Run) -> Figure:
    trace = Trace(run=run, series=time_series(run), score=score_run(run, solves=False), style={"color": INK})
    panels = list(_panels(trace))
    with new_figure(run.network, 9.0, sum([panel.height_in for panel in panels]) + 1.0) as figure:
        legends = draw_panels(figure, panels, [trace])
        for axes, panel, entries in zip(figure.axes, panels, legends, strict=True):
            add_legend(axes, entries, title=panel.legend_title, **_LEGEND_BESIDE)
        title = (
            f"{run_title(run)}\n{textwrap.fill(trace.outcome, TITLE_LETTERS)}{unknown_remark(run.network)}"
        )
        figure.suptitle(title, x=0.01, ha="left", fontsize=10)
    return figure


def _panels(trace: Trace) -> Iterator[Panel]:
    network = trace.run.network
    yield Panel(2.2, partial(_draw_loadings, trace), marks_outages=True)
    for group in band_groups(network):
        yield Panel(1.6, partial(_draw_voltages, trace, group), marks_outages=True)
    if network.suppliers:
        yield Panel(2.1, partial(_draw_estimates, trace.series), marks_outages=True)
        yield Panel(2.1, partial(_draw_setpoints, trace.series), marks_outages=True)
    if network.devices:
        if frequency_moves(trace):
            yield Panel(1.0, partial(draw_frequency, [trace]), marks_outages=True)
        yield from _active_power_panels(trace)
        yield from _device_state_panels(trace)
    yield from _measure_panels(trace)


def _draw_curves(
    axes: Axes, t_s: Vector, values: Vector, named: dict[int, str], unnamed: Sequence[int] = ()
) -> list[LegendEntry]:
    """Plot columns of `values`: the named ones in colour, and the others in grey."""
    # Each curve is thinner than the one below it, so that those in consensus all stay visible.
    widths = np.linspace(2.4, 0.9, len(named))
    entries: list[LegendEntry] = [
        (axes.plot(t_s, values[:, column], color=colour, linewidth=width)[0], label)
        for (column, label), colour, width in zip(named.items(), COLOURS, widths, strict=False)
    ]
    if unnamed:
        grey = LineCollection(
            [np.column_stack((t_s, values[:, column])) for column in unnamed],
            colors=FAINT,
            linewidths=0.6,
            zorder=1,
            rasterized=len(unnamed) * len(t_s) > MOST_VECTOR_POINTS,
        )
        entries.append((axes.add_collection(grey), f"{len(unnamed):,} more"))
        axes.autoscale_view()
    return entries


def _draw_ranked(
    axes: Axes, t_s: Vector, values: Vector, *, names: list[str], ranks: Vector, most: int
) -> list[LegendEntry]:
    """Plot each column that has any value, and name the `most` with the highest ranks."""
    columns = np.flatnonzero(~np.isnan(values).all(axis=0)).tolist()
    columns.sort(key=lambda column: -round(ranks.item(column), 6))
    count = most + 1 if len(columns) == most + 1 else most  # "1 more" would take a line too
    named = {column: names[column] for column in columns[:count]}
    return _draw_curves(axes, t_s, values, named, columns[count:])


def _widen(axes: Axes, least_span: float) -> None:
    """Give the y axis at least this span, so that rounding noise does not fill the panel."""
    low, high = axes.get_ylim()
    if high - low < least_span:
        middle = (low + high) / 2
        axes.set_ylim(middle - least_span / 2, middle + least_span / 2)


def _draw_loadings(trace: Trace, axes: Axes) -> list[LegendEntry]:
    """Name the lines with the highest peaks. With suppliers, the uncontrollable lines share one curve."""
    series = trace.series
    network = trace.run.network
    shown = series.controllable if network.suppliers else ~np.isnan(series.loadings)
    loadings = np.where(shown, series.loadings, np.nan)
    # Lines in series carry the same flow, and one curve stands for them all.
    alike = defaultdict(list)
    for line in np.flatnonzero(shown.any(axis=0)).tolist():
        alike[np.nan_to_num(loadings[:, line], nan=-1.0).round(4).tobytes()].append(line)
    peaks = np.nan_to_num(loadings).max(axis=0)
    groups = sorted(alike.values(), key=lambda lines: -peaks[lines[0]])
    labels = list(line_labels(network))
    for line, frame in enumerate(np.nan_to_num(loadings).argmax(axis=0).tolist()):
        labels[line] = on_conductor(labels[line], trace.run.assessments[frame].conductor_of(line))
    most = len(COLOURS)
    named = {
        first: labels[first] + (f" and {len(rest)} alike" if rest else "") for first, *rest in groups[:most]
    }
    unnamed = [line for lines in groups[most:] for line in lines]
    entries = _draw_curves(axes, series.t_s, loadings, named, unnamed)
    entries += draw_uncontrollable(axes, series) if network.suppliers else []
    return entries + mark_loading_limit(axes, [trace])


def _draw_voltages(trace: Trace, group: BandGroup, axes: Axes) -> list[LegendEntry]:
    """Name the buses that came nearest to an end of their band, or went furthest beyond it."""
    series = trace.ac_series
    voltages_pu = series.each_voltage_pu
    ranks = -np.fmin.reduce(band_margin_pu(voltages_pu[..., group.buses], group.limits_pu)).ravel()
    phases = [None] if series.phase_voltages_pu is None else PHASES
    names = [on_conductor(shortened(series.buses[bus]), phase) for phase in phases for bus in group.buses]
    heights = group.heights(voltages_pu).reshape(len(voltages_pu), -1)
    entries = _draw_ranked(axes, series.t_s, heights, names=names, ranks=ranks, most=MOST_NAMED_BUSES)
    return entries + mark_voltage_limits(axes, [trace], group)


def _split_suppliers(series: TimeSeries) -> tuple[dict[int, str], list[int]]:
    """The names of the suppliers whose set-points moved the most, by column, and the others' columns."""
    moves_kw = np.nan_to_num(np.fmax.reduce(series.setpoints_kw) - np.fmin.reduce(series.setpoints_kw))
    ranked = np.lexsort((-np.nan_to_num(series.estimates).max(axis=0), -moves_kw.round(6))).tolist()
    named = {column: shortened(series.suppliers[column]) for column in sorted(ranked[: len(COLOURS)])}
    return named, ranked[len(COLOURS) :]


def _draw_estimates(series: TimeSeries, axes: Axes) -> list[LegendEntry]:
    entries = _draw_curves(axes, series.t_s, series.estimates, *_split_suppliers(series))
    start_at_zero(axes, 0.1)
    axes.set_ylabel("estimated downstream loading")
    return entries


def _draw_setpoints(series: TimeSeries, axes: Axes) -> list[LegendEntry]:
    named, unnamed = _split_suppliers(series)
    unit, unit_kw = power_unit(float(np.abs(np.nan_to_num(series.setpoints_kw)).max()))
    entries = _draw_curves(axes, series.t_s, series.setpoints_kw / unit_kw, named, unnamed)
    for column, colour in zip(named, COLOURS, strict=False):
        axes.plot(series.t_s, series.outputs_kw[:, column] / unit_kw, ":", color=colour, linewidth=1.2)
    axes.set_ylabel(f"set-point, {unit}")
    return [*entries, (Line2D([], [], linestyle=":", color=INK), "output, after droop")]


def _active_power_panels(trace: Trace) -> Iterator[Panel]:
    """A panel for each device, or with too many, for each role's sum and the devices moved furthest."""
    series = trace.ac_series
    parts = trace.run.network.devices

    def panel(devices: list[int], title: str) -> Panel:
        return Panel(1.1, partial(_draw_active_power, series, parts[devices[0]].role, devices), title)

    def alone(device: int) -> Panel:
        part = parts[device]
        name = ROLE_STYLES[part.role].name if part.kind == part.role else part.kind
        return panel([device], shortened(part.id) + ("" if part.id == name else f" ({name})"))

    if len(parts) <= MOST_DEVICE_PANELS:
        yield from map(alone, range(len(parts)))
        return
    summed = []
    for role, style in ROLE_STYLES.items():
        members = [device for device, part in enumerate(parts) if part.role == role]
        if len(members) > 1:
            summed += members
            yield panel(members, f"{style.name}, sum of {len(members):,}")
        else:
            yield from map(alone, members)
    moved_kw = np.nan_to_num(np.abs(series.device_p_kw - series.device_wishes_kw)).mean(axis=0).round(3)
    furthest = sorted((device for device in summed if moved_kw[device]), key=lambda device: -moved_kw[device])
    yield from map(alone, furthest[:MOST_BESIDE_SUMS])


def _draw_active_power(series: SiteSeries, role: Role, devices: list[int], axes: Axes) -> list[LegendEntry]:
    """Plot the devices' summed output beside their set-point and wish, or for the mains, its limits."""
    t_s = series.t_s
    style = ROLE_STYLES[role]
    is_off = np.isnan(series.device_p_kw[:, devices]).all(axis=1)
    output_kw = np.nansum(series.device_p_kw[:, devices], axis=1)
    largest_kw = float(np.abs(output_kw).max())
    unit, unit_kw = power_unit(largest_kw)

    def summed(by_device_kw: Vector) -> Vector:
        return np.where(is_off, np.nan, np.nansum(by_device_kw[:, devices], axis=1) / unit_kw)

    output = output_kw / unit_kw
    axes.axhline(0, color=FAINT, linewidth=0.6, zorder=0)
    (curve,) = axes.plot(t_s, output, color=style.colour, linewidth=2.4)
    entries: list[LegendEntry] = [(curve, "import" if role == "grid" else "output")]
    if role == "grid":
        # A mains without a limit has a far one, which would flatten the curve.
        limits = np.column_stack([summed(series.device_min_kw), summed(series.device_max_kw)])
        limits[np.abs(limits) > max(3 * largest_kw / unit_kw, 1.0)] = np.nan
        if (is_near := ~np.isnan(limits).all(axis=0)).any():
            entries.append((axes.plot(t_s, limits[:, is_near], color=ALARM, linewidth=0.8)[0], "its limit"))
    else:
        wish = summed(series.device_wishes_kw)
        (asked,) = axes.plot(t_s, summed(series.device_setpoints_kw), color=INK, linewidth=0.8, dashes=(4, 2))
        (wished,) = axes.plot(t_s, wish, color="#888888", linewidth=0.8, zorder=1.5)
        entries += [(asked, "set-point"), (wished, "wish")]
        if style.withheld_as and np.nan_to_num(np.abs(wish - output)).max() > 1e-3:
            shade = axes.fill_between(t_s, output, wish, color=style.colour, alpha=0.25, linewidth=0)
            entries.append((shade, style.withheld_as))
    if is_off.any():
        full_height = axes.get_xaxis_transform()
        shade = axes.fill_between(
            t_s, 0, 1, is_off.tolist(), transform=full_height, color="#E4E4E4", zorder=0
        )
        entries.append((shade, "off or dark"))
    _widen(axes, 0.1)
    axes.set_ylabel(unit)
    return entries


def _device_state_panels(trace: Trace) -> Iterator[Panel]:
    """Panels of the devices' reactive power, charge and deferred energy, each only if some device has it."""
    series = trace.ac_series

    def draw(values: Vector, label: str, axes: Axes, **limits: Any) -> list[LegendEntry]:
        moves = np.fmax.reduce(values) - np.fmin.reduce(values)
        most = MOST_NAMED_IN_LOW_PANEL
        entries = _draw_ranked(
            axes, series.t_s, values, names=list(map(shortened, series.devices)), ranks=moves, most=most
        )
        _widen(axes, 0.1)
        axes.set(ylabel=label, **limits)
        return entries

    # The mains is left out, as it only makes up the rest.
    is_mains = np.array([part.role == "grid" for part in trace.run.network.devices])
    if (is_reactive := ~is_mains & np.nan_to_num(series.device_q_kvar).any(axis=0)).any():
        q_kvar = np.where(is_reactive, series.device_q_kvar, np.nan)
        yield Panel(1.1, partial(draw, q_kvar, "reactive power,\nkvar"))
    if not np.isnan(series.device_soc).all():
        percent = 100 * series.device_soc
        yield Panel(1.0, partial(draw, percent, "charge, %", ylim=(-5, 105), yticks=(0, 50, 100)))
    if most_kwh := np.nan_to_num(series.device_deferred_kwh).max():
        top_kwh = max(1.05 * most_kwh, 0.01)
        ylim = (-0.04 * top_kwh, top_kwh)
        yield Panel(1.0, partial(draw, series.device_deferred_kwh, "deferred,\nkWh", ylim=ylim))


def _measure_panels(trace: Trace) -> Iterator[Panel]:
    """Every measure that the run has the channels for. Those of one unit share panels."""

    def draw(unit: str, curves: list[tuple[Measure, Vector]], axes: Axes) -> list[LegendEntry]:
        measures, columns = zip(*curves, strict=True)
        labels = [measure.label for measure in measures]
        entries = _draw_curves(axes, trace.series.t_s, np.column_stack(columns), dict(enumerate(labels)))
        for limit in filter(None, (measure.limit for measure in measures)):
            entries.append((axes.axhline(limit, color=ALARM, linewidth=0.8), f"limit, {limit:g} {unit}"))
        _widen(axes, 0.1)
        axes.set_ylabel(unit)
        return entries

    by_unit = defaultdict(list)
    for measure in MEASURES:
        values = np.array([measure.value_of(each) for each in trace.run.assessments], dtype=float)
        if not np.isnan(values).all():
            by_unit[measure.unit].append((measure, values))
    for unit, curves in by_unit.items():
        for first in range(0, len(curves), MOST_NAMED_IN_LOW_PANEL):
            yield Panel(1.0, partial(draw, unit, curves[first : first + MOST_NAMED_IN_LOW_PANEL]))
