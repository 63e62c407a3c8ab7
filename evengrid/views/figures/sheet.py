"""A one-line diagram's columns and rows on paper, in inches, with room for its captions if they fit.

Lines run along rows and busbars along columns, so the cell to the right of a bus is free. The bus's caption
stands above its row, and its devices hang below. The caption of the line that leads to it is on its left.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from evengrid.views.diagram import Diagram, Place, diagram_of
from evengrid.views.figures.captions import Caption, TextLine, bus_caption, device_caption, line_caption
from evengrid.views.figures.symbols import Point
from evengrid_grid.arrays import Vector
from evengrid_grid.assess import Assessment
from evengrid_grid.numeric import clamp

WIDEST_IN = 20.0
TALLEST_IN = 16.0
"""A network whose captions need more than `WIDEST_IN` by `TALLEST_IN` is drawn without them."""
LEAST_WIDTH_IN = 7.5
LEAST_COLUMN_IN = 0.8
LEAST_ROW_IN = 0.45
GAP_IN = 0.08
LINE_SPACING_IN = 0.135
SYMBOL_IN = 0.2
BAR_IN = 0.36
"""The length of a conductor's bar at a loading of 1."""
INDENT_IN = SYMBOL_IN + 2 * GAP_IN
"""The distance from a bus to the captions of its devices."""


class Captions(NamedTuple):
    buses: list[Caption]
    lines: list[Caption]
    devices: list[Caption]


@dataclass(frozen=True, kw_only=True)
class DrawingSheet:
    """A diagram with the positions of its columns and rows on paper."""

    diagram: Diagram
    columns_in: list[float]
    """The x of each column, and last, the sheet's width."""
    rows_in: list[float]
    """The y of each row, from the top, and last, the sheet's height."""
    scale: float = 1.0
    """The factor on the size of markers and lines, which is below 1 where the buses crowd."""
    captions: Captions | None = None

    def at(self, place: Place) -> Point:
        return self.columns_in[int(place.column)], self.rows_in[int(place.row)]

    def path_of(self, line: int) -> Vector:
        """An odd number of points from the from-bus to the to-bus. A tie bends, to keep off other lines."""
        route = self.diagram.lines[line]
        start = np.array(self.at(route.start))
        end = np.array(self.at(route.end))
        if not route.is_tie:
            _, y = self.at(max(route.start, route.end))
            return np.linspace((start[0], y), (end[0], y), 3)
        along = np.linspace(0, 1, 21)[:, None]
        span = end - start
        across = np.array([-span[1], span[0]]) / np.hypot(*span)
        path: Vector = start + along * span + 1.6 * along * (1 - along) * across
        return path

    def anchor_of(self, line: int) -> Vector:
        """Where a line bears its marks and its caption, clear of the caption of the bus before it."""
        path = self.path_of(line)
        if self.captions and not self.diagram.lines[line].is_tie:
            return np.array([path[:, 0].max() - _line_room_in(self.captions.lines[line]) / 2, path[0, 1]])
        return np.array(path[len(path) // 2])


def sheet_for(found: Assessment) -> DrawingSheet:
    """Lay out a state's diagram. This measures text, so call it inside `new_figure`."""
    diagram = diagram_of(found.network, device_feeders=False)
    columns = int(max(place.column for place in diagram.buses)) + 1
    rows = int(max(place.row for place in diagram.buses)) + 1
    if columns * LEAST_COLUMN_IN <= WIDEST_IN and rows * LEAST_ROW_IN <= TALLEST_IN:
        sheet = _with_captions(found, diagram, columns=columns, rows=rows)
        if sheet.columns_in[-1] <= WIDEST_IN and sheet.rows_in[-1] <= TALLEST_IN:
            return sheet
    # The symbols of devices need more room than bare buses do.
    column_in = clamp(0.7, LEAST_WIDTH_IN / columns, (13.0 if diagram.devices else 10.0) / columns)
    row_in = min(0.4, (11.0 if diagram.devices else 9.0) / rows)
    return DrawingSheet(
        diagram=diagram,
        columns_in=[0.3 + column * column_in for column in range(columns + 1)],
        rows_in=[0.4 + row * row_in for row in range(rows + 1)],
        scale=clamp(min(column_in, row_in) / (0.4 if diagram.devices else 0.25), 0.2, 0.75),
    )


def _with_captions(found: Assessment, diagram: Diagram, *, columns: int, rows: int) -> DrawingSheet:
    captions = Captions(
        buses=[bus_caption(found, bus) for bus in range(len(diagram.buses))],
        lines=[line_caption(found, line, route) for line, route in enumerate(diagram.lines)],
        devices=[device_caption(found, device) for device in range(len(diagram.devices))],
    )
    widths_in = [LEAST_COLUMN_IN] * columns
    above_in = [0.0] * rows
    below_in = [0.0] * rows

    def make_room(place: Place, *, across_in: float, lines_above: int = 0, down_in: float = 0.0) -> None:
        column, row = map(int, place)
        widths_in[column] = max(widths_in[column], across_in + GAP_IN)
        above_in[row] = max(above_in[row], lines_above * LINE_SPACING_IN + 2.5 * GAP_IN)
        below_in[row] = max(below_in[row], down_in)

    bus_widths_in = dict(zip(diagram.buses, map(caption_width_in, captions.buses), strict=True))
    for place, caption in zip(diagram.buses, captions.buses, strict=True):
        make_room(place, across_in=bus_widths_in[place] + GAP_IN, lines_above=len(caption))
    for route, caption in zip(diagram.lines, captions.lines, strict=True):
        if not route.is_tie:
            far_end = max(route.start, route.end)
            cell = far_end._replace(column=far_end.column - 1)
            across_in = bus_widths_in.get(cell, 0.0) + _line_room_in(caption)
            make_room(cell, across_in=across_in, lines_above=len(caption))
    hanging_in: dict[Place, float] = defaultdict(float)
    for place, caption in zip(diagram.devices, captions.devices, strict=True):
        hanging_in[place] += device_height_in(caption)
        make_room(place, across_in=INDENT_IN + caption_width_in(caption), down_in=hanging_in[place])
    widening = max(1.0, LEAST_WIDTH_IN / sum(widths_in))
    heights_in = [above + below + 2 * GAP_IN for above, below in zip(above_in, below_in, strict=True)]
    tops_in = accumulate(heights_in, initial=0.0)
    return DrawingSheet(
        diagram=diagram,
        columns_in=list(accumulate((widening * each for each in widths_in), initial=0.3)),
        rows_in=[top + above for top, above in zip(tops_in, [*above_in, GAP_IN], strict=True)],
        captions=captions,
    )


def font_of(line: TextLine) -> FontProperties:
    return FontProperties(size=7.5, weight="bold" if line.is_bold else "normal")


def device_height_in(caption: Caption) -> float:
    return max(len(caption) * LINE_SPACING_IN, SYMBOL_IN) + GAP_IN / 2


def caption_width_in(caption: Caption) -> float:
    measure = text_to_path.get_text_width_height_descent
    text_pt = max([measure(line.text, font_of(line), ismath=False)[0] for line in caption], default=0.0)
    return text_pt / 72 + (BAR_IN + GAP_IN / 2) * any(line.bar is not None for line in caption)


def _line_room_in(caption: Caption) -> float:
    """The width that a line's caption takes, to the left of the bus that the line leads to."""
    return max(caption_width_in(caption), 0.4) + 3 * GAP_IN
