"""One bus's share of the exact optimum. Agents and `solve` both run this arithmetic.

A solve tries levels J (line loading) and frequency offsets w. For each trial, every subtree tells
its parent the interval of exports it can manage, with the slopes of both ends in J and w, and the
most demanding constraint (cut) it has met. `search` picks the next trial from what reaches the root.
A last pass outward shares out the power. docs/exact.md has the proof.

The messages are plain tuples because a large solve builds hundreds of thousands of them.
"""

import math
from collections.abc import Sequence
from typing import Literal

from evengrid_grid.sweeps.balance import TOLERANCE, Balance, Forced

Reach = tuple[float, float, float, float, float, float, float, float]
"""The lowest export with its slopes in J and w; the highest, likewise; the level that the most
demanding cut needs at this w (0 if none needs any), and that level's slope in w."""

Preference = tuple[float, float, float, float]
"""The export that needs least redispatch and its slope in w; that redispatch and its slope in w."""

Mark = Literal["", "cut", "low", "high"]
"""Leads outward to the deciding cut: it lies further on ("cut"), or the receiver's subtree is held
at its lowest or highest export."""

TIE = 1e-10
UNREACHABLE = 1e30
"""The need of a violated cut that has no free line at this trial."""


class BusSweep:
    """Holds what the passes of one solve need to remember at one bus."""

    __slots__ = (
        "_allowed_kw", "_capacity_kw", "_cut", "_droop", "_held_kw", "_held_to", "_high_kw", "_level",
        "_load_kw", "_low_kw", "_max_kw", "_min_kw", "_offset_hz", "_preferences", "_reaches", "_rounding_kw",
        "_schedule_kw", "_wished_kw",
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
        self._min_kw = min_kw
        self._max_kw = max_kw
        self._schedule_kw = schedule_kw
        self._droop = droop
        self._load_kw = load_kw
        self._capacity_kw = capacity_kw
        # Up to the level _held_to the line may carry _held_kw. Above that it is free: J * _capacity_kw.
        self._held_kw = 0.0
        self._held_to = -1.0
        self._rounding_kw = math.inf

    def reach(self, level: float, offset_hz: float, children: Sequence[Reach]) -> Reach:
        """The inward pass for one trial."""
        drawn_kw = self._load_kw + offset_hz * self._droop
        low = self._min_kw - drawn_kw
        high = self._max_kw - drawn_kw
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
                need = c_need
                need_w = c_need_w
                cut = child
        self._level = level
        self._offset_hz = offset_hz
        self._reaches = children
        self._low_kw = low
        self._high_kw = high
        capacity = self._capacity_kw
        bound = math.inf
        if capacity is not None:
            if level > self._held_to:
                bound = level * capacity
            else:
                bound = self._held_kw
                capacity = 0.0
            if slope := capacity - low_j:
                if (needed := level + (low - bound) / slope) > need:
                    need = needed
                    need_w = low_w / slope
                    cut = "low"
            elif low - bound > self._rounding_kw:
                need = UNREACHABLE
            if slope := capacity + high_j:
                if (needed := level - (high + bound) / slope) > need:
                    need = needed
                    need_w = -high_w / slope
                    cut = "high"
            elif high + bound < -self._rounding_kw:
                need = UNREACHABLE
            # A tie goes to the branch that depends on J, so that the deciding cut shows at the optimum.
            edge = bound * (1.0 - TIE if capacity else 1.0 + TIE)
            if low <= -edge:
                low = -bound
                low_j = -capacity
                low_w = 0.0
            if high >= edge:
                high = bound
                high_j = capacity
                high_w = 0.0
        self._cut = cut
        self._allowed_kw = bound
        return low, low_j, low_w, high, high_j, high_w, need, need_w

    def prefer(self, children: Sequence[Preference]) -> Preference:
        """The inward pass that follows `reach`. It has a meaning only if that trial is feasible."""
        export = self._schedule_kw - self._load_kw - self._offset_hz * self._droop
        export_w = -self._droop
        moved = moved_w = 0.0
        for c_export, c_export_w, c_moved, c_moved_w in children:
            export += c_export
            export_w += c_export_w
            moved += c_moved
            moved_w += c_moved_w
        self._preferences = children
        self._wished_kw = export
        bound = self._allowed_kw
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
        edge = self._allowed_kw * (1.0 - TIE if self._is_free else 1.0 + TIE)
        if (mark == "low" and self._low_kw <= -edge) or (mark == "high" and self._high_kw >= edge):
            return self._pin(mark), "", [""] * len(self._reaches)
        return "", mark, [mark] * len(self._reaches)

    @property
    def _is_free(self) -> bool:
        return bool(self._capacity_kw) and self._level > self._held_to

    def _pin(self, area: Mark) -> Mark:
        if not (area and self._is_free):
            return ""
        self._held_kw = self._allowed_kw
        self._held_to = math.inf
        return area

    def hold(self, subtree: Balance, island: Balance, limit: float | None) -> Forced | None:
        """Once w is settled: if the suppliers' limits overload the line, let it carry that much at any J.

        Such lines then need no sweeps of their own. A later cut may still pin one higher.
        """
        # Until now, `search` has met every cut without a free line by its choice of w.
        self._rounding_kw = 1e-12 * (island.droop_kw_per_hz + island.most_kw - island.least_kw)
        if not self._capacity_kw or self._held_to == math.inf:
            return None
        forced = subtree.forced(island, self._offset_hz)
        if (level := forced.flow_kw / self._capacity_kw) <= (limit or 1.0) + TOLERANCE:
            return None
        self._held_kw = forced.flow_kw
        self._held_to = level * (1.0 + TOLERANCE)
        return forced

    def share_out(self, export_kw: float) -> tuple[float, list[float]]:
        """The outward pass: this bus's set-point and each child's export, given the subtree's export."""
        extra_kw = export_kw - self._wished_kw
        if extra_kw > 0.0:
            limit_kw = self._max_kw
            room_kw = self._high_kw - self._wished_kw
            end = 3
        else:
            limit_kw = self._min_kw
            room_kw = self._low_kw - self._wished_kw
            end = 0
        if -TIE < extra_kw < TIE or extra_kw * room_kw <= 0.0:
            used = 0.0
            setpoint_kw = self._schedule_kw
        elif (used := extra_kw / room_kw) > 1.0 - TIE:
            used = 1.0
            setpoint_kw = limit_kw
        else:
            setpoint_kw = self._schedule_kw + used * (limit_kw - self._schedule_kw)
        exports_kw: list[float] = []
        for preference in self._preferences:
            exports_kw.append(preference[0] + used * (self._reaches[len(exports_kw)][end] - preference[0]))
        return setpoint_kw, exports_kw
