"""The envelope's line on an unbalanced site: each phase's current and voltage, the neutral and the unbalance.

Each wiring's power may be anywhere between its two worst cases, whatever the others do. So every limit takes,
of each wiring, the direction that harms it. Devices on all three phases stay apart from the others, since
they put nothing into the neutral.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from itertools import permutations, product

from msgspec.structs import replace

from evengrid_agents.laws.newton.bus import BusState
from evengrid_agents.laws.newton.caps import (
    Cap,
    Caps,
    Influence,
    Reaches,
    excursion_at,
    excursion_of,
    more_kva_of,
    own_influence,
    total_reach,
)
from evengrid_agents.laws.newton.envelope_line import EnvelopeLine, SeriesFlow
from evengrid_agents.laws.newton.uplink import (
    BEYOND_WINDING,
    LOADING_TOLERANCES,
    NEUTRAL,
    NO_SHARE,
    UNBALANCE,
    Uplink,
)
from evengrid_broker.protocol.envelope import (
    ALL_PHASES,
    BALANCED_GROUPS,
    DIRECTIONS,
    LEAST,
    MOST,
    OPPOSITES,
    PHASE_GROUPS,
    SIGNS,
    WANTED,
    Allowance,
    CeilingGroup,
    Direction,
    Excursion,
    Reach,
    Survey,
)
from evengrid_grid.newton.problem import Branch
from evengrid_grid.numeric import beside
from evengrid_grid.phases import NOMINAL_PHASORS, unbalance_kva

UNEVEN_ERROR = 0.05
"""The neutral and the unbalance keep this share of an excursion free, since the phases' angles shift too."""
LEVELS = (LEAST, WANTED, MOST)
_SECTOR_EDGE = cmath.exp(1j * math.pi / 6)
_WIRED = (1, 2, 3)

ByLevel = Sequence[complex]
"""A value at each of `LEVELS`."""


def _at(values: ByLevel, level: float) -> complex:
    start = min(int(level), 1)
    return values[start] + (level - start) * (values[start + 1] - values[start])


def _phasor(wiring: int) -> complex:
    return NOMINAL_PHASORS[wiring - 1]


class _Drops:
    """What a subtree's excursions add to the voltage across one impedance, phase by phase."""

    def __init__(self, more_kva: dict[CeilingGroup, ByLevel], *, positive: complex, zero: complex) -> None:
        self._more_kva = more_kva
        self._positive = positive
        self._mutual = zero - positive
        self._of_others: dict[tuple[int, Direction, float], complex] = {}

    def own(self, *, single_kva: complex, balanced_kva: complex) -> complex:
        own_kva = 3 * single_kva + balanced_kva
        return self._positive * own_kva.conjugate() + self._mutual * single_kva.conjugate()

    def of_others(self, wiring: int, direction: Direction, level: float) -> complex:
        """The part of the two other phases that moves this one's voltage furthest in a direction."""
        if (known := self._of_others.get((wiring, direction, level))) is not None:
            return known
        sign = SIGNS[direction]
        total = 0j
        for other in _WIRED:
            if other != wiring:
                mutual = self._mutual * _phasor(other) / _phasor(wiring)
                opposite_kva = self._more_kva[CeilingGroup(OPPOSITES[direction], other)][int(level)]
                alike_kva = self._more_kva[CeilingGroup(direction, other)][int(max(level, WANTED))]
                opposite = mutual * opposite_kva.conjugate()
                alike = mutual * alike_kva.conjugate()
                # A cut takes the other worst case of that phase along, so then the larger is not the worse.
                is_opposite = mutual.real < 0 if level < WANTED else sign * (opposite - alike).real > 0
                total += opposite if is_opposite else alike
        self._of_others[wiring, direction, level] = total
        return total


