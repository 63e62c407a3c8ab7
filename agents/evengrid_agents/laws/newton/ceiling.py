"""One device in the operating envelope: the powers that it asks room for, and the ceiling that it holds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from evengrid_broker.protocol.envelope import (
    ALL_PHASES,
    MOST,
    OPPOSITES,
    SIGNS,
    WANTED,
    WIRINGS,
    Direction,
    Grant,
    of_groups,
)
from evengrid_grid.numeric import Span, clamp

NOTABLE = 1e-3
"""A change in what a device may do is worth a solve from this share of its size."""
HEADROOM_STEP = 0.01
"""Headroom comes in steps of this share of a device's most, so that its limit is not rewritten for less."""


@dataclass(slots=True, kw_only=True)
class PowerLevels:
    """What a device may come to do. With the defaults, it stays where it is."""

    worst_kw: dict[Direction, float] = field(default_factory=dict)
    """Its power into the grid in each worst case. In its own `direction`, that is what it wants."""
    wirings: tuple[int, ...] = (ALL_PHASES,)
    q_kvar: float | None = None
    kvar_per_kw: float = 0.0
    response_s: float = 0.0
    yields: bool = False
    """True if its plan holds it from its wish."""
    sheds: bool = False
    """True if it has yet to make a move that others count on."""
    direction: Direction | None = None
    """The direction in which it takes a ceiling. The powers below are sizes in that direction."""
    least_kw: float = 0.0
    most_kw: float = 0.0
    unlimited_kw: float = math.inf
    """From here on a ceiling limits nothing."""
    showing_kw: float = 0.0
    """The least headroom, without which PV could not be told from one that is curtailed."""

    @property
    def wanted_kw(self) -> float:
        return abs(self.worst_kw[self.direction]) if self.direction else 0.0

    def include(self, present_kw: float) -> None:
        """Widen the worst cases to where the device stands, so that none counts on a move still to come."""
        for direction in self.worst_kw.keys() - {self.direction}:
            sign = SIGNS[direction]
            self.worst_kw[direction] = sign * max(sign * self.worst_kw[direction], sign * present_kw)

    def ceiling_kw(self, level: float) -> float:
        end_kw = self.least_kw if level < WANTED else self.most_kw
        return self.wanted_kw + abs(level - WANTED) * (end_kw - self.wanted_kw)

    def more_kva(self, direction: Direction, level: float, *, start_kva: complex) -> complex:
        """The change from `start_kva` in a worst case, with the ceilings at `level`."""
        if not self.worst_kw:
            return 0j
        is_own = direction == self.direction
        p_kw = SIGNS[direction] * self.ceiling_kw(level) if is_own else self.worst_kw[direction]
        more_kw = p_kw - start_kva.real
        more_kvar = self.kvar_per_kw * more_kw if self.q_kvar is None else self.q_kvar - start_kva.imag
        return complex(more_kw, more_kvar)


class _Former(NamedTuple):
    kw: float
    until_s: float


class Ceiling:
    """The most that a device may deliver or draw. It falls at once, and rises when others have made room."""

    def __init__(self) -> None:
        self.kw = math.inf
        """The ceiling in force."""
        self.granted_kw = math.inf
        self.cut_to_kw = math.inf
        """The granted ceiling if that is less than the device's wish on a moving site, and else infinity."""
        self.asks_from_kw = math.inf
        """The wish from which the device should ask for a new ceiling."""
        self.is_provisional = False
        """True if the site could not bear all of the last grant at once."""
        self.wake_s = math.inf
        self._former: list[_Former] = []
        """Lower ceilings that still hold."""
        self._reflex_kw = math.inf
        self._before_reflex_kw: float | None = None

    def take(self, now_s: float, levels: PowerLevels, grant: Grant, *, within_kw: Span | None) -> None:
        """Take the ceiling that the grant gives, as far as that is `within_kw`."""
        self.is_provisional = False
        if not levels.direction:
            self.asks_from_kw = math.inf
            return
        level = min([each.level for each in of_groups(grant.allowances, levels.direction, levels.wirings)])
        wanted_kw = levels.wanted_kw
        kw = levels.ceiling_kw(level)
        if WANTED <= level < MOST:
            step_kw = HEADROOM_STEP * levels.most_kw
            kw = max(kw - kw % step_kw if step_kw else kw, wanted_kw)
        # Where nothing moves, one solve sees both directions, and must be free to raise the device again.
        is_cut = grant.is_moving and (level < WANTED or levels.yields)
        self.cut_to_kw = kw if is_cut else math.inf
        # A smaller cut is within what its meter can tell. Where nothing moves, a hair's cut is left to the
        # solves too, or PV would probe for more sun, find none, and be cut again for ever.
        ignored_kw = levels.showing_kw / 2
        if levels.showing_kw and not grant.is_moving:
            ignored_kw = max(ignored_kw, NOTABLE * wanted_kw)
        if kw >= wanted_kw - ignored_kw:
            kw = max(kw, wanted_kw + levels.showing_kw)
        # The other direction has counted on this device. It must hear of a cut before that is made.
        opposite = OPPOSITES[levels.direction]
        spare_kw = min([each.spare_kw for each in of_groups(grant.allowances, opposite, levels.wirings)])
        counted_kw = abs(levels.worst_kw[opposite]) - spare_kw
        bearable_kw = max(clamp(kw, *within_kw) if within_kw else kw, min(counted_kw, self.kw))
        self.is_provisional = abs(bearable_kw - kw) > NOTABLE * levels.most_kw
        kw = bearable_kw
        if kw >= levels.unlimited_kw * (1 - 1e-9):
            kw = math.inf
        if kw > self.granted_kw and grant.rises_after_s:
            self._former.append(_Former(self.granted_kw, until_s=now_s + grant.rises_after_s))
        self.granted_kw = kw
        self.asks_from_kw = max((wanted_kw + kw) / 2, wanted_kw)

    def rewire(self, before: Sequence[int], now: Sequence[int]) -> None:
        """Keep the current that was granted on each phase, when a car uses other phases than the last."""
        had = WIRINGS[1:] if ALL_PHASES in before else before
        has = WIRINGS[1:] if ALL_PHASES in now else now
        self.granted_kw = self.kw * len(has) / len(had) if set(has) <= set(had) else 0.0
        self.is_provisional = True

    def obey_reflex(self, share: float, *, present_kw: float) -> None:
        """Keep this share of the power at which the reflex found the device. A share of 1 ends the reflex."""
        if share >= 1:
            self._before_reflex_kw = None
            self._reflex_kw = math.inf
            return
        if self._before_reflex_kw is None:
            self._before_reflex_kw = present_kw
        self._reflex_kw = share * self._before_reflex_kw

    def advance(self, now_s: float) -> None:
        self.kw = min(self.granted_kw, self._reflex_kw)
        self.wake_s = math.inf
        if self._former:
            self._former = [each for each in self._former if each.until_s > now_s]
        for each in self._former:
            self.kw = min(self.kw, each.kw)
            self.wake_s = min(self.wake_s, each.until_s)
