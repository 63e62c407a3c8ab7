"""A study day by day: its steps on the local calendar, and its worst days."""

import math
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from evengrid.runs.clock import DAY_S, HOUR_S
from evengrid.studying.result import ControllerResult
from evengrid.studying.study import StudyResult
from evengrid.views.study.summary import VIOLATIONS, is_outside, leading_controller, violated_steps
from evengrid.views.study.tables import OUTSIDE_ANY_LIMIT, Cell, ReportRow, ReportTable, hours_cell
from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.schema.clock_time import UNDATED, is_dated

ROUNDING_S = 1e-3
MOST_DAYS = 10
"""The table of the worst days has at most this many rows."""


class Calendar:
    """Sorts a study's steps into the days and hours of its local clock."""

    def __init__(self, study: StudyResult) -> None:
        edges_s = study.edges_s
        first = study.clock.local(edges_s.item(0))
        from_s = edges_s.item(0) - 60 * first.minute - first.second - first.microsecond / 1e6
        starts_s = from_s + HOUR_S * np.arange(
            max(math.ceil((edges_s[-1] - from_s - ROUNDING_S) / HOUR_S), 1)
        )
        moments = [study.clock.local(t_s) for t_s in starts_s.tolist()]
        self._edges_s = edges_s
        self._starts_s = starts_s
        self.is_dated = is_dated(study.clock.local(0.0))
        self.first_day = first.date()
        self._days = np.array([(each.date() - self.first_day).days for each in moments])
        self._hours = np.array([each.hour for each in moments])
        # The steps in which each hour begins and ends.
        steps = len(edges_s) - 1
        self._first_steps = (np.searchsorted(edges_s, starts_s + ROUNDING_S) - 1).clip(0, steps - 1)
        self._last_steps = (np.searchsorted(edges_s, starts_s + HOUR_S - ROUNDING_S) - 1).clip(0, steps - 1)
        self.days = int(self._days[-1]) + 1

    def highest(self, values: Vector, *, days_a_cell: int = 1) -> Vector:
        """A table of days by hours, with the highest value of the steps that touch each cell, or NaN."""
        by_hour = np.fmax(np.fmax.reduceat(values, self._first_steps), values[self._last_steps])
        cells = np.full((math.ceil(self.days / days_a_cell), 24), np.nan)
        np.fmax.at(cells, (self._days // days_a_cell, self._hours), by_hour)
        return cells

    def hours_of(self, flags: Flags) -> Vector:
        """How long the flagged steps last on each day."""
        so_far_s = np.append(0.0, (np.diff(self._edges_s) * flags).cumsum())
        hour_edges_s = np.append(self._starts_s, self._starts_s[-1] + HOUR_S)
        by_hour_s = np.diff(np.interp(hour_edges_s, self._edges_s, so_far_s))
        return np.bincount(self._days, by_hour_s * (by_hour_s > ROUNDING_S)) / HOUR_S

    def local_s(self, times_s: Vector) -> Vector:
        """What the local clock shows at these times, as seconds since the first day's midnight."""
        hours = np.searchsorted(self._starts_s, times_s + ROUNDING_S) - 1
        shown_s: Vector = (
            DAY_S * self._days[hours] + HOUR_S * self._hours[hours] + times_s - self._starts_s[hours]
        )
        return shown_s

    def date_of(self, day: int) -> date | None:
        return self.first_day + timedelta(days=day) if self.is_dated else None

    def name_of(self, day: int) -> str:
        return str(self.date_of(day) or f"day {(self.first_day - UNDATED).days + day + 1}")


class DailyFigures(NamedTuple):
    """One controller's figures, with an entry for each day."""

    outside_h: Vector
    violated_h: dict[str, Vector]
    """The hours of each kind of violation, by its words."""
    loading: Vector
    band_excess_pu: Vector


def _daily_figures(study: StudyResult, result: ControllerResult, calendar: Calendar) -> DailyFigures:
    def highest(values: Vector) -> Vector:
        by_day: Vector = np.fmax.reduce(calendar.highest(values), axis=1)
        return by_day

    return DailyFigures(
        outside_h=calendar.hours_of(is_outside(study, result)),
        violated_h={
            words: calendar.hours_of(flags) for words, flags in violated_steps(study, result).items()
        },
        loading=highest(result.series.max_loading),
        band_excess_pu=highest(result.series.band_excess_pu),
    )


def worst_days_table(study: StudyResult, calendar: Calendar) -> ReportTable:
    """The days of the gravest violations under any controller, or else those of the highest loading.

    Dark days come first, and then those on which the leading controller fails, which no others may crowd out.
    """
    daily = {name: _daily_figures(study, each, calendar) for name, each in study.controllers.items()}

    def gravity(day: int) -> tuple[float, ...]:
        figures = daily.values()
        return (
            max(each.violated_h[VIOLATIONS["dark buses"]][day] for each in figures),
            daily[leading_controller(study)].outside_h[day] > 0,
            max(each.loading[day] * (each.violated_h[VIOLATIONS["overloaded"]][day] > 0) for each in figures),
            max(np.fmax(each.band_excess_pu[day], 0.0) for each in figures),
            max(each.outside_h[day] for each in figures),
            max(each.loading[day] for each in figures),
        )

    days = sorted(range(calendar.days), key=gravity, reverse=True)[:MOST_DAYS]
    violated = [day for day in days if any(each.outside_h[day] for each in daily.values())]
    rows = [
        ReportRow(calendar.name_of(day), [_day_cell(each, day) for each in daily.values()], day=day)
        for day in violated or days[:3]
    ]
    return ReportTable(OUTSIDE_ANY_LIMIT, rows)


def _day_cell(figures: DailyFigures, day: int) -> Cell:
    sizes = {
        VIOLATIONS["overloaded"]: f"loading up to {figures.loading[day]:.3f}",
        VIOLATIONS["voltage out"]: f"up to {figures.band_excess_pu[day]:.4f} pu beyond the band",
    }
    remarks = [sizes.get(words, words) for words, hours in figures.violated_h.items() if hours[day]]
    remark = "; ".join(remarks) or sizes[VIOLATIONS["overloaded"]]
    return hours_cell(figures.outside_h.item(day))._replace(remark=remark)
