"""A study's steps by day and by hour of the clock."""

import math
from datetime import date, timedelta

import numpy as np

from evengrid.runs.clock import HOUR_S
from evengrid.studying.study import StudyResult
from evengrid_grid.arrays import Vector
from evengrid_grid.schema.clock_time import UNDATED, is_dated

SOON_S = 1e-3


class Calendar:
    def __init__(self, study: StudyResult) -> None:
        edges_s = study.edges_s
        first = study.clock.local(edges_s.item(0))
        from_s = edges_s.item(0) - 60 * first.minute - first.second - first.microsecond / 1e6
        starts_s = from_s + HOUR_S * np.arange(max(math.ceil((edges_s[-1] - from_s - SOON_S) / HOUR_S), 1))
        moments = [study.clock.local(t_s) for t_s in starts_s.tolist()]
        self._starts_s = starts_s
        self._is_dated = is_dated(first)
        self._first_day = first.date()
        self._days = np.array([(each.date() - self._first_day).days for each in moments])
        self._hours = np.array([each.hour for each in moments])
        # By hour, the steps that it begins in and ends in.
        steps = len(edges_s) - 1
        self._first_steps = (np.searchsorted(edges_s, starts_s + SOON_S) - 1).clip(0, steps - 1)
        self._last_steps = (np.searchsorted(edges_s, starts_s + HOUR_S - SOON_S) - 1).clip(0, steps - 1)
        self.days = int(self._days[-1]) + 1

    def highest(self, values: Vector, *, days_a_cell: int = 1) -> Vector:
        """By day, then by hour: the highest of the steps that touch it, or NaN."""
        by_hour = np.fmax(np.fmax.reduceat(values, self._first_steps), values[self._last_steps])
        cells = np.full((math.ceil(self.days / days_a_cell), 24), np.nan)
        np.fmax.at(cells, (self._days // days_a_cell, self._hours), by_hour)
        return cells

    def day_of(self, t_s: float) -> int:
        return int(self._days[np.searchsorted(self._starts_s, t_s + SOON_S) - 1])

    def steps_of(self, day: int) -> slice:
        hours = np.flatnonzero(self._days == day)
        return slice(int(self._first_steps[hours[0]]), int(self._last_steps[hours[-1]]) + 1)

    def span_s(self, day: int) -> tuple[float, float]:
        """Its start and its end."""
        starts_s = self._starts_s[self._days == day]
        return starts_s.item(0), starts_s.item(-1) + HOUR_S

    def date_of(self, day: int) -> date | None:
        return self._first_day + timedelta(days=day) if self._is_dated else None

    def name_of(self, day: int) -> str:
        return str(self.date_of(day) or f"day {(self._first_day - UNDATED).days + day + 1}")
