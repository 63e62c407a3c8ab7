"""One bus's share of the exact optimum. Agents and `solve` both run this arithmetic.

A solve tries levels J (line loading) and frequency offsets w. For each trial, every subtree tells
its parent the interval of exports it can manage, with the slopes of both ends in J and w, and the
most demanding constraint (cut) it has met. `search` picks the next trial from what reaches the root.
A last pass outward shares out the power. docs/exact.md has the proof.

The messages are plain tuples because a large solve builds hundreds of thousands of them.
"""

from collections.abc import Sequence
from typing import Literal

Reach = tuple[float, float, float, float, float, float, float, float]
"""The lowest export with its slopes in J and w; the highest, likewise; the level that the most
demanding cut needs at this w (0 if none needs any), and that level's slope in w."""

Preference = tuple[float, float, float, float]
"""The export that needs least redispatch and its slope in w; that redispatch and its slope in w."""

Mark = Literal["", "cut", "low", "high"]
"""Leads outward to the deciding cut: it lies further on ("cut"), or the receiver's subtree is held
at its lowest or highest export."""

TIE = 1e-10


class BusSweep:
    """Holds what the passes of one solve need to remember at one bus."""

    __slots__ = (
        "_bound_kw", "_capacity_kw", "_clipped_high", "_clipped_low", "_cut", "_droop", "_level", "_load_kw",
        "_max_kw", "_min_kw", "_offset_hz", "_preferences", "_reaches", "_schedule_kw",
    )  # fmt: skip

    def __init__(
        self,
        min_kw: float,
        max_kw: float,
        schedule_kw: float,
        droop: float,
        load_kw: float,
        capacity_kw: float | None,
    ) -> None:
        """`capacity_kw` is that of the line to the parent: None if uncontrollable, 0 at the root."""
        self._min_kw, self._max_kw, self._schedule_kw = min_kw, max_kw, schedule_kw
        self._droop, self._load_kw = droop, load_kw
        # The line may carry _bound_kw + J * _capacity_kw. Pinning turns the second term into the first.
        self._bound_kw, self._capacity_kw = 0.0, capacity_kw

    def reach(self, level: float, offset_hz: float, children: Sequence[Reach]) -> Reach:
        """The inward pass for one trial."""
        self._level, self._offset_hz, self._reaches = level, offset_hz, children
        drawn_kw = self._load_kw + offset_hz * self._droop
        low, high = self._min_kw - drawn_kw, self._max_kw - drawn_kw
        low_w = high_w = -self._droop
        low_j = high_j = need = need_w = 0.0
        cut: Reach | Mark = ""
        for child in children:
            c_low, c_low_j, c_low_w, c_high, c_high_j, c_high_w, c_need, c_need_w = child
            low += c_low
            low_j += c_low_j
            low_w += c_low_w
            high += c_high
            high_j += c_high_j
            high_w += c_high_w
            if c_need > need:
                need, need_w, cut = c_need, c_need_w, child
        clipped_low = clipped_high = False
        capacity = self._capacity_kw
        if capacity is not None:
            bound = self._bound_kw + level * capacity
            # A cut that no free line is part of cannot be helped by J, and `search` has met it already.
            if (slope := capacity - low_j) and (needed := level + (low - bound) / slope) > need:
                need, need_w, cut = needed, low_w / slope, "low"
            if (slope := capacity + high_j) and (needed := level - (high + bound) / slope) > need:
                need, need_w, cut = needed, -high_w / slope, "high"
            # A tie goes to the branch that depends on J, so that the deciding cut shows at the optimum.
            edge = bound * (1 - TIE if capacity else 1 + TIE)
            if low <= -edge:
                low, low_j, low_w, clipped_low = -bound, -capacity, 0.0, True
            if high >= edge:
                high, high_j, high_w, clipped_high = bound, capacity, 0.0, True
        self._cut, self._clipped_low, self._clipped_high = cut, clipped_low, clipped_high
        return low, low_j, low_w, high, high_j, high_w, need, need_w

    def prefer(self, children: Sequence[Preference]) -> Preference:
        """The inward pass that follows `reach`. It has a meaning only if that trial is feasible."""
        self._preferences = children
        export, export_w = self._schedule_kw - self._load_kw - self._offset_hz * self._droop, -self._droop
        moved = moved_w = 0.0
        for c_export, c_export_w, c_moved, c_moved_w in children:
            export += c_export
            export_w += c_export_w
            moved += c_moved
            moved_w += c_moved_w
        if self._capacity_kw is not None:
            bound = self._bound_kw + self._level * self._capacity_kw
            if export > bound:
                return bound, 0.0, moved + export - bound, moved_w + export_w
            if export < -bound:
                return -bound, 0.0, moved - export - bound, moved_w - export_w
        return export, export_w, moved, moved_w

    def follow(self, mark: Mark) -> tuple[Mark, Mark, list[Mark]]:
        """Trace the last trial's deciding cut through this bus, and pin the line if it is part of it.

        Returns the area that the line to the parent bounds, the area that the bus lies in, and the
        children's marks. A "high" area is short of power, a "low" one has too much, "" is neither.
        """
        if mark == "cut":
            if isinstance(self._cut, tuple):
                marks: list[Mark] = [""] * len(self._reaches)
                marks[self._reaches.index(self._cut)] = "cut"
                return "", "", marks
            return self._pin(self._cut), self._cut, [self._cut] * len(self._reaches)
        if (mark == "low" and self._clipped_low) or (mark == "high" and self._clipped_high):
            return self._pin(mark), "", [""] * len(self._reaches)
        return "", mark, [mark] * len(self._reaches)

    def _pin(self, area: Mark) -> Mark:
        if not area or not self._capacity_kw:
            return ""
        self._bound_kw, self._capacity_kw = self._level * self._capacity_kw, 0.0
        return area

    def share_out(self, export_kw: float) -> tuple[float, list[float]]:
        """The outward pass: this bus's set-point and each child's export, given the subtree's export."""
        exports = [preference[0] for preference in self._preferences]
        schedule_kw = self._schedule_kw
        extra_kw = export_kw - sum(exports) - (schedule_kw - self._load_kw - self._offset_hz * self._droop)
        if -TIE < extra_kw < TIE:  # most of a large grid stays as it prefers
            return schedule_kw, exports
        limit_kw, end = (self._max_kw, 3) if extra_kw > 0 else (self._min_kw, 0)
        rooms = [reach[end] - export for reach, export in zip(self._reaches, exports, strict=True)]
        room_kw = limit_kw - schedule_kw + sum(rooms)
        if extra_kw * room_kw <= 0:
            return schedule_kw, exports
        used = extra_kw / room_kw
        if used > 1 - TIE:
            return limit_kw, [export + room for export, room in zip(exports, rooms, strict=True)]
        exports = [export + used * room for export, room in zip(exports, rooms, strict=True)]
        return schedule_kw + used * (limit_kw - schedule_kw), exports
