"""The worst loading and the frequency over time, one curve for each controller."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evengrid.runs.run import Run
from evengrid.views.comparison import Comparison
from evengrid.views.figures.style import INK, LegendEntry, add_legend, controller_looks, new_figure
from evengrid.views.figures.time_axes import mark_capacity, mark_darkness, set_time_axis
from evengrid.views.labels import controller_title, short_names, shortened, unknown_remark
from evengrid.views.scoring import Score
from evengrid.views.series import time_series
from evengrid_grid.limits import DARK_VERDICTS, OVERLOAD


def overview_figure(comparison: Comparison) -> Figure:
    grid = comparison.grid
    scores = comparison.scores
    looks = controller_looks(scores)
    with new_figure(grid, 8.0, 4.7 + 0.18 * len(scores)) as figure:
        above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        entries: list[LegendEntry] = []
        beyond_control: list[LegendEntry] = []
        darkness: list[LegendEntry] = []
        for (name, run), label in zip(comparison.runs.items(), short_names(scores), strict=True):
            series = time_series(run)
            score = scores[name]
            look = looks[name]
            (curve,) = above.plot(series.t_s, series.worst_loading, **look)
            below.plot(series.t_s, series.frequency_offset_hz, **look)
            title = controller_title(label, grid.control.central_delay_s)
            entries.append((curve, f"{title}: {_outcome(run, score)}"))
            if score.worst_uncontrollable_loading:
                other = series.worst_uncontrollable_loading
                (dotted,) = above.plot(series.t_s, other, ":", color=INK, linewidth=1.0)
                beyond_control = [(dotted, "worst line that no supplier can influence")]
            if shade := mark_darkness(above, series, look["color"]):
                darkness = darkness or [(shade, "buses are dark")]
        entries += [*mark_optima(above, list(scores.values())), *beyond_control, *darkness]
        mark_capacity(above)
        title = f"{shortened(grid.name, 48)}: the worst line loading{unknown_remark(grid)}"
        above.set(title=title, ylabel="flow / capacity")
        below.set(ylabel="frequency\noffset, Hz")
        low_hz, high_hz = below.get_ylim()
        below.set_ylim(min(low_hz, -0.005), max(high_hz, 0.005))  # or rounding noise would fill the panel
        set_time_axis(below, comparison.longest)
        is_wordy = max(len(label) for _, label in entries) > 52
        add_legend(figure, entries, loc="outside lower center", ncols=1 if is_wordy else 2, fontsize=9)
    return figure


def _outcome(run: Run, score: Score) -> str:
    if score.verdict in DARK_VERDICTS:
        return score.verdict.upper()
    parts = [verdict.upper() for verdict in score.violations if verdict != "overloaded"]
    if longest := score.longest_overload:
        lasting = (
            "in spikes only" if longest.is_spike else f"for {run.clock.span(score.any_line_overloaded_s)}"
        )
        parts.append(f"overloaded {'beyond control' if score.peak_loading <= OVERLOAD else lasting}")
    if score.supply_strain and not score.supply_strain.is_spike:
        parts.append("suppliers beyond limits")
    return ", ".join(parts if score.violations else ["never overloaded", *parts])


def mark_optima(axes: Axes, scores: list[Score]) -> list[LegendEntry]:
    """From a run without faults, since a tripped line changes what is optimal."""
    steady = min(scores, key=lambda score: len(score.faults)).steady
    points = [
        (t_s, value.optimum_loading)
        for value in steady
        if value.optimum_loading is not None and not value.dark and value.t_s > value.from_s
        for t_s in (value.from_s, value.t_s, np.nan)
    ]
    if not points:
        return []
    (dashes,) = axes.plot(*zip(*points, strict=True), color=INK, linewidth=0.8, dashes=(5, 4))
    return [(dashes, "optimum")]
