"""Where a site's buses go on the page, in inches.

Lines run along rows and busbars along columns, so the cell to the right of a bus is free. The bus's caption
stands above its row, and its devices hang below. The caption of the line that leads to it is on its left.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from evengrid.views.figures.scenes import Scene
from evengrid.views.figures.site.captions import (
    TEXT_IN,
    Caption,
    bus_captions,
    device_caption,
    line_caption,
    width_in,
)
from evengrid.views.tree_layout import tree_layout
from evengrid_grid.points import SitePoint

WIDEST_IN = 20.0
TALLEST_IN = 16.0
"""A site whose captions do not fit into this is drawn without them."""
BARE_WIDEST_IN = 13.0
BARE_TALLEST_IN = 11.0
LEAST_WIDTH_IN = 7.5
GAP_IN = 0.08
SYMBOL_IN = 0.2
INDENT_IN = SYMBOL_IN + 2 * GAP_IN
"""From a bus to the captions of its devices."""
_LEAST_COLUMN_IN = 1.2
_LEAST_ROW_IN = 0.45


@dataclass(frozen=True)
class Captions:
    buses: dict[str, Caption]
    lines: list[Caption]
    devices: dict[str, Caption]


@dataclass(frozen=True, kw_only=True)
class Layout:
    places: dict[str, tuple[float, float]]
    width_in: float
    height_in: float
    size: float
    """Of markers and lines, as on a `Sheet`."""
    captions: Captions | None
    column_in: float
    """The narrowest."""


def site_layout(scene: Scene, point: SitePoint) -> Layout:
    """Call it within the figure's style, since it measures text."""
    cells = {bus: (int(x), int(y)) for bus, (x, y) in tree_layout(point.grid).items()}
    columns = max(column for column, _ in cells.values()) + 1
    rows = max(row for _, row in cells.values()) + 1
    if columns * _LEAST_COLUMN_IN <= WIDEST_IN and rows * _LEAST_ROW_IN <= TALLEST_IN:
        layout = _with_captions(scene, point, cells, columns=columns, rows=rows)
        if layout.width_in <= WIDEST_IN and layout.height_in <= TALLEST_IN:
            return layout
    column_in = max(min(0.7, BARE_WIDEST_IN / columns), LEAST_WIDTH_IN / columns)
    row_in = min(0.4, BARE_TALLEST_IN / rows)
    return Layout(
        places={bus: (0.3 + column * column_in, 0.4 + row * row_in) for bus, (column, row) in cells.items()},
        width_in=0.4 + columns * column_in,
        height_in=0.5 + rows * row_in,
        size=float(np.clip(min(column_in, row_in) / 0.4, 0.2, 0.75)),
        captions=None,
        column_in=column_in,
    )


def device_height_in(caption: Caption) -> float:
    return max(len(caption) * TEXT_IN, SYMBOL_IN) + GAP_IN / 2


def _with_captions(
    scene: Scene, point: SitePoint, cells: dict[str, tuple[int, int]], *, columns: int, rows: int
) -> Layout:
    site = point.grid
    captions = Captions(
        buses=bus_captions(point, scene.loads_kw),
        lines=[line_caption(point, k, carries=carries) for k, carries in enumerate(scene.carrying)],
        devices={part.id: device_caption(point, part) for part in site.devices},
    )
    widths_in = [_LEAST_COLUMN_IN] * columns
    above_in = [0.0] * rows
    below_in = [0.0] * rows
    bus_widths_in = {cells[bus]: width_in(caption) for bus, caption in captions.buses.items()}

    def make_room(column: int, row: int, *, across_in: float, caption: Caption) -> None:
        widths_in[column] = max(widths_in[column], across_in)
        above_in[row] = max(above_in[row], len(caption) * TEXT_IN + 2.5 * GAP_IN)

    for bus, caption in captions.buses.items():
        make_room(*cells[bus], across_in=bus_widths_in[cells[bus]] + 2 * GAP_IN, caption=caption)
    for line, caption in zip(site.lines, captions.lines, strict=True):
        if line.closed:
            column, row = max(cells[line.from_bus], cells[line.to_bus])
            beside_in = bus_widths_in.get((column - 1, row), 0.0)
            make_room(column - 1, row, across_in=beside_in + line_room_in(caption) + GAP_IN, caption=caption)
    hanging_in: dict[str, float] = defaultdict(float)
    for part in site.devices:
        column, row = cells[part.bus]
        caption = captions.devices[part.id]
        hanging_in[part.bus] += device_height_in(caption)
        widths_in[column] = max(widths_in[column], INDENT_IN + width_in(caption) + GAP_IN)
        below_in[row] = max(below_in[row], hanging_in[part.bus])
    stretch = max(1.0, LEAST_WIDTH_IN / sum(widths_in))
    lefts_in = list(accumulate((stretch * each for each in widths_in), initial=0.3))
    heights_in = [above + below + 2 * GAP_IN for above, below in zip(above_in, below_in, strict=True)]
    tops_in = list(accumulate(heights_in, initial=0.0))
    return Layout(
        places={
            bus: (lefts_in[column], tops_in[row] + above_in[row]) for bus, (column, row) in cells.items()
        },
        width_in=lefts_in[-1],
        height_in=tops_in[-1] + GAP_IN,
        size=1.0,
        captions=captions,
        column_in=min(widths_in),
    )


def line_room_in(caption: Caption) -> float:
    """What a line's caption takes of the way to the bus that it leads to."""
    return max(width_in(caption), 0.4) + 3 * GAP_IN
