"""Marks that every plot of loading over time carries."""

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from evengrid.runs.run import Run
from evengrid.views.figures.style import ALARM
from evengrid.views.series import TimeSeries

MOST_TICKS = 9


def set_time_axis(axes: Axes, run: Run) -> None:
    """The data are in the run's seconds, whatever the ticks say."""
    clock = run.clock
    end_s = run.frames[-1].plant.t_s or 1.0
    if clock.is_shown and len(ticks := clock.ticks(end_s, MOST_TICKS)) > 1:
        axes.set_xticks([tick.t_s for tick in ticks], [tick.label for tick in ticks])
        axes.set_xlabel(f"{'clock time' if clock.start else 'time'}: {clock.course(end_s)}")
    else:
        axes.set_xlabel("time in the run, s" if clock.is_shown else "time, s")
    axes.set_xlim(0, end_s)


def mark_capacity(axes: Axes) -> None:
    """Call it after the curves, whose range it extends to show the limit."""
    low, high = axes.get_ylim()
    low = min(max(low, -0.02), 0.8)
    high = max(high, 1 + 0.08 * (1 - low))
    axes.axhspan(1, high, color=ALARM, alpha=0.07, linewidth=0)
    axes.axhline(1, color=ALARM, linewidth=0.8)
    axes.text(0.995, 0.99, "overload", color=ALARM, ha="right", va="top", transform=axes.transAxes)
    axes.set_ylim(low, high)


def mark_darkness(axes: Axes, series: TimeSeries, colour: str) -> Artist | None:
    if not series.dark.any():
        return None
    # Each spell reaches to the next frame, so that one of a single frame has a width too.
    spell = series.dark.copy()
    spell[1:] |= series.dark[:-1]
    return axes.fill_between(
        series.t_s,
        0,
        1,
        where=spell.tolist(),
        transform=axes.get_xaxis_transform(),
        facecolor="none",
        edgecolor=colour,
        hatch="//",
        linewidth=0,
        alpha=0.5,
    )
