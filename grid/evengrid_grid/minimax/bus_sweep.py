"""One bus's share of the exact optimum. Agents and `solve` both run this arithmetic.

A solve tries levels J (line loading) and frequency offsets w. For each trial, every subtree tells
its parent the interval of exports it can manage, with the slopes of both ends in J and w, and the
most demanding constraint (cut) it has met. `level_search` picks the next trial from what reaches the
root. A last pass outward shares out the power.

An external grid costs nothing to move. In a subtree that holds one, the least redispatch is the same over a
whole interval of exports, its leeway, and rises by one kW for each kW outside it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct

from evengrid_grid.devices.offer import Offer
from evengrid_grid.minimax.subtree import (
    TOLERANCE,
    Balance,
    CutMark,
    ExportRange,
    ForcedFlow,
    Leeway,
    Preference,
)
from evengrid_grid.numeric import Span, clamp

TIE = 1e-10
UNREACHABLE = 1e30
"""The need of a violated cut that has no free line at this trial."""
NO_LEEWAY = Leeway(fall_kw=0.0, fall_kw_per_hz=0.0, rise_kw=0.0, rise_kw_per_hz=0.0)


class CutTrace(Struct, frozen=True, gc=False):
    """The deciding cut at one bus. A "high" area is short of power, a "low" one has too much."""

    bounded: CutMark
    """The area that the line to the parent bounds, if that line has just been pinned."""
    inside: CutMark
    """The area that the bus lies in."""
    marks: list[CutMark]
    """The mark to pass to each child."""


class Shares(Struct, frozen=True, gc=False):
    """A subtree's export, split into its bus's set-point and each child's export."""

    setpoint_kw: float
    exports_kw: list[float]


