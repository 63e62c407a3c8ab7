"""The paper's model as a one-line diagram, coloured by loading."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from evengrid.views.figures.diagram import (
    ARROW,
    SCALE,
    Canvas,
    by_loading,
    course_of,
    draw_lines,
    number_the_worst,
)
from evengrid.views.figures.scenes import Scene
from evengrid.views.figures.style import (
    ALARM,
    INK,
    LegendEntry,
    add_legend,
    new_figure,
    power_unit,
)
from evengrid.views.labels import shortened, unknown_remark
from evengrid.views.tree_layout import tree_layout
from evengrid_grid.limits import OVERLOAD, is_alarming
from evengrid_grid.notes import listed

LARGEST_IN = (16.0, 14.0)
"""A grid whose labels do not fit into this is drawn without them."""
ROW_IN = 0.62
LETTER_IN = 0.07
ID_LETTERS = 18
SUPPLIER_COLOUR = "#117733"
LOAD_COLOUR = "#2166AC"


def grid_figure(scene: Scene) -> Figure:
    grid = scene.grid
    places = tree_layout(scene.grid)
    columns, rows = (max(place[axis] for place in places.values()) + 1 for axis in (0, 1))
    column_in = max(0.8, LETTER_IN * (2 + max(len(shortened(bus, ID_LETTERS)) for bus in places)))
    labelled = columns * column_in <= LARGEST_IN[0] and rows * ROW_IN <= LARGEST_IN[1]
    width_in, height_in = (columns * column_in, rows * ROW_IN) if labelled else (10.0, min(rows * 0.3, 10.0))
    size = 1.0 if labelled else float(np.clip(min(width_in / columns, height_in / rows) / 0.25, 0.2, 0.7))
    with new_figure(grid, max(width_in + 1.0, 8.0), max(height_in, 1.6) + 1.5) as figure:
        axes = figure.subplots()
        sheet = Canvas(axes, places, size)
        entries = [*_draw_buses(sheet, scene), *draw_lines(sheet, scene)]
        if labelled:
            entries += _label_all(sheet, scene)
        else:
            entries += number_the_worst(sheet, scene)
        spare_x = max(0.5, 0.02 * columns)
        spare_y = max(0.6, 0.02 * rows)
        axes.set(xlim=(-spare_x, columns - 1 + spare_x), ylim=(rows - 1 + spare_y, -spare_y))
        axes.set_axis_off()
        axes.set_title("\n".join([scene.title, *_summary(scene)]) + unknown_remark(grid))
        bar = figure.colorbar(SCALE, ax=axes, extend="max", shrink=min(1.0, 3.5 / height_in), pad=0.01)
        bar.set_label("flow / capacity")
        add_legend(figure, entries, loc="outside lower center", ncols=4)
    return figure


def _summary(scene: Scene) -> Iterator[str]:
    if scene.dark:
        yield f"DARK BUSES: {len(scene.dark):,} of {len(scene.grid.buses):,}"
    flows = [flow for _, flow in by_loading(scene)]
    worst = {flow.controllable: flow for flow in reversed(flows)}
    for flow in sorted(worst.values(), key=flows.index):
        label = "worst loading" if flow.controllable else "worst uncontrollable line"
        yield f"{label}: {flow.loading:.3f} on {shortened(flow.name, 40)}"
    if scene.supply and (beyond := scene.supply.suppliers_beyond_limits):
        short = "SUPPLY SHORT; " if scene.supply.lacking_kw else ""
        yield f"{short}BEYOND THEIR LIMITS: {listed([shortened(each.bus, ID_LETTERS) for each in beyond], 3)}"
    if is_alarming(offset_hz := scene.point.frequency_offset_hz, nominal_hz=scene.grid.frequency_hz):
        yield f"FREQUENCY OUT: {scene.grid.frequency_hz + offset_hz:.2f} Hz"


def _draw_buses(sheet: Canvas, scene: Scene) -> list[LegendEntry]:
    kinds: dict[str, list[str]] = {}
    for bus, load_kw in scene.loads_kw.items():
        supplies = bus in scene.point.outputs_kw
        if bus in scene.dark:
            kind = "dark bus"
        elif supplies:
            kind = "supplier with a load" if load_kw else "supplier"
        else:
            kind = "load" if load_kw > 0 else "fixed generation" if load_kw else ""
        kinds.setdefault(kind, []).append(bus)
    entries: list[LegendEntry] = []
    for kind, marker, face, edge, points in (
        ("", "o", INK, INK, 3),
        ("supplier", "^", SUPPLIER_COLOUR, SUPPLIER_COLOUR, 9),
        ("supplier with a load", "D", SUPPLIER_COLOUR, "none", 9),
        ("load", "v", LOAD_COLOUR, LOAD_COLOUR, 9),
        ("fixed generation", "^", "white", SUPPLIER_COLOUR, 9),
        ("dark bus", "X", INK, "white", 9),
    ):
        if buses := kinds.get(kind):
            look: dict[str, Any] = {"marker": marker, "mfc": face, "mec": edge, "linestyle": "none"}
            if marker == "D":  # a supplier's triangle on top of a load's
                look |= {"fillstyle": "top", "markerfacecoloralt": LOAD_COLOUR}
            xs, ys = zip(*(sheet.places[bus] for bus in buses), strict=True)
            sheet.axes.plot(xs, ys, markersize=points * sheet.size, mew=1.3 * sheet.size, zorder=4, **look)
            entries += [(Line2D([], [], markersize=8, mew=1.3, **look), kind)] if kind else []
    return entries


def _label_all(sheet: Canvas, scene: Scene) -> list[LegendEntry]:
    def write(text: str, place: Any, rise_pt: float, **look: Any) -> None:
        side = "bottom" if rise_pt > 0 else "top"
        sheet.axes.annotate(
            text, place, (0, rise_pt), textcoords="offset points", ha="center", va=side, zorder=5, **look
        )

    for bus, place in sheet.places.items():
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
        write(shortened(bus, ID_LETTERS), place, 8, fontsize=8, bbox=backing)
    if not (carrying := by_loading(scene)):
        return []
    unit, unit_kw = power_unit(max(abs(flow.flow_kw) for _, flow in carrying))
    for line, flow in carrying:
        course = course_of(sheet, line)
        middle = course[len(course) // 2]
        ahead = course[len(course) // 2 + (1 if flow.flow_kw > 0 else -1)]
        amount = abs(flow.flow_kw) / unit_kw
        alarm = flow.loading > OVERLOAD
        text = f"{amount:.{0 if amount >= 100 else 1 if amount >= 1 else 2}f} ({flow.loading:.2f})"
        write(text, middle, -5, fontsize=7, color=ALARM if alarm else INK)
        if flow.loading > 1e-4:
            sheet.axes.annotate("", middle + 0.12 * (ahead - middle), middle, arrowprops=ARROW)
    return [
        (Line2D([], [], marker=">", markersize=4, color=INK, linestyle="none"), f"flow, {unit} (loading)")
    ]