class UnbalancedEnvelopeLine(EnvelopeLine):
    def __init__(
        self, uplink: Uplink, branch: Branch, state: BusState, survey: Survey, *, zero_path: complex
    ) -> None:
        """`zero_path` is the zero-sequence impedance from the star point to this bus."""
        super().__init__(uplink, branch, state, survey)
        self._uplink = uplink
        self._state = state
        self._zero_path = zero_path
        zero = uplink.zero_pu_per_kva
        self.rise_v_per_kw += 2 * (2 * self._impedance + zero).real + 4 * abs(zero - self._impedance)
        drops = uplink.drops(state.exports_kva, state.voltages_pu)
        self._flows = {
            phase + 1: SeriesFlow(
                branch,
                export_kva=state.exports_kva[phase],
                voltage_pu=state.voltages_pu[phase],
                drop=drop,
                room_kva=self._room_loadings[phase] * branch.capacity_kva / 3,
            )
            for phase, drop in enumerate(drops)
        }

    def _take(self, reaches: Reaches) -> None:
        more_kva = self._more_kva = {
            group: [more_kva_of(excursion_at(reach, each)) for each in LEVELS]
            for group, reach in reaches.items()
        }
        self._path = _Drops(dict(more_kva), positive=self._path_impedance, zero=self._zero_path)

    def _phase_rise_v(self, group: CeilingGroup, *, own: float, others: float) -> float:
        """The least change in a phase's squared voltage, with its own group and the rest at these levels."""
        drop = self._path.own(
            single_kva=self._more_kva[group][int(own)],
            balanced_kva=self._more_kva[CeilingGroup(group.direction, ALL_PHASES)][int(others)],
        )
        drop += self._path.of_others(group.wiring, "demand", max(others, WANTED))
        return 2 * drop.real - self._fall_v

    def caps(self, reaches: Reaches, *, buses: int) -> Caps:
        self._take(reaches)
        rises_v = {
            group: [self._phase_rise_v(group, own=each, others=each) for each in LEVELS]
            for group in PHASE_GROUPS
        }
        caps = [self._phase_cap(group, rises_v[group], buses=buses) for group in PHASE_GROUPS]
        if self._uplink.neutral_kva:
            caps += self._neutral_caps(rises_v, buses=buses)
        caps += self._unbalance_caps(buses)
        for phase, direction in product(range(len(self._uplink.mixing)), DIRECTIONS):
            caps.append(self._cap_beyond_winding(phase, direction, rises_v, buses=buses))
        return Caps(reaches, caps)

    def _phase_cap(self, group: CeilingGroup, rises_v: ByLevel, *, buses: int) -> Cap:
        single_kva = self._more_kva[group]
        balanced_kva = self._more_kva[CeilingGroup(group.direction, ALL_PHASES)]
        more_kva = [single + balanced / 3 for single, balanced in zip(single_kva, balanced_kva, strict=True)]
        flow = self._flows[group.wiring]

        def room_kw(level: float) -> float:
            return flow.room_kw(_at(more_kva, level), SIGNS[group.direction], rise_v=_at(rises_v, level).real)

        notable_kw = LOADING_TOLERANCES.notable * self._branch.capacity_kva / 3
        return Cap(own_influence(group), room_kw, notable=notable_kw, room_per_kw=1.5 * buses)

    def _cap_beyond_winding(
        self, phase: int, direction: Direction, rises_v: dict[CeilingGroup, list[float]], *, buses: int
    ) -> Cap:
        """The limit on one of the parent's phases, which carries a share of two or three of this side's."""
        shares = dict(zip(_WIRED, self._uplink.mixing[phase], strict=True))
        shares = {wiring: share for wiring, share in shares.items() if abs(share) > NO_SHARE}
        groups = [CeilingGroup(direction, each) for each in shares]
        balanced = CeilingGroup(direction, ALL_PHASES)
        more_kva = [
            balanced_kva / 3 + sum(shares[each.wiring] * self._more_kva[each][level] for each in groups)
            for level, balanced_kva in enumerate(self._more_kva[balanced])
        ]
        least_rises_v = [min(each) for each in zip(*(rises_v[each] for each in groups), strict=True)]
        capacity_kva = self._branch.far_capacity_kva / 3
        flow = SeriesFlow(
            self._branch,
            export_kva=sum(share * self._flows[wiring].export_kva for wiring, share in shares.items()),
            voltage_pu=self._state.mean_voltage_pu,
            drop=0j,
            room_kva=self._room_loadings[BEYOND_WINDING + phase] * capacity_kva,
        )
        return Cap(
            Influence((*groups, balanced)),
            lambda level: flow.room_kw(
                _at(more_kva, level), SIGNS[direction], rise_v=_at(least_rises_v, level).real
            ),
            notable=LOADING_TOLERANCES.notable * capacity_kva,
            room_per_kw=1.5 * buses,
        )

    def _neutral_caps(self, rises_v: dict[CeilingGroup, list[float]], *, buses: int) -> Iterator[Cap]:
        """A limit for each sixth of the circle in which the neutral's current may point."""
        more_currents = {}
        metered = 0j
        for wiring, flow in self._flows.items():
            current = flow.export_kva.conjugate() / flow.v**0.5
            metered += _phasor(wiring) * current
            for direction in DIRECTIONS:
                group = CeilingGroup(direction, wiring)
                after = [
                    (flow.export_kva + more_kva).conjugate() / flow.v_within_band(rise_v) ** 0.5
                    for more_kva, rise_v in zip(self._more_kva[group], rises_v[group], strict=True)
                ]
                more_currents[group] = [_phasor(wiring) * (each - current) for each in after]
        rated_kva = self._uplink.neutral_kva
        most_kva = abs(metered) + self._room_loadings[NEUTRAL] * rated_kva

        def cap(groups: tuple[CeilingGroup, ...]) -> Cap:
            centre = sum(SIGNS[each.direction] * _phasor(each.wiring) for each in groups) / 2
            more = [sum(each) for each in zip(*(more_currents[each] for each in groups), strict=True)]

            def room_kva(level: float) -> float:
                more_now = _at(more, level)
                return most_kva - _within_sector((metered + more_now) / centre) - UNEVEN_ERROR * abs(more_now)

            notable_kva = LOADING_TOLERANCES.notable * rated_kva
            return Cap(Influence(groups), room_kva, notable=notable_kva, room_per_kw=2 * buses)

        for directions in product(DIRECTIONS, repeat=3):
            if len(set(directions)) > 1:
                yield cap(tuple(map(CeilingGroup, directions, _WIRED)))

    def _unbalance_caps(self, buses: int) -> Iterator[Cap]:
        """A limit for each phase's supply against each other's demand."""
        rated_kva = self._uplink.line.max_unbalance_kva
        if not rated_kva:
            return
        most_kva = unbalance_kva(*self._state.exports_kva) + self._room_loadings[UNBALANCE] * rated_kva

        def cap(supply: CeilingGroup, demand: CeilingGroup) -> Cap:
            metered_kva = self._flows[supply.wiring].export_kva - self._flows[demand.wiring].export_kva

            def room_kw(level: float) -> float:
                more_kva = _at(self._more_kva[supply], level) - _at(self._more_kva[demand], level)
                apart_kva = metered_kva + more_kva
                most_kw: float = beside(max(most_kva, 0.0), apart_kva.imag)
                return most_kw - apart_kva.real - UNEVEN_ERROR * abs(more_kva.real)

            notable_kw = LOADING_TOLERANCES.notable * rated_kva
            return Cap(Influence((supply, demand)), room_kw, notable=notable_kw, room_per_kw=2 * buses)

        for one, other in permutations(_WIRED, 2):
            yield cap(CeilingGroup("supply", one), CeilingGroup("demand", other))

    def at_parent(self, reaches: Reaches) -> dict[CeilingGroup, Reach]:
        self._take(reaches)
        line = _Drops(dict(self._more_kva), positive=self._impedance, zero=self._uplink.zero_pu_per_kva)
        across = super().at_parent({each: reaches[each] for each in BALANCED_GROUPS})
        for group in PHASE_GROUPS:
            balanced = CeilingGroup(group.direction, ALL_PHASES)
            lost_kva = self._more_kva[balanced][int(WANTED)] - more_kva_of(across[balanced].wanted)
            reach = reaches[group]
            least, wanted, most = (
                excursion_of(
                    self._received_kva(group, line, level) + lost_kva / 3,
                    self._parent_room_v(group, line, level, room_v=excursion_at(reach, level).room_v),
                )
                for level in LEVELS
            )
            across[group] = replace(reach, least=least, wanted=wanted, most=most)
        return across

    def _received_kva(self, group: CeilingGroup, line: _Drops, level: float) -> complex:
        """A group's excursion less all that its phase loses more, while the others get what they want."""
        single_kva = self._more_kva[group][int(level)]
        balanced_kva = self._more_kva[CeilingGroup(group.direction, ALL_PHASES)][int(WANTED)]
        more_drop = line.own(single_kva=single_kva, balanced_kva=balanced_kva)
        more_drop += line.of_others(group.wiring, "demand", WANTED)
        rise_v = self._phase_rise_v(group, own=level, others=WANTED)
        flow = self._flows[group.wiring]
        sign = SIGNS[group.direction]
        return single_kva - flow.more_lost_kva(single_kva + balanced_kva / 3, more_drop, sign, rise_v=rise_v)

    def _parent_room_v(self, group: CeilingGroup, line: _Drops, level: float, *, room_v: float) -> float:
        more_drop = line.own(
            single_kva=self._more_kva[group][int(level)],
            balanced_kva=self._more_kva[CeilingGroup(group.direction, ALL_PHASES)][int(level)],
        )
        more_drop += line.of_others(group.wiring, group.direction, level)
        rise_v = self._phase_rise_v(group, own=level, others=level)
        return self._flows[group.wiring].parent_room_v(
            room_v, more_drop, SIGNS[group.direction], rise_v=rise_v
        )


