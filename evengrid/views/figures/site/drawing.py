"""A site as a one-line diagram with its devices, above the voltage along its feeders."""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from evengrid.views.figures.diagram import ARROW, SCALE, Canvas, course_of, draw_lines, number_the_worst
from evengrid.views.figures.scenes import Scene
from evengrid.views.figures.site.bands import band_groups
from evengrid.views.figures.site.captions import TEXT_IN, Caption
from evengrid.views.figures.site.heading import heading_of
from evengrid.views.figures.site.layout import (
    GAP_IN,
    INDENT_IN,
    SYMBOL_IN,
    Captions,
    Layout,
    device_height_in,
    line_room_in,
    site_layout,
)
from evengrid.views.figures.site.profile import OUTSIDE, draw_profile
from evengrid.views.figures.site.symbols import KINDS, TRANSFORMER, Point, filled_share, symbol, symbol_key
from evengrid.views.figures.style import INK, LegendEntry, add_legend, new_figure
from evengrid.views.series import Values
from evengrid_grid.points import SitePoint

PROFILE_IN = 1.3
MARGINS_IN = 1.9
"""Beside the diagram: the voltages' scale, and the colour bar."""
HEADING_IN = 0.19
LEGEND_COLUMN_IN = 2.9


def site_drawing(scene: Scene, point: SitePoint) -> Figure:
    groups = band_groups(point.grid) if len(point.dark) < len(point.voltages_pu) else []
    with new_figure(point.grid, 1.0, 1.0) as figure:
        layout = site_layout(scene, point)
        width_in = layout.width_in + MARGINS_IN
        heading = list(heading_of(scene, point, letters=int(width_in * 12)))
        heights_in = [HEADING_IN * len(heading), layout.height_in, *[PROFILE_IN] * len(groups)]
        top, axes, *profiles = figure.subplots(len(heights_in), sharex=True, height_ratios=heights_in)
        top.set(ylim=(len(heading), 0))
        top.set_axis_off()
        for row, words in enumerate(heading):
            top.text(0, row + 0.5, words.text, color=words.colour, va="center", fontsize=9.5)
        axes.set(xlim=(0, layout.width_in), ylim=(layout.height_in, 0))
        axes.set_axis_off()
        sheet = Canvas(axes, layout.places, layout.size)
        entries = [
            *_draw_devices(sheet, layout, point),
            *_draw_buses(sheet, point),
            *draw_lines(sheet, scene),
        ]
        entries += _draw_transformers(sheet, layout, point)
        if layout.captions:
            entries += _write_captions(sheet, layout.captions, scene, point)
        else:
            entries += number_the_worst(sheet, scene, fanned=layout.size < 0.5)
        for profile, group in zip(profiles, groups, strict=True):
            draw_profile(profile, sheet, point, group)
        share = min(1.0, 3.0 / layout.height_in)
        bar_axes = axes.inset_axes((1.0, (1 - share) / 2, 0.14 / layout.width_in, share))
        figure.colorbar(SCALE, cax=bar_axes, extend="max").set_label("current / rating")
        columns = int(width_in / LEGEND_COLUMN_IN)
        add_legend(figure, entries, loc="outside lower center", ncols=columns, labelspacing=0.7)
        legend_in = 0.22 * -(-len(entries) // columns)
        figure.set_size_inches(width_in, sum(heights_in) + 0.15 * len(heights_in) + legend_in + 0.2)
    return figure


def _draw_buses(sheet: Canvas, point: SitePoint) -> list[LegendEntry]:
    entries: list[LegendEntry] = []
    dot: dict[str, Any] = {"marker": "o", "color": INK, "linestyle": "none"}
    cross: dict[str, Any] = {"marker": "X", "mfc": INK, "mec": "white", "linestyle": "none"}
    for buses, look, size_pt, label in (
        (list(point.voltages_pu), dot, 5, ""),
        (point.out_of_band, OUTSIDE, 10, "voltage outside its band"),
        (point.dark, cross, 10, "dark bus"),
    ):
        if buses:
            xs, ys = zip(*(sheet.places[bus] for bus in buses), strict=True)
            sheet.axes.plot(xs, ys, markersize=size_pt * sheet.size, zorder=4, **look)
            entries += [(Line2D([], [], markersize=8, **look), label)] if label else []
    return entries


class _Symbol(NamedTuple):
    kind: str
    share: float
    is_on: bool


def _draw_devices(sheet: Canvas, layout: Layout, point: SitePoint) -> list[LegendEntry]:
    """One below the other beside their captions, or else side by side."""
    size_in = SYMBOL_IN * sheet.size
    taken_in: dict[str, float] = defaultdict(float)
    counts = Counter(part.bus for part in point.grid.devices)
    alike: dict[_Symbol, list[Point]] = defaultdict(list)
    for part in point.grid.devices:
        x, y = sheet.places[part.bus]
        if layout.captions:
            caption = layout.captions.devices[part.id]
            top = y + 1.5 * GAP_IN + taken_in[part.bus]
            place = (x + GAP_IN + size_in / 2, top + size_in / 2)
            _write(sheet, caption, x=x + INDENT_IN, top=top, align="left")
            taken_in[part.bus] += device_height_in(caption)
        else:
            place = (x + 0.75 * size_in + taken_in[part.bus], y + 0.8 * size_in)
            # They overlap rather than reach under the next bus.
            taken_in[part.bus] += min(1.1 * size_in, (layout.column_in - 0.6 * size_in) / counts[part.bus])
        reading = point.devices[part.id]
        is_on = reading.online and point.voltages_pu[part.bus] > 0
        alike[
            _Symbol(kind=part.kind, share=round(filled_share(reading, is_on=is_on), 2), is_on=is_on)
        ].append(place)
    for each, places in alike.items():
        for layer in symbol(each.kind, places, share=each.share, is_on=each.is_on, size_pt=72 * size_in):
            sheet.axes.add_line(layer)
    return [symbol_key(kind) for kind in KINDS if any(each.kind == kind for each in alike)]


def _spot(sheet: Canvas, captions: Captions | None, point: SitePoint, line: int) -> Values:
    """Where a line bears its marks: clear of the caption of the bus that it comes from."""
    part = point.grid.lines[line]
    course = course_of(sheet, part)
    if captions and part.closed:
        return np.array([course[:, 0].max() - line_room_in(captions.lines[line]) / 2, course[0, 1]])
    middle: Values = course[len(course) // 2]
    return middle


def _draw_transformers(sheet: Canvas, layout: Layout, point: SitePoint) -> list[LegendEntry]:
    lines = enumerate(point.grid.lines)
    spots = [_spot(sheet, layout.captions, point, k) for k, line in lines if line.is_transformer]
    if not spots:
        return []
    look: dict[str, Any] = {"marker": TRANSFORMER, "mfc": "white", "mec": INK, "linestyle": "none"}
    sheet.axes.plot(*np.transpose(spots), markersize=18 * sheet.size, mew=sheet.size, zorder=4, **look)
    return [(Line2D([], [], markersize=14, **look), "transformer")]


def _write(sheet: Canvas, caption: Caption, *, x: float, top: float, align: str) -> None:
    for row, words in enumerate(caption):
        baseline = top + (row + 0.75) * TEXT_IN
        sheet.axes.text(x, baseline, words.text, color=words.colour, font=words.font, ha=align, zorder=5)


def _write_captions(sheet: Canvas, captions: Captions, scene: Scene, point: SitePoint) -> list[LegendEntry]:
    def write_above(caption: Caption, x: float, y: float, align: str) -> None:
        _write(sheet, caption, x=x, top=y - GAP_IN - len(caption) * TEXT_IN, align=align)

    for bus, caption in captions.buses.items():
        x, y = sheet.places[bus]
        write_above(caption, x + GAP_IN, y, "left")
    for k, (line, flow) in enumerate(zip(point.grid.lines, point.lines, strict=True)):
        spot = _spot(sheet, captions, point, k)
        write_above(captions.lines[k], spot[0], spot[1], "center")
        if abs(flow.flow_kw) > 1e-3 * flow.capacity_kw:
            course = course_of(sheet, line)
            onward = np.sign(flow.flow_kw) * (course[len(course) // 2 + 1] - course[len(course) // 2])
            step = 0.06 * onward / np.hypot(*onward)
            tail = spot - (0.24 * line.is_transformer, 0.0)
            sheet.axes.annotate("", tail + step, tail - step, arrowprops=ARROW)
    arrow = Line2D([], [], marker=">", markersize=4, color=INK, linestyle="none")
    signs = (Line2D([], [], linestyle="none"), "a device's power is positive into the grid")
    return [(arrow, "active power's way; current (loading)"), signs] if any(scene.carrying) else []
