"""The root's part of the exact optimum: from the cuts that the sweeps bring, choose the next trial."""

from itertools import combinations
from typing import Literal, NamedTuple

from evengrid_grid.sweep import Preference, Reach

TOLERANCE = 1e-9
MOST_CUTS = 64
"""Several times what a search needs; it bounds the work that a faulty neighbour can cause."""
Verdict = Literal["again", "pin", "done"]
_Tangent = tuple[float, float]
"""A straight line in w: its value at 0 and its slope."""


class Balance(NamedTuple):
    """Sums over a subtree. Each surplus is the set-points less the loads."""

    least_kw: float
    most_kw: float
    scheduled_kw: float
    present_kw: float
    droop_kw_per_hz: float

    def offsets_hz(self, band_hz: float) -> tuple[float, float]:
        """The offsets in the band at which the island can balance; if none, the nearest one outside."""
        lowest, highest = self.least_kw / self.droop_kw_per_hz, self.most_kw / self.droop_kw_per_hz
        return _clamp(-band_hz, lowest, highest) + 0.0, _clamp(band_hz, lowest, highest)

    def shortfall_kw(self, band_hz: float) -> float:
        """The supply that is lacking to keep the band; negative if there is too much."""
        slack_kw = band_hz * self.droop_kw_per_hz
        lacking_kw = max(0.0, -self.most_kw - slack_kw) - max(0.0, self.least_kw - slack_kw)
        return lacking_kw if abs(lacking_kw) > TOLERANCE * self.droop_kw_per_hz else 0.0


class Search:
    """Cutting planes in one variable, w. Any first trial will do, so the last optimum is a good one."""

    def __init__(
        self, band_hz: float, limit: float | None, level: float = 0.0, offset_hz: float = 0.0
    ) -> None:
        self._band_hz, self._limit, self._floor = band_hz, limit, limit or 0.0
        self.level, self.offset_hz = max(level, self._floor), offset_hz
        self._range_hz = (offset_hz, offset_hz)
        self._preferred_hz = 0.0
        self._cuts: list[_Tangent] = []
        self._redispatch: list[_Tangent] = []

    def begin(self, balance: Balance, *, keep_total: bool = False) -> None:
        """Take the island's totals. With `keep_total`, the set-points' sum stays what it is now."""
        present_hz = _clamp(balance.present_kw, balance.least_kw, balance.most_kw) / balance.droop_kw_per_hz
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

        "pin" asks for the deciding cut's lines to be pinned first, because they stay overloaded.
        """
        need, need_w = reach[6:]
        if need > 0:
            self._cuts.append((need - need_w * self.offset_hz, need_w))
            del self._cuts[:-MOST_CUTS]
        slack = TOLERANCE * max(1.0, self.level)
        feasible = need <= self.level + slack
        if feasible and preference and self.weighs_redispatch:
            moved_kw, moved_w = preference[2:]
            self._redispatch.append((moved_kw - moved_w * self.offset_hz, moved_w))
        level, low_hz, high_hz = _lowest(self._cuts, self._floor, *self._range_hz)
        if self._redispatch:
            _, low_hz, high_hz = _lowest(self._redispatch, 0.0, low_hz, high_hz)
        offset_hz = _clamp(self._preferred_hz, low_hz, high_hz)
        same_offset = abs(offset_hz - self.offset_hz) <= 1e-12 * max(1.0, abs(offset_hz))
        if not (feasible and same_offset and abs(level - self.level) <= slack):
            self.level, self.offset_hz = level, offset_hz
            return "again"
        if level <= (self._limit or 1.0) + slack or need <= 0:
            return "done"
        self._range_hz, self._cuts, self.level = (self.offset_hz, self.offset_hz), [], self._floor
        return "pin"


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


def _clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
