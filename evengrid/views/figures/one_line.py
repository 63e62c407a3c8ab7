"""One state as a one-line diagram coloured by loading, above its voltage profile if it has voltages."""

import math
import textwrap
from collections import Counter, defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from evengrid.views.diagram import Place
from evengrid.views.figures.bands import BandGroup, band_groups
from evengrid.views.figures.captions import Caption, heading_of, is_live
from evengrid.views.figures.scenes import Scene
from evengrid.views.figures.sheet import (
    BAR_IN,
    GAP_IN,
    INDENT_IN,
    LINE_SPACING_IN,
    SYMBOL_IN,
    DrawingSheet,
    caption_width_in,
    device_height_in,
    font_of,
    sheet_for,
)
from evengrid.views.figures.style import ALARM, FAINT, INK, PHASE_COLOURS, LegendEntry, add_legend, new_figure
from evengrid.views.figures.symbols import BUS_MARKERS, ROLE_STYLES, TRANSFORMER, DeviceSymbol, Point
from evengrid.views.labels import line_labels, loading_label
from evengrid_grid.arrays import Vector
from evengrid_grid.assess import Assessment
from evengrid_grid.devices.pv import generation_name
from evengrid_grid.limits import OVERLOAD, excess_pu, is_overloaded
from evengrid_grid.phases import PHASES, on_conductor

MOST_NUMBERED = 5
LEAST_HEIGHT_IN = 1.5
"""The height that the colour bar needs beside a diagram of few rows."""
PROFILE_IN = 1.3
HEADING_LINE_IN = 0.19
LEGEND_COLUMN_IN = 2.9

_COLOURS = LinearSegmentedColormap.from_list("loading", ["#8FB8C9", "#A9C08A", "#E8C547", "#F08A00"])
_SCALE = ScalarMappable(Normalize(0, OVERLOAD), _COLOURS.with_extremes(over=ALARM))
_ARROW = {"arrowstyle": "-|>", "mutation_scale": 15, "color": INK, "linewidth": 0, "shrinkA": 0, "shrinkB": 0}


def scene_figure(scene: Scene) -> Figure:
    found = scene.assessment
    network = found.network
    groups = [] if found.is_all_dark else band_groups(network)
    with new_figure(network, 1.0, 1.0) as figure:
        sheet = sheet_for(found)
        sheet_width_in = sheet.columns_in[-1]
        padding_in = max(LEAST_HEIGHT_IN - sheet.rows_in[-1], 0.0) / 2
        sheet_height_in = sheet.rows_in[-1] + 2 * padding_in
        width_in = sheet_width_in + (1.9 if groups else 1.2)  # for the colour bar, and the voltages' axis
        heading = [
            line._replace(text=text)
            for line in heading_of(scene)
            for text in textwrap.wrap(line.text, int(width_in * 12))
        ]
        heights_in = [HEADING_LINE_IN * len(heading), sheet_height_in, *[PROFILE_IN] * len(groups)]
        top, axes, *profiles = figure.subplots(len(heights_in), sharex=True, height_ratios=heights_in)
        top.set(ylim=(len(heading), 0))
        top.set_axis_off()
        for row, line in enumerate(heading):
            top.text(0, row + 0.5, line.text, color=line.colour, va="center", fontsize=9.5)
        axes.set(xlim=(0, sheet_width_in), ylim=(sheet_height_in - padding_in, -padding_in))
        axes.set_axis_off()
        entries: list[LegendEntry] = []
        for draw in (_draw_devices, _draw_buses, _draw_lines):
            entries += draw(axes, sheet, found)
        entries += _draw_transformers(axes, sheet)
        entries += (_write_captions if sheet.captions else _number_worst_lines)(axes, sheet, found)
        for profile, group in zip(profiles, groups, strict=True):
            _draw_voltage_profile(profile, sheet, found, group)
        if groups and found.state.phases:
            entries += [
                (Line2D([], [], color=colour, marker="o", markersize=3), f"voltage on {phase}")
                for phase, colour in zip(PHASES, PHASE_COLOURS, strict=True)
            ]
        share = min(1.0, 3.0 / sheet_height_in)
        bar_axes = axes.inset_axes((1.0, (1 - share) / 2, 0.14 / sheet_width_in, share))
        figure.colorbar(_SCALE, cax=bar_axes, extend="max").set_label(loading_label(network))
        columns = int(width_in / LEGEND_COLUMN_IN)
        add_legend(figure, entries, loc="outside lower center", ncols=columns, labelspacing=0.7)
        legend_in = 0.22 * math.ceil(len(entries) / columns)
        figure.set_size_inches(width_in, sum(heights_in) + 0.15 * len(heights_in) + legend_in + 0.2)
    return figure


