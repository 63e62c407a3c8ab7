"""The envelope's levels: how high each group's ceilings may be behind the limits at one place."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from evengrid_broker.protocol.envelope import (
    ALL_PHASES,
    GROUPS,
    LEAST,
    MOST,
    OPPOSITES,
    WANTED,
    Allowance,
    CeilingGroup,
    Excursion,
    Reach,
)
from evengrid_grid.numeric import clamp

HEADROOM_GRANTED = 0.9
"""The share of the spare room that becomes headroom. The rest is for model error and for loads that drift."""
SECANT_STEPS = 3
UNBOUNDED = 1e12
"""This stands for room without a limit, since no message can carry infinity."""

Reaches = Mapping[CeilingGroup, Reach]


def excursion_of(more_kva: complex, room_v: float) -> Excursion:
    return Excursion(
        more_kw=clamp(more_kva.real, -UNBOUNDED, UNBOUNDED),
        more_kvar=clamp(more_kva.imag, -UNBOUNDED, UNBOUNDED),
        room_v=clamp(room_v, -UNBOUNDED, UNBOUNDED),
    )


def more_kva_of(excursion: Excursion) -> complex:
    return complex(excursion.more_kw, excursion.more_kvar)


def excursion_at(reach: Reach, level: float) -> Excursion:
    if level in (LEAST, WANTED, MOST):
        return (reach.least, reach.wanted, reach.most)[int(level)]
    start = reach.least if level < WANTED else reach.wanted
    end = reach.wanted if level < WANTED else reach.most
    share = level % 1
    return excursion_of(
        more_kva_of(start) + share * (more_kva_of(end) - more_kva_of(start)),
        start.room_v + share * (end.room_v - start.room_v),
    )


def total_reach(reaches: Sequence[Reach]) -> Reach:
    def together(excursions: list[Excursion]) -> Excursion:
        return excursion_of(sum(map(more_kva_of, excursions), 0j), min(each.room_v for each in excursions))

    return Reach(
        least=together([each.least for each in reaches]),
        wanted=together([each.wanted for each in reaches]),
        most=together([each.most for each in reaches]),
        sheddable_kw=min(sum(each.sheddable_kw for each in reaches), UNBOUNDED),
        forming_kw=clamp(sum(each.forming_kw for each in reaches), -UNBOUNDED, UNBOUNDED),
        forming_now_kw=clamp(sum(each.forming_now_kw for each in reaches), -UNBOUNDED, UNBOUNDED),
    )


class Influence(NamedTuple):
    """The groups that use up a limit's room."""

    cut: tuple[CeilingGroup, ...]
    """Those whose ceilings fall in proportion if the room is too small."""
    held: tuple[CeilingGroup, ...] = ()
    """Those that matter less. They keep what they want, and only their headroom is limited."""


def own_influence(group: CeilingGroup) -> Influence:
    """What loads one phase: the devices on it and those on all three. The others move its voltage."""
    if group.wiring == ALL_PHASES:
        return Influence((group,))
    others = tuple(each for each in GROUPS if each.wiring not in (ALL_PHASES, group.wiring))
    return Influence((group, CeilingGroup(group.direction, ALL_PHASES)), held=others)


def _voltage_influence(group: CeilingGroup) -> Influence:
    """Through the neutral, a demand on one phase also raises the voltage of the other two."""
    cut, others = own_influence(group)
    opposite = OPPOSITES[group.direction]
    return Influence(
        cut + tuple(each for each in others if each.direction == opposite),
        held=tuple(each for each in others if each.direction != opposite),
    )


VOLTAGE_INFLUENCES = {each: _voltage_influence(each) for each in GROUPS}
"""The groups whose common level each group's `room_v` is worked out for."""


