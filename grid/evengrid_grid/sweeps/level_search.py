"""The root's part of the exact optimum: from the cuts that the sweeps bring, choose the next trial."""

from itertools import combinations
from typing import Literal

from evengrid_grid.sweeps.balance import TOLERANCE, Balance, clamp
from evengrid_grid.sweeps.bus_sweep import Preference, Reach

MOST_CUTS = 64
"""Several times what a search needs; it bounds the work that a faulty neighbour can cause."""
Verdict = Literal["again", "pin", "done"]
_Tangent = tuple[float, float]
"""A straight line in w: its value at 0 and its slope."""


class Search:
    """Cutting planes in one variable, w. Any first trial will do, so the last optimum is a good one."""

    def __init__(
        self, band_hz: float, limit: float | None, level: float = 0.0, offset_hz: float = 0.0
    ) -> None:
        self._band_hz = band_hz
        self._limit = limit
        self._floor = limit or 0.0
        self.level = max(level, self._floor)
        self.offset_hz = offset_hz
        self._range_hz = (offset_hz, offset_hz)
        self._preferred_hz = 0.0
        self._cuts: list[_Tangent] = []
        self._redispatch: list[_Tangent] = []
        self._descent: _Descent | None = None

    def begin(self, balance: Balance, *, keep_total: bool = False) -> None:
        """Take the island's totals. With `keep_total`, the set-points' sum stays what it is now."""
        present_hz = clamp(balance.present_kw, balance.least_kw, balance.most_kw) / balance.droop_kw_per_hz
        self._range_hz = (present_hz, present_hz) if keep_total else balance.offsets_hz(self._band_hz)
        if self._limit:
            self._preferred_hz = balance.scheduled_kw / balance.droop_kw_per_hz

    @property
    def has_bottleneck(self) -> bool:
        return self.level > self._floor + TOLERANCE

    @property
    def weighs_redispatch(self) -> bool:
        """Under a limit that can be kept, w is chosen for least redispatch, so `judge` needs that."""
        return bool(self._limit) and not self.has_bottleneck and self._range_hz[0] < self._range_hz[1]

    def judge(self, reach: Reach, preference: Preference | None) -> Verdict:
        """Take the outcome of the present trial. Unless "done", `level` and `offset_hz` hold the next.

        "pin" asks for the deciding cut's lines to be pinned first, because they stay overloaded, and
        for every line that the suppliers' limits overload to be held.
        """
        need, need_w = reach[6:]
        slack = TOLERANCE * max(1.0, self.level)
        feasible = need <= self.level + slack
        if self._descent:
            return self._descend(self._descent, need, feasible, slack)
        if need > 0:
            self._cuts.append((need - need_w * self.offset_hz, need_w))
            del self._cuts[:-MOST_CUTS]
        if feasible and preference and self.weighs_redispatch:
            moved_kw, moved_w = preference[2:]
            self._redispatch.append((moved_kw - moved_w * self.offset_hz, moved_w))
        level, low_hz, high_hz = _lowest(self._cuts, self._floor, *self._range_hz)
        if self._redispatch:
            _, low_hz, high_hz = _lowest(self._redispatch, 0.0, low_hz, high_hz)
        offset_hz = clamp(self._preferred_hz, low_hz, high_hz)
        same_offset = abs(offset_hz - self.offset_hz) <= 1e-12 * max(1.0, abs(offset_hz))
        if not (feasible and same_offset and abs(level - self.level) <= slack):
            self.level = level
            self.offset_hz = offset_hz
            return "again"
        return self._settle(need, slack)

    def _descend(self, descent: "_Descent", need: float, feasible: bool, slack: float) -> Verdict:
        if feasible and (need >= self.level - slack or not self.has_bottleneck):
            return self._settle(need, slack)
        if (level := descent.next_trial(self.level, None if feasible else need, slack)) is None:
            return "done"
        self.level = max(level, self._floor)
        return "again"

    def _settle(self, need: float, slack: float) -> Verdict:
        """The present trial is the optimum of the lines that are still free."""
        if self.level <= (self._limit or 1.0) + slack or need <= 0:
            return "done"
        if need > self.level * (1 + 1e-13):  # pinned lines cannot make up for any slack later
            self.level = need
            return "again"
        self._range_hz = (self.offset_hz, self.offset_hz)
        self._descent = _Descent(self.level, self._descent)
        self.level = max(self.level - self._descent.step, self._floor)
        return "pin"


class _Descent:
    """The search for the next level below one that has been pinned, at the same offset.

    A held line turns free as J rises, so a cut's need can overshoot. Trials therefore step down until
    one fails, and halve the bracket whenever the need falls outside it.
    """

    def __init__(self, pinned: float, last: "_Descent | None") -> None:
        self._pinned = self._high = pinned
        self._low: float | None = None
        # Most often the held lines are all that is left, so the first step goes the whole way. Later
        # ones follow the gaps between the levels.
        self._gap: float = (last._gap + last._pinned - pinned) / 2 if last else 0.0
        self.step = max(8 * self._gap, 1e-4 * pinned) if last else pinned

    def next_trial(self, level: float, need: float | None, slack: float) -> float | None:
        """`need` is None if `level` was feasible. Only a faulty neighbour can leave nothing to try."""
        if self._low is not None and self._low >= self._high:
            return None
        if need is None:
            self._high = level
        else:
            self._low = level
        if self._low is None:
            self.step *= 4
            return level - self.step
        if self._high - self._low < slack / 1000:
            self._low = self._high
        if need is not None and need <= self._high + slack:
            return min(need, self._high)
        return (self._low + self._high) / 2


def _lowest(lines: list[_Tangent], floor: float, low: float, high: float) -> tuple[float, float, float]:
    """The least value of max(floor, lines) on [low, high], and the interval on which it is taken."""

    def height(w: float) -> float:
        return max([floor, *(value + slope * w for value, slope in lines)])

    crossings = ((b - a) / (p - q) for (a, p), (b, q) in combinations(lines, 2) if p * q < 0)
    best = min([low, high, *(w for w in crossings if low < w < high)], key=height)
    least = height(best)
    for value, slope in lines:
        if slope > 0:
            high = min(high, (least - value) / slope)
        elif slope < 0:
            low = max(low, (least - value) / slope)
    return least, min(low, best), max(high, best)