def _within_sector(current: complex) -> float:
    """How far a current reaches in any direction within 30 degrees of the real axis."""
    turned = complex(current.real, abs(current.imag)) / _SECTOR_EDGE
    return abs(turned) if turned.imag <= 0 < current.real else turned.real


def through_winding(reaches: Reaches, powers: Sequence[Sequence[complex]]) -> dict[CeilingGroup, Reach]:
    """The reaches beyond a winding that puts `powers[m][k]` of phase k's power on phase m."""

    def mixed(group: CeilingGroup) -> Reach:
        parts = [reaches[CeilingGroup(group.direction, each)] for each in _WIRED]
        shares = powers[group.wiring - 1]
        return total_reach([_scaled(part, share) for part, share in zip(parts, shares, strict=True)])

    return {group: reach if group.wiring == ALL_PHASES else mixed(group) for group, reach in reaches.items()}


def _scaled(reach: Reach, share: complex) -> Reach:
    def scaled(excursion: Excursion) -> Excursion:
        return excursion_of(share * more_kva_of(excursion), excursion.room_v)

    return replace(
        reach,
        least=scaled(reach.least),
        wanted=scaled(reach.wanted),
        most=scaled(reach.most),
        sheddable_kw=share.real * reach.sheddable_kw,
    )


def behind_winding(allowances: Sequence[Allowance]) -> tuple[Allowance, ...]:
    """Behind a winding that mixes the phases, each gets what the strictest of the three allows."""
    by_group = dict(zip(PHASE_GROUPS, allowances[len(BALANCED_GROUPS) :], strict=True))
    strictest = {
        direction: Allowance.strictest([by_group[CeilingGroup(direction, each)] for each in _WIRED])
        for direction in DIRECTIONS
    }
    return (*allowances[: len(BALANCED_GROUPS)], *(strictest[each.direction] for each in PHASE_GROUPS))
