"""The root's part of the exact optimum: from the cuts that the sweeps bring, choose the next trial."""

from itertools import combinations
from typing import Literal, NamedTuple

from evengrid_grid.minimax.subtree import TOLERANCE, Balance, ExportRange, Preference
from evengrid_grid.numeric import Span, clamp

MOST_CUTS = 64
"""The most cutting planes that a search keeps. This bounds the work that a faulty neighbour can cause."""
Decision = Literal["again", "pin", "done"]


class Trial(NamedTuple):
    """A level J and a frequency offset w to be tested for feasibility."""

    level: float = 0.0
    offset_hz: float = 0.0


COLD_START = Trial()


class _Tangent(NamedTuple):
    """A cutting plane, which is a straight line in the offset w."""

    at_zero: float
    slope: float


class _Minimum(NamedTuple):
    value: float
    taken_on: Span


class LevelSearch:
    """Kelley's cutting planes in the offset w. Any first trial will do, so the last optimum is a good one."""

    def __init__(self, *, band_hz: float, limit: float | None, start: Trial = COLD_START) -> None:
        self._band_hz = band_hz
        self._limit = limit
        self._floor = limit or 0.0
        self.level = max(start.level, self._floor)
        self.offset_hz = start.offset_hz
        self._range_hz = Span(start.offset_hz, start.offset_hz)
        self._preferred_hz = 0.0
        self._cuts: list[_Tangent] = []
        self._redispatch: list[_Tangent] = []
        self._descent: _Descent | None = None

    def begin(self, balance: Balance, *, has_external: bool, keep_total: bool = False) -> None:
        """Take the island's totals. With `keep_total`, the set-points' sum stays what it is now."""
        present_hz = clamp(balance.present_kw, balance.least_kw, balance.most_kw) / balance.droop_kw_per_hz
        self._range_hz = Span(present_hz, present_hz) if keep_total else balance.offsets_hz(self._band_hz)
        if self._limit and not has_external:  # which restores the frequency at no cost
            self._preferred_hz = balance.scheduled_kw / balance.droop_kw_per_hz

    @property
    def trial(self) -> Trial:
        return Trial(level=self.level, offset_hz=self.offset_hz)

    @property
    def has_bottleneck(self) -> bool:
        return self.level > self._floor + TOLERANCE

    @property
    def weighs_redispatch(self) -> bool:
        """Whether w is chosen for the least redispatch, as it is under a limit that can be kept."""
        return bool(self._limit) and not self.has_bottleneck and self._range_hz.low < self._range_hz.high

    def judge(self, reach: ExportRange, preference: Preference | None) -> Decision:
        """Take the outcome of the present trial. Unless "done", `level` and `offset_hz` hold the next.

        "pin" asks for the deciding cut's lines to be pinned first, because they stay overloaded, and
        for every line that the suppliers' limits overload to be held.
        """
        need = reach.need
        slack = TOLERANCE * max(1.0, self.level)
        feasible = need <= self.level + slack
        if self._descent:
            return self._descend(self._descent, need, feasible, slack)
        if need > 0:
            self._cuts.append(self._tangent(need, reach.need_per_hz))
            del self._cuts[:-MOST_CUTS]
        if feasible and preference and self.weighs_redispatch:
            self._redispatch.append(self._tangent(preference.moved_kw, preference.moved_kw_per_hz))
        lowest = _lowest(self._cuts, floor=self._floor, within=self._range_hz)
        level = lowest.value
        if self._redispatch:
            lowest = _lowest(self._redispatch, floor=0.0, within=lowest.taken_on)
        offset_hz = clamp(self._preferred_hz, lowest.taken_on.low, lowest.taken_on.high)
        same_offset = abs(offset_hz - self.offset_hz) <= 1e-12 * max(1.0, abs(offset_hz))
        if not (feasible and same_offset and abs(level - self.level) <= slack):
            self.level = level
            self.offset_hz = offset_hz
            return "again"
        return self._settle(need, slack)

    def _tangent(self, value: float, slope: float) -> _Tangent:
        return _Tangent(at_zero=value - slope * self.offset_hz, slope=slope)

    def _descend(self, descent: "_Descent", need: float, feasible: bool, slack: float) -> Decision:
        if feasible and (need >= self.level - slack or not self.has_bottleneck):
            return self._settle(need, slack)
        if (level := descent.next_trial(self.level, None if feasible else need, slack)) is None:
            return "done"
        self.level = max(level, self._floor)
        return "again"

    def _settle(self, need: float, slack: float) -> Decision:
        """Decide what follows a trial that is the optimum of the lines that are still free."""
        if self.level <= (self._limit or 1.0) + slack or need <= 0:
            return "done"
        if need > self.level * (1 + 1e-13):  # pinned lines cannot make up for any slack later
            self.level = need
            return "again"
        self._range_hz = Span(self.offset_hz, self.offset_hz)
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
        """The next level to try, where `need` is None if `level` was feasible.

        Returns None if nothing is left to try, which only a faulty neighbour can cause.
        """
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


def _lowest(lines: list[_Tangent], *, floor: float, within: Span) -> _Minimum:
    """The least value of max(floor, lines), and the interval on which it is taken."""

    def height(w: float) -> float:
        return max([floor, *(line.at_zero + line.slope * w for line in lines)])

    low = within.low
    high = within.high
    crossings = (
        (other.at_zero - one.at_zero) / (one.slope - other.slope)
        for one, other in combinations(lines, 2)
        if one.slope * other.slope < 0
    )
    best = min([low, high, *(w for w in crossings if low < w < high)], key=height)
    least = height(best)
    for line in lines:
        if line.slope > 0:
            high = min(high, (least - line.at_zero) / line.slope)
        elif line.slope < 0:
            low = max(low, (least - line.at_zero) / line.slope)
    return _Minimum(value=least, taken_on=Span(low=min(low, best), high=max(high, best)))