def _draw_devices(axes: Axes, sheet: DrawingSheet, found: Assessment) -> list[LegendEntry]:
    """Draw a bus's devices one below the other beside their captions, or without captions, side by side."""
    size_in = SYMBOL_IN * sheet.scale
    taken_in: dict[Place, float] = defaultdict(float)
    counts = Counter(sheet.diagram.devices)
    points: dict[DeviceSymbol, list[Point]] = defaultdict(list)
    for device, place in enumerate(sheet.diagram.devices):
        x, y = sheet.at(place)
        if sheet.captions:
            caption = sheet.captions.devices[device]
            top = y + 1.5 * GAP_IN + taken_in[place]
            point = (x + GAP_IN + size_in / 2, top + size_in / 2)
            _write(axes, caption, x=x + INDENT_IN, top=top, align="left")
            taken_in[place] += device_height_in(caption)
        else:
            point = (x + 0.75 * size_in + taken_in[place], y + 0.8 * size_in)
            # They overlap rather than reach under the next bus.
            room_in = sheet.columns_in[1] - sheet.columns_in[0] - 0.6 * size_in
            taken_in[place] += min(1.1 * size_in, room_in / counts[place])
        is_energised = found.state.energised[found.network.device_buses[device]]
        points[DeviceSymbol.of(found.state.devices[device], is_energised=is_energised)].append(point)
    for symbol, its_points in points.items():
        for layer in symbol.layers(its_points, size_pt=72 * size_in):
            axes.add_line(layer)
    generation = generation_name(found.network.devices)
    return [
        (
            tuple(DeviceSymbol(role, filled=0.7, is_on=True).layers([], size_pt=12)),
            style.legend_text.replace("PV", generation),
        )
        for role, style in ROLE_STYLES.items()
        if any(symbol.role == role for symbol in points)
    ]


def _bus_type(found: Assessment, bus: int) -> str:
    """The bus's key in `BUS_MARKERS`."""
    state = found.state
    load_kw = state.loads_kw[bus]
    if not state.energised[bus]:
        return "dark bus"
    if bands_pu := found.network.bands_pu:
        return "voltage outside its band" if excess_pu(state.voltages_pu[bus], bands_pu[bus]) else "bus"
    if state.supplying[bus]:
        return "supplier with a load" if load_kw else "supplier"
    return "load" if load_kw > 0 else "fixed generation" if load_kw else "bus"


def _plot_buses(axes: Axes, points: dict[int, Point], found: Assessment, scale: float) -> list[LegendEntry]:
    by_type = defaultdict(list)
    for bus, point in points.items():
        by_type[_bus_type(found, bus)].append(point)
    entries: list[LegendEntry] = []
    for name, marker in BUS_MARKERS.items():
        if name in by_type:
            scaled = marker | {"markersize": marker["markersize"] * scale, "mew": marker["mew"] * scale}
            axes.plot(*np.transpose(by_type[name]), zorder=4, **scaled)
            entries += [] if name == "bus" else [(Line2D([], [], **marker | {"markersize": 8}), name)]
    return entries


