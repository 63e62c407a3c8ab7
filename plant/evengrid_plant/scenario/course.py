"""A value over time. A ramp is a linear course of two points."""

import math
from bisect import bisect_right
from dataclasses import dataclass

SOON_S = 1e-9
"""What is due within this time is due now, whatever the rounding."""


@dataclass(kw_only=True)
class Trajectory:
    times_s: tuple[float, ...]
    values_kw: tuple[float, ...]
    linear: bool
    due_s: float = 0.0

    def sample(self, t_s: float, period_s: float) -> float | None:
        """The value now, if the course has begun. Sets `due_s` to when it next changes."""
        after = bisect_right(self.times_s, t_s + SOON_S)
        self.due_s = self.times_s[after] if after < len(self.times_s) else math.inf
        if not after:
            return None
        start_s = self.times_s[after - 1]
        value_kw = self.values_kw[after - 1]
        if self.linear and self.due_s < math.inf and self.values_kw[after] != value_kw:
            value_kw += (self.values_kw[after] - value_kw) * max(t_s - start_s, 0) / (self.due_s - start_s)
            self.due_s = min(self.due_s, t_s + period_s)
        return value_kw