class BusSweep:
    """Holds what the passes of one solve need to remember at one bus."""

    __slots__ = (
        "_allowed_kw", "_capacity_kw", "_cut", "_held_kw", "_held_to", "_high_kw", "_leeways", "_level",
        "_load_kw", "_low_kw", "_offer", "_offset_hz", "_preferences", "_reaches", "_rounding_kw",
        "_wished_kw", "leeway",
    )  # fmt: skip

    def __init__(self, offer: Offer, load_kw: float, capacity_kw: float | None) -> None:
        """`capacity_kw` is the capacity of the line to the parent: None if uncontrollable, 0 at the root."""
        self._offer = offer
        self._load_kw = load_kw
        self._capacity_kw = capacity_kw
        # Up to the level _held_to the line may carry _held_kw. Above that it is free: J * _capacity_kw.
        self._held_kw = 0.0
        self._held_to = -1.0
        self._rounding_kw = math.inf
        self.leeway: Leeway | None = None
        """The leeway of the last preference, or None if the subtree has no external grid."""

    def reach(self, level: float, offset_hz: float, children: Sequence[ExportRange]) -> ExportRange:
        """The inward pass of one trial: the subtree's range of exports, from its children's."""
        offer = self._offer
        drawn_kw = self._load_kw + offset_hz * offer.droop_kw_per_hz
        low = offer.min_kw - drawn_kw
        high = offer.max_kw - drawn_kw
        low_per_hz = high_per_hz = -offer.droop_kw_per_hz
        low_per_level = high_per_level = need = need_per_hz = 0.0
        cut: ExportRange | CutMark = ""
        for child in children:
            low += child.low_kw
            low_per_level += child.low_kw_per_level
            low_per_hz += child.low_kw_per_hz
            high += child.high_kw
            high_per_level += child.high_kw_per_level
            high_per_hz += child.high_kw_per_hz
            if child.need > need:
                need = child.need
                need_per_hz = child.need_per_hz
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
            slope = capacity - low_per_level
            if slope:
                needed = level + (low - bound) / slope
                if needed > need:
                    need = needed
                    need_per_hz = low_per_hz / slope
                    cut = "low"
            elif low - bound > self._rounding_kw:
                need = UNREACHABLE
            slope = capacity + high_per_level
            if slope:
                needed = level - (high + bound) / slope
                if needed > need:
                    need = needed
                    need_per_hz = -high_per_hz / slope
                    cut = "high"
            elif high + bound < -self._rounding_kw:
                need = UNREACHABLE
            # A tie goes to the branch that depends on J, so that the deciding cut shows at the optimum.
            edge = bound * (1.0 - TIE if capacity else 1.0 + TIE)
            if low <= -edge:
                low = -bound
                low_per_level = -capacity
                low_per_hz = 0.0
            if high >= edge:
                high = bound
                high_per_level = capacity
                high_per_hz = 0.0
        self._cut = cut
        self._allowed_kw = bound
        return ExportRange(
            low_kw=low,
            low_kw_per_level=low_per_level,
            low_kw_per_hz=low_per_hz,
            high_kw=high,
            high_kw_per_level=high_per_level,
            high_kw_per_hz=high_per_hz,
            need=need,
            need_per_hz=need_per_hz,
        )

    def prefer(self, children: Sequence[Preference], leeways: Sequence[Leeway | None]) -> Preference:
        """The inward pass after `reach`: the export with the least redispatch, if that trial is feasible."""
        offer = self._offer
        export = offer.wish_kw - self._load_kw - self._offset_hz * offer.droop_kw_per_hz
        export_per_hz = -offer.droop_kw_per_hz
        moved = moved_per_hz = 0.0
        for child in children:
            export += child.export_kw
            export_per_hz += child.export_kw_per_hz
            moved += child.moved_kw
            moved_per_hz += child.moved_kw_per_hz
        self._preferences = children
        self._wished_kw = export
        bound = self._allowed_kw
        if not offer.cost_per_kwh or any(leeways):
            self._leeways = [_own_leeway(offer), *(each or NO_LEEWAY for each in leeways)]
            wished = Preference(
                export_kw=export, export_kw_per_hz=export_per_hz, moved_kw=moved, moved_kw_per_hz=moved_per_hz
            )
            beyond_line = _clipped(wished, self._leeways, bound)
            self.leeway = beyond_line.leeway
            return beyond_line.preference
        self.leeway = None
        if export > bound or export < -bound:
            direction = 1.0 if export > bound else -1.0
            moved = moved + direction * export - bound
            moved_per_hz += direction * export_per_hz
            export = direction * bound
            export_per_hz = 0.0
        return Preference(
            export_kw=export, export_kw_per_hz=export_per_hz, moved_kw=moved, moved_kw_per_hz=moved_per_hz
        )

    def follow(self, mark: CutMark) -> CutTrace:
        """Trace the last trial's deciding cut through this bus, and pin the line if it is part of it."""
        count = len(self._reaches)
        if mark == "cut":
            if isinstance(self._cut, ExportRange):
                marks: list[CutMark] = [""] * count
                marks[self._reaches.index(self._cut)] = "cut"
                return CutTrace(bounded="", inside="", marks=marks)
            return CutTrace(bounded=self._pin(self._cut), inside=self._cut, marks=[self._cut] * count)
        edge = self._allowed_kw * (1.0 - TIE if self._is_free else 1.0 + TIE)
        if (mark == "low" and self._low_kw <= -edge) or (mark == "high" and self._high_kw >= edge):
            return CutTrace(bounded=self._pin(mark), inside="", marks=[""] * count)
        return CutTrace(bounded="", inside=mark, marks=[mark] * count)

    @property
    def _is_free(self) -> bool:
        return bool(self._capacity_kw) and self._level > self._held_to

    def _pin(self, area: CutMark) -> CutMark:
        if not (area and self._is_free):
            return ""
        self._held_kw = self._allowed_kw
        self._held_to = math.inf
        return area

    def hold(self, *, subtree: Balance, island: Balance, limit: float | None) -> ForcedFlow | None:
        """Once w is settled: if the suppliers' limits overload the line, let it carry that much at any J.

        Such lines then need no sweeps of their own. A later cut may still pin one higher.
        """
        # Until now, the search has met every cut without a free line by its choice of w.
        self._rounding_kw = 1e-12 * (island.droop_kw_per_hz + island.most_kw - island.least_kw)
        if not self._capacity_kw or self._held_to == math.inf:
            return None
        forced = subtree.forced(island, self._offset_hz)
        level = forced.flow_kw / self._capacity_kw
        if level <= (limit or 1.0) + TOLERANCE:
            return None
        self._held_kw = forced.flow_kw
        self._held_to = level * (1.0 + TOLERANCE)
        return forced

    def share_out(self, export_kw: float) -> Shares:
        """The outward pass: split the subtree's export between this bus and its children."""
        offer = self._offer
        extra_kw = export_kw - self._wished_kw
        if self.leeway:
            return self._share_out_free_first(extra_kw)
        rising = extra_kw > 0.0
        if rising:
            limit_kw = offer.max_kw
            room_kw = self._high_kw - self._wished_kw
        else:
            limit_kw = offer.min_kw
            room_kw = self._low_kw - self._wished_kw
        if -TIE < extra_kw < TIE or extra_kw * room_kw <= 0.0:
            used = 0.0
            setpoint_kw = offer.wish_kw
        elif extra_kw / room_kw > 1.0 - TIE:
            used = 1.0
            setpoint_kw = limit_kw
        else:
            used = extra_kw / room_kw
            setpoint_kw = offer.wish_kw + used * (limit_kw - offer.wish_kw)
        exports_kw: list[float] = []
        for preference in self._preferences:  # zip would cost more than the arithmetic
            reach = self._reaches[len(exports_kw)]
            end_kw = reach.high_kw if rising else reach.low_kw
            exports_kw.append(preference.export_kw + used * (end_kw - preference.export_kw))
        return Shares(setpoint_kw=setpoint_kw, exports_kw=exports_kw)

    def _share_out_free_first(self, extra_kw: float) -> Shares:
        offer = self._offer
        wishes_kw = [offer.wish_kw, *(each.export_kw for each in self._preferences)]
        reaches_kw = [
            Span(offer.min_kw, offer.max_kw),
            *(Span(each.low_kw, each.high_kw) for each in self._reaches),
        ]
        parts = [
            _LeewayPart(wished_kw=wish_kw, leeway=leeway, reach_kw=reach_kw)
            for wish_kw, leeway, reach_kw in zip(wishes_kw, self._leeways, reaches_kw, strict=True)
        ]
        own_kw, *exports_kw = _shared_free_first(extra_kw, parts)
        return Shares(setpoint_kw=clamp(own_kw, offer.min_kw, offer.max_kw), exports_kw=exports_kw)