class Cap:
    """The highest level that one limit bears."""

    def __init__(
        self, influence: Influence, room: Callable[[float], float], *, notable: float, room_per_kw: float
    ) -> None:
        """`room` is what a level leaves to the limit, and a kW more at every bus uses `room_per_kw`."""
        self.influence = influence
        self._room = room
        self._room_per_kw = room_per_kw
        wanted = room(WANTED)
        self.is_tight = wanted < notable
        self.falls_short = room(LEAST) < -notable
        """True if the limit is violated even at the lowest ceilings."""
        self.level = self._highest_level(wanted, rounding=notable / 100)

    def _highest_level(self, wanted: float, *, rounding: float) -> float:
        if wanted < -rounding:
            return self._level_leaving(0.0, low=LEAST, high=WANTED)
        kept = min((1 - HEADROOM_GRANTED) * wanted, wanted)
        return self._level_leaving(kept, low=WANTED, high=MOST)

    def _level_leaving(self, room: float, *, low: float, high: float) -> float:
        """The highest level in a range that leaves this much room, by the secant method from its low end."""
        spare = self._room(low) - room
        for _ in range(SECANT_STEPS):
            lack = room - self._room(high)
            if lack <= 0:
                break
            high = low + (high - low) * spare / (spare + lack) if spare > 0 else low
        return high

    def spare_kw(self, level: float) -> float:
        return max(self._room(level), 0.0) / self._room_per_kw if self._room_per_kw else math.inf


class Caps:
    """The limits at one place of the tree, and what they leave of the reaches behind it."""

    def __init__(self, reaches: Reaches, caps: Iterable[Cap]) -> None:
        self._reaches = reaches
        self._caps = list(caps)
        self.is_tight = any(each.is_tight for each in self._caps)
        self.falls_short = any(each.falls_short for each in self._caps)
        levels = self._levels = dict.fromkeys(reaches, MOST)
        for cap in self._caps:
            for group in cap.influence.cut:
                levels[group] = min(levels[group], cap.level)
            for group in cap.influence.held:
                levels[group] = min(levels[group], max(cap.level, WANTED))
        self.capped = {group: self._capped(group) for group in reaches}

    def _capped(self, group: CeilingGroup) -> Reach:
        reach = self._reaches[group]
        level = self._levels[group]
        wanted = excursion_at(reach, min(level, WANTED))
        most = excursion_at(reach, level)
        if group.wiring != ALL_PHASES:
            influence = VOLTAGE_INFLUENCES[group]
            highest_cut = self._highest_cut(influence, self._levels)
            wanted = replace(wanted, room_v=excursion_at(reach, highest_cut).room_v)
            most = replace(most, room_v=excursion_at(reach, self._highest(influence, self._levels)).room_v)
        return replace(reach, wanted=wanted, most=most)

    def _highest_cut(self, influence: Influence, levels: Mapping[CeilingGroup, float]) -> float:
        cuttable = [levels[each] for each in influence.cut if self._moves_between(each, LEAST, WANTED)]
        return min(max(cuttable, default=WANTED), WANTED)

    def _highest(self, influence: Influence, levels: Mapping[CeilingGroup, float]) -> float:
        """The one level that does no less to a limit than these, leaving out groups that have no ceilings."""
        groups = influence.cut + influence.held
        if len(groups) == 1:
            return levels[groups[0]]
        highest = max([levels[each] for each in groups if self._moves_between(each, WANTED, MOST)], default=0)
        return highest if highest > WANTED else self._highest_cut(influence, levels)

    def _moves_between(self, group: CeilingGroup, low: float, high: float) -> bool:
        reach = self._reaches[group]
        return excursion_at(reach, low).more_kw != excursion_at(reach, high).more_kw

    def cuts_by(self, share: float) -> bool:
        """Whether some device is held below what it wants, by more than this share."""
        levels = self._levels.items()
        return any(
            level < WANTED - share and self._moves_between(each, LEAST, WANTED) for each, level in levels
        )

    def narrowed(self, allowances: Sequence[Allowance]) -> list[Allowance]:
        """The allowances behind these limits, from those that were granted for `capped`."""
        granted = dict(zip(self._levels, allowances, strict=True))
        levels = {group: _within(granted[group].level, level) for group, level in self._levels.items()}
        for cap in self._caps:
            spare_kw = cap.spare_kw(self._highest(cap.influence, levels))
            for group in cap.influence.cut + cap.influence.held:
                before = granted[group]
                is_cut = group in cap.influence.cut
                granted[group] = Allowance(
                    level=levels[group],
                    spare_kw=min(before.spare_kw, spare_kw),
                    is_tight=before.is_tight or (is_cut and cap.is_tight),
                    falls_short=before.falls_short or (is_cut and cap.falls_short),
                )
        return list(granted.values())


def _within(granted: float, cap: float) -> float:
    """The level behind a cap, for one that was granted for what the cap leaves."""
    return min(granted, WANTED) * min(cap, WANTED) + max(granted - WANTED, 0.0) * max(cap - WANTED, 0.0)
