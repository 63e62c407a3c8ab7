"""What the one-line diagrams of both formats share: lines coloured by loading, and the worst of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D

from evengrid.views.figures.scenes import Scene
from evengrid.views.figures.style import ALARM, FAINT, INK, LegendEntry
from evengrid.views.labels import line_labels
from evengrid.views.series import Values
from evengrid_grid.limits import OVERLOAD
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.parts import Line
from evengrid_grid.schema.steady_state import LineFlow

MOST_MARKED = 5

SCALE = ScalarMappable(
    Normalize(0, OVERLOAD),
    LinearSegmentedColormap.from_list("loading", ["#8FB8C9", "#A9C08A", "#E8C547", "#F08A00"]).with_extremes(
        over=ALARM
    ),
)
ARROW = {"arrowstyle": "-|>", "mutation_scale": 15, "color": INK, "linewidth": 0, "shrinkA": 0, "shrinkB": 0}


@dataclass(frozen=True)
class Canvas:
    axes: Axes
    places: dict[str, tuple[float, float]]
    size: float
    """Of markers and lines: 1 where there is room for labels, and less as the buses crowd."""


def course_of(sheet: Canvas, line: Line | SiteLine) -> Values:
    """From its first bus to its second. A tie bends, so as not to run along other lines."""
    start = np.array(sheet.places[line.from_bus])
    end = np.array(sheet.places[line.to_bus])
    if line.closed:
        row = start[1] if start[0] > end[0] else end[1]
        return np.array([(start[0], row), ((start[0] + end[0]) / 2, row), (end[0], row)])
    along = np.linspace(0, 1, 21)[:, None]
    span = end - start
    across = np.array([-span[1], span[0]]) / np.hypot(*span)
    course: Values = start + along * span + 1.6 * along * (1 - along) * across
    return course


def draw_lines(sheet: Canvas, scene: Scene) -> list[LegendEntry]:
    axes = sheet.axes
    busbars = []
    kinds: dict[str, list[tuple[Values, float]]] = {}
    for line, flow, carries in zip(scene.lines, scene.point.lines, scene.carrying, strict=True):
        kind = "open or dark" if not carries else "controllable" if flow.controllable else "uncontrollable"
        kinds.setdefault(kind, []).append((course_of(sheet, line), flow.loading))
        if line.closed:
            parent, child = sorted((sheet.places[line.from_bus], sheet.places[line.to_bus]))
            busbars.append([parent, (parent[0], child[1])])
    axes.add_collection(LineCollection(busbars, colors="#555555", linewidths=1.2 * sheet.size, zorder=3))
    entries: list[LegendEntry] = []
    for kind, dashes in (("controllable", "-"), ("uncontrollable", (0, (1, 1))), ("open or dark", "--")):
        if members := kinds.get(kind):
            loadings = np.array([loading for _, loading in members])
            idle = kind == "open or dark"
            widths = np.where(loadings > OVERLOAD, 4.0, 1.0 if idle else 2.8) * max(sheet.size, 0.4)
            look: dict[str, Any] = {"linestyle": dashes, "color": FAINT if idle else "#777777"}
            entries.append((Line2D([], [], linewidth=1.0 if idle else 2.4, **look), f"{kind} line"))
            look["color"] = FAINT if idle else SCALE.to_rgba(loadings)
            # Importing pandapower makes round ends the default, and those close the gaps between dots.
            courses = [course for course, _ in members]
            axes.add_collection(LineCollection(courses, linewidths=widths, capstyle="butt", **look))
    return entries


def by_loading(scene: Scene) -> list[tuple[Line | SiteLine, LineFlow]]:
    """The lines that can carry power, worst first. Rounding keeps lines in series in the file's order."""
    rows = zip(scene.lines, scene.point.lines, scene.carrying, strict=True)
    pairs = [(line, flow) for line, flow, carries in rows if carries]
    return sorted(pairs, key=lambda pair: -round(pair[1].loading, 6))


def number_the_worst(sheet: Canvas, scene: Scene, *, fanned: bool = True) -> list[LegendEntry]:
    """Numbers on the drawing and names in the legend, where they cannot cover each other.

    Where lines are shorter than a number is wide, the numbers must be `fanned` out.
    """
    labels = dict(zip((line.name for line in scene.grid.lines), line_labels(scene.grid), strict=True))
    entries: list[LegendEntry] = []
    worst = by_loading(scene)[:MOST_MARKED]
    for rank, (line, flow) in enumerate(worst, 1):
        course = course_of(sheet, line)
        sheet.axes.annotate(
            str(rank),
            course[len(course) // 2],
            (13 * (rank - (len(worst) + 1) / 2), 14) if fanned else (0, 7),
            textcoords="offset points",
            ha="center",
            fontsize=7,
            zorder=6,
            bbox={"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.6},
            arrowprops={"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0},
        )
        swatch = Line2D([], [], color=SCALE.cmap(flow.loading / OVERLOAD), linewidth=2.8)
        entries.append((swatch, f"{rank}: {labels[flow.name]}, {flow.loading:.3f}"))
    return entries