def _draw_buses(axes: Axes, sheet: DrawingSheet, found: Assessment) -> list[LegendEntry]:
    ends = [sorted([route.start, route.end]) for route in sheet.diagram.lines if not route.is_tie]
    busbars = [[sheet.at(near), sheet.at(near._replace(row=far.row))] for near, far in ends]
    axes.add_collection(LineCollection(busbars, colors="#555555", linewidths=1.2 * sheet.scale, zorder=3))
    return _plot_buses(axes, dict(enumerate(map(sheet.at, sheet.diagram.buses))), found, sheet.scale)


def _draw_lines(axes: Axes, sheet: DrawingSheet, found: Assessment) -> list[LegendEntry]:
    by_type = defaultdict(list)
    for line, is_controllable in enumerate(found.state.controllable):
        name = "controllable" if is_controllable else "uncontrollable"
        by_type[name if is_live(found, line) else "open or dark"].append(line)
    entries: list[LegendEntry] = []
    for name, dashes in (("controllable", "-"), ("uncontrollable", (0, (1, 1))), ("open or dark", "--")):
        if lines := by_type[name]:
            loadings = np.array(found.loadings)[lines]
            is_dead = name == "open or dark"
            widths = np.where(is_overloaded(loadings), 4.0, 1.0 if is_dead else 2.8) * max(sheet.scale, 0.4)
            style: dict[str, Any] = {"linestyle": dashes, "color": FAINT if is_dead else "#777777"}
            entries.append((Line2D([], [], linewidth=1.0 if is_dead else 2.4, **style), f"{name} line"))
            style["color"] = FAINT if is_dead else _SCALE.to_rgba(loadings)
            # Importing pandapower makes round ends the default, and those close the gaps between dots.
            paths = [sheet.path_of(line) for line in lines]
            axes.add_collection(LineCollection(paths, linewidths=widths, capstyle="butt", **style))
    return entries


def _draw_transformers(axes: Axes, sheet: DrawingSheet) -> list[LegendEntry]:
    anchors = [
        sheet.anchor_of(line) for line, route in enumerate(sheet.diagram.lines) if route.is_transformer
    ]
    if not anchors:
        return []
    style: dict[str, Any] = {"marker": TRANSFORMER, "mfc": "white", "mec": INK, "linestyle": "none"}
    axes.plot(*np.transpose(anchors), markersize=18 * sheet.scale, mew=sheet.scale, zorder=4, **style)
    return [(Line2D([], [], markersize=14, **style), "transformer")]


def _write(axes: Axes, caption: Caption, *, x: float, top: float, align: str) -> None:
    has_bars = any(line.bar is not None for line in caption)
    if has_bars:  # they line up, to the left of their texts
        left = x - caption_width_in(caption) / 2
        x = left + BAR_IN + GAP_IN / 2
        align = "left"
    for row, line in enumerate(caption):
        baseline = top + (row + 0.75) * LINE_SPACING_IN
        if line.bar is not None:
            for share, colour in ((1.0, "#E8E8E8"), (min(line.bar, 1.0), _SCALE.cmap(line.bar / OVERLOAD))):
                size = (share * BAR_IN, -0.6 * LINE_SPACING_IN)
                axes.add_patch(Rectangle((left, baseline), *size, facecolor=colour, linewidth=0, zorder=5))
        axes.text(x, baseline, line.text, color=line.colour, font=font_of(line), ha=align, zorder=5)


