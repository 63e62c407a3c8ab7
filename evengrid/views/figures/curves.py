"""Many curves in one panel: a few by name, and the rest in grey."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from evengrid.views.figures.style import COLOURS, FAINT, LegendEntry
from evengrid.views.series import Flags, TimeSeries, Values

MOST_VECTOR_POINTS = 50_000
"""More faint points than this become an image inside an SVG or PDF, which keeps the file small."""
BESIDE = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.0), "borderaxespad": 0.0, "labelspacing": 0.35}


def draw_curves(
    axes: Axes, t_s: Values, values: Values, named: dict[int, str], unnamed: Sequence[int]
) -> list[LegendEntry]:
    # Each curve is thinner than the one below it, so that those in consensus all stay visible.
    widths = np.linspace(2.4, 0.9, len(named))
    entries: list[LegendEntry] = [
        (axes.plot(t_s, values[:, column], color=colour, linewidth=width)[0], label)
        for (column, label), colour, width in zip(named.items(), COLOURS, widths, strict=False)
    ]
    if unnamed:
        faint = LineCollection(
            [np.column_stack((t_s, values[:, column])) for column in unnamed],
            colors=FAINT,
            linewidths=0.6,
            zorder=1,
            rasterized=len(unnamed) * len(t_s) > MOST_VECTOR_POINTS,
        )
        entries.append((axes.add_collection(faint), f"{len(unnamed):,} more"))
        axes.autoscale_view()
    return entries


def draw_loadings(
    axes: Axes, series: TimeSeries, labels: list[str], shown: Flags, most: int = len(COLOURS)
) -> list[LegendEntry]:
    """Names the `most` lines with the highest peaks. `shown` is by frame and line."""
    loadings = np.where(shown, series.loadings, np.nan)
    # Lines in series carry the same flow, and one curve stands for them all.
    alike: dict[bytes, list[int]] = {}
    for line in np.flatnonzero(shown.any(axis=0)).tolist():
        alike.setdefault(np.nan_to_num(loadings[:, line], nan=-1.0).round(4).tobytes(), []).append(line)
    peaks = np.nan_to_num(loadings).max(axis=0)
    groups = sorted(alike.values(), key=lambda lines: -peaks[lines[0]])
    named = {
        first: labels[first] + (f" and {len(rest)} alike" if rest else "") for first, *rest in groups[:most]
    }
    unnamed = [line for lines in groups[most:] for line in lines]
    return draw_curves(axes, series.t_s, loadings, named, unnamed)