class _Clipped(NamedTuple):
    preference: Preference
    leeway: Leeway


class _LeewayPart(NamedTuple):
    """A bus's supplier or one of its children, and the powers that it could be given."""

    wished_kw: float
    leeway: Leeway
    reach_kw: Span


class _SlopedExport(NamedTuple):
    kw: float
    kw_per_hz: float

    def within(self, bound_kw: float) -> "_SlopedExport":
        return self if abs(self.kw) <= bound_kw else _SlopedExport(clamp(self.kw, -bound_kw, bound_kw), 0.0)


def _own_leeway(offer: Offer) -> Leeway:
    if offer.cost_per_kwh:
        return NO_LEEWAY
    return Leeway(
        fall_kw=offer.wish_kw - offer.min_kw,
        fall_kw_per_hz=0.0,
        rise_kw=offer.max_kw - offer.wish_kw,
        rise_kw_per_hz=0.0,
    )


def _clipped(wished: Preference, leeways: Sequence[Leeway], bound_kw: float) -> _Clipped:
    """What is left of a subtree's wish, and of its parts' leeways, beyond a line that carries `bound_kw`."""
    lowest = _SlopedExport(
        kw=wished.export_kw - sum([each.fall_kw for each in leeways]),
        kw_per_hz=wished.export_kw_per_hz - sum([each.fall_kw_per_hz for each in leeways]),
    )
    highest = _SlopedExport(
        kw=wished.export_kw + sum([each.rise_kw for each in leeways]),
        kw_per_hz=wished.export_kw_per_hz + sum([each.rise_kw_per_hz for each in leeways]),
    )
    moved_kw = wished.moved_kw
    moved_kw_per_hz = wished.moved_kw_per_hz
    if lowest.kw > bound_kw:
        moved_kw += lowest.kw - bound_kw
        moved_kw_per_hz += lowest.kw_per_hz
    elif highest.kw < -bound_kw:
        moved_kw -= highest.kw + bound_kw
        moved_kw_per_hz -= highest.kw_per_hz
    export = _SlopedExport(kw=wished.export_kw, kw_per_hz=wished.export_kw_per_hz).within(bound_kw)
    lowest = lowest.within(bound_kw)
    highest = highest.within(bound_kw)
    return _Clipped(
        preference=Preference(
            export_kw=export.kw,
            export_kw_per_hz=export.kw_per_hz,
            moved_kw=moved_kw,
            moved_kw_per_hz=moved_kw_per_hz,
        ),
        leeway=Leeway(
            fall_kw=export.kw - lowest.kw,
            fall_kw_per_hz=export.kw_per_hz - lowest.kw_per_hz,
            rise_kw=highest.kw - export.kw,
            rise_kw_per_hz=highest.kw_per_hz - export.kw_per_hz,
        ),
    )


def _shared_free_first(extra_kw: float, parts: Sequence[_LeewayPart]) -> list[float]:
    """The power of each part: `extra_kw` goes to their leeways first, and then by the room left."""
    rising = extra_kw > 0.0
    powers_kw = [part.wished_kw for part in parts]
    total_kw = sum(powers_kw) + extra_kw
    free_ends_kw = [
        part.wished_kw + (part.leeway.rise_kw if rising else -part.leeway.fall_kw) for part in parts
    ]
    last_ends_kw = [part.reach_kw.high if rising else part.reach_kw.low for part in parts]
    for ends_kw in (free_ends_kw, last_ends_kw):
        left_kw = total_kw - sum(powers_kw)
        room_kw = sum(ends_kw) - sum(powers_kw)
        if abs(left_kw) < abs(room_kw):
            used = max(left_kw / room_kw, 0.0)
            return [power + used * (end - power) for power, end in zip(powers_kw, ends_kw, strict=True)]
        powers_kw = ends_kw
    return powers_kw