def _write_captions(axes: Axes, sheet: DrawingSheet, found: Assessment) -> list[LegendEntry]:
    """Write the captions of buses and lines, and mark the direction of each line's active power."""
    assert sheet.captions

    def write_above(caption: Caption, x: float, y: float, align: str) -> None:
        _write(axes, caption, x=x, top=y - GAP_IN - len(caption) * LINE_SPACING_IN, align=align)

    for place, caption in zip(sheet.diagram.buses, sheet.captions.buses, strict=True):
        x, y = sheet.at(place)
        write_above(caption, x + GAP_IN, y, "left")
    for line, flow_kw in enumerate(found.state.flows_kw):
        anchor = sheet.anchor_of(line)
        write_above(sheet.captions.lines[line], anchor[0], anchor[1], "center")
        if is_live(found, line) and abs(flow_kw) > 1e-4 * found.network.capacities_kw[line]:
            path = sheet.path_of(line)
            onward = np.sign(flow_kw) * (path[len(path) // 2 + 1] - path[len(path) // 2])
            step = 0.06 * onward / np.hypot(*onward)
            middle = anchor - (0.24 * sheet.diagram.lines[line].is_transformer, 0.0)
            axes.annotate("", middle + step, middle - step, arrowprops=_ARROW)
    entries: list[LegendEntry] = []
    if any(is_live(found, line) for line in range(len(found.loadings))):
        arrow = Line2D([], [], marker=">", markersize=4, color=INK, linestyle="none")
        carried = "current" if found.network.has_voltages else "flow"
        entries.append((arrow, f"active power's way; {carried} (loading)"))
    if found.state.devices and not found.is_all_dark:
        entries.append((Line2D([], [], linestyle="none"), "a device's power is positive into the grid"))
    return entries


def _number_worst_lines(axes: Axes, sheet: DrawingSheet, found: Assessment) -> list[LegendEntry]:
    """Number the most loaded lines, and name them in the legend, where names cannot cover each other."""
    labels = line_labels(found.network)
    live = [line for line in range(len(labels)) if is_live(found, line)]
    # Rounded, so that lines in series keep the file's order.
    worst = sorted(live, key=lambda line: -round(found.loadings[line], 6))[:MOST_NUMBERED]
    is_crowded = sheet.columns_in[1] - sheet.columns_in[0] < 0.2 or sheet.scale < 0.5
    entries: list[LegendEntry] = []
    for rank, line in enumerate(worst, 1):
        axes.annotate(
            str(rank),
            tuple(sheet.anchor_of(line)),
            (13 * (rank - (len(worst) + 1) / 2), 14) if is_crowded else (0, 7),
            textcoords="offset points",
            ha="center",
            fontsize=7,
            zorder=6,
            bbox={"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.6},
            arrowprops={"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0},
        )
        swatch = Line2D([], [], color=_SCALE.cmap(found.loadings[line] / OVERLOAD), linewidth=2.8)
        entries.append(
            (
                swatch,
                f"{rank}: {on_conductor(labels[line], found.conductor_of(line))}, {found.loadings[line]:.3f}",
            )
        )
    return entries


def _draw_voltage_profile(axes: Axes, sheet: DrawingSheet, found: Assessment, group: BandGroup) -> None:
    """Plot each voltage of the group against its band, straight below its bus in the diagram."""
    state = found.state
    scale = 0.8 * max(sheet.scale, 0.6)

    def points_at(voltages_pu: Vector) -> dict[int, Point]:
        heights = zip(group.buses, group.heights(voltages_pu).tolist(), strict=True)
        return {bus: (sheet.at(sheet.diagram.buses[bus])[0], y) for bus, y in heights if voltages_pu[bus]}

    def link(points: dict[int, Point], colour: str) -> None:
        links = [
            [points[start], points[end]]
            for (start, end), is_closed in zip(found.network.line_ends, state.closed, strict=True)
            if is_closed and start in points and end in points
        ]
        axes.add_collection(LineCollection(links, colors=colour, linewidths=0.8))

    marked = points_at(np.array(state.voltages_pu))
    if state.phases:
        for voltages_pu, colour in zip(np.array(state.phases.voltages_pu).T, PHASE_COLOURS, strict=True):
            points = points_at(voltages_pu)
            link(points, colour)
            axes.plot(*np.reshape([*points.values()], (-1, 2)).T, "o", color=colour, markersize=4 * scale)
        marked = {bus: point for bus, point in marked.items() if bus in found.out_of_band}
    else:
        link(marked, "#888888")
    _plot_buses(axes, marked, found, scale)
    axes.margins(y=0.1)
    group.mark_limits(axes)
    axes.tick_params(bottom=False, labelbottom=False)
    axes.spines["bottom"].set_visible(False)
