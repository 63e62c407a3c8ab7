"""LEGACY: this module goes away; use `evengrid_grid.totals`."""

import numpy as np

from evengrid_grid.arrays import Flags, Vector, first_worst
from evengrid_grid.limits import OVERLOAD
from evengrid_grid.state import Peak


class Record:
    def __init__(self, line_names: list[str]) -> None:
        self._line_names = line_names
        self.reset()

    def reset(self) -> None:
        self.t_s = 0.0
        self.peak: Peak | None = None
        """Over all lines, where `peak_loading` is over the controllable ones."""
        self.peak_loading = 0.0
        self.overloaded_s = 0.0
        self.peak_uncontrollable_loading = 0.0
        self.peak_uncontrollable_line: str | None = None
        self.uncontrollable_overloaded_s = 0.0
        self.any_line_overloaded_s = 0.0
        self.longest_overload_s = 0.0
        self._overloaded_for_s = 0.0

    def add(self, step_s: float, loading: Vector, controllable: Flags) -> None:
        worst = float(np.maximum.reduce(loading, where=controllable, initial=0.0))
        self.peak_loading = max(self.peak_loading, worst)
        if worst > OVERLOAD:
            self.overloaded_s += step_s
        other = float(np.maximum.reduce(loading, where=~controllable, initial=0.0))
        if other > self.peak_uncontrollable_loading:
            self.peak_uncontrollable_loading = other
            self.peak_uncontrollable_line = self._line_names[
                first_worst(np.where(controllable, -1.0, loading))
            ]
        if other > OVERLOAD:
            self.uncontrollable_overloaded_s += step_s
        self.t_s += step_s
        highest = max(worst, other)
        self.any_line_overloaded_s += step_s * (highest > OVERLOAD)
        self._overloaded_for_s = self._overloaded_for_s + step_s if highest > OVERLOAD else 0.0
        self.longest_overload_s = max(self.longest_overload_s, self._overloaded_for_s)
        if highest > (self.peak.loading + 1e-9 if self.peak else 0.0):
            line = self._line_names[first_worst(loading)]
            self.peak = Peak(loading=highest, line=line, t_s=round(self.t_s, 6))
