"""Each bus's voltage against its band, straight below the bus in the drawing."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from evengrid.views.figures.diagram import Canvas
from evengrid.views.figures.site.bands import BandGroup
from evengrid.views.figures.style import ALARM, INK
from evengrid_grid.points import SitePoint

OUTSIDE: dict[str, Any] = {"marker": "D", "mfc": ALARM, "mec": "white", "mew": 0.7, "linestyle": "none"}


def draw_profile(axes: Axes, sheet: Canvas, point: SitePoint, group: BandGroup) -> None:
    ids = list(point.voltages_pu)
    heights = group.heights(np.array(list(point.voltages_pu.values())))
    spots = {
        ids[bus]: (sheet.places[ids[bus]][0], height)
        for bus, height in zip(group.buses, heights.tolist(), strict=True)
        if point.voltages_pu[ids[bus]]
    }
    links = [
        [spots[line.from_bus], spots[line.to_bus]]
        for line in point.lines
        if line.closed and line.from_bus in spots and line.to_bus in spots
    ]
    axes.add_collection(LineCollection(links, colors="#888888", linewidths=0.8))
    outside = [bus for bus in point.out_of_band if bus in spots]
    size = max(sheet.size, 0.6)
    if spots:
        axes.plot(*np.transpose(list(spots.values())), "o", color=INK, markersize=4 * size)
    if outside:
        axes.plot(*np.transpose([spots[bus] for bus in outside]), markersize=8 * size, **OUTSIDE)
    axes.margins(y=0.1)
    group.mark_limits(axes)
    axes.tick_params(bottom=False, labelbottom=False)
    axes.spines["bottom"].set_visible(False)
