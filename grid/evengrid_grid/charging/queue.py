"""One round of the queue at one bus: the claims that it sends inward, and the grants that it hands out."""

import math
from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from evengrid_grid.charging.claims import ALL_PHASES, PHASES_IN, Claim
from evengrid_grid.charging.forecast import with_shortfalls
from evengrid_grid.charging.rooms import PhaseRoom, QueueLine, Room, VoltageRoom
from evengrid_grid.numeric import clamp

NOTHING_KW = 1e-9
GAP = 0.1
"""Unused room of this share of a waiting claim's least is worth squeezing the others for."""
MOST_SWEEPS = 4
"""Under a limit on the neutral or the unbalance, a grant on one phase makes room on the others."""


def allot(claims: Sequence[Claim], room: PhaseRoom | VoltageRoom) -> list[float]:
    """Each claim's power, by rank: nothing, or from its least to its most."""
    if room.holds(claims):
        return [each.most_kw for each in claims]
    # At one rank every least comes first, so that as many run as can.
    turns = [_Turn(each.least_turn, False, i) for i, each in enumerate(claims) if each.most_kw]
    turns += [_Turn(each.rest_turn, True, i) for i, each in enumerate(claims) if each.most_kw > each.least_kw]
    turns.sort()
    left = room.copy()
    granted_kw = _in_turn(claims, turns, left)
    # A gap that is too small for anyone's least is lost for good where a limit has no slack.
    for turn in turns:
        claim = claims[turn.claim]
        if claim.line_rank <= 0 and not granted_kw[turn.claim] and left.most_kw(claim) > GAP * claim.least_kw:
            running = [each for each in turns if granted_kw[each.claim]]
            # Its least goes before the rest of any that is not behind already.
            squeezed = sorted(
                [*running, turn], key=lambda each: each.is_rest and claims[each.claim].rank >= 0
            )
            squeezed += [each for each in turns if each.claim == turn.claim and each.is_rest]
            return max(granted_kw, _in_turn(claims, squeezed, room.copy()), key=sum)
    return granted_kw


class _Turn(NamedTuple):
    place: float
    is_rest: bool
    """Whether it is for a claim's power above its least."""
    claim: int


def _in_turn(claims: Sequence[Claim], turns: Sequence[_Turn], room: PhaseRoom | VoltageRoom) -> list[float]:
    """The powers that the claims take from the room, one turn after another."""
    groups = [
        (is_rest, [turn.claim for turn in group])
        for (_, is_rest), group in groupby(turns, attrgetter("place", "is_rest"))
    ]
    granted_kw = [0.0] * len(claims)
    for _ in range(MOST_SWEEPS if isinstance(room, PhaseRoom) and room.circles else 1):
        before_kw = sum(granted_kw)
        for is_rest, members in groups:
            (_share_rest if is_rest else _start)(claims, members, granted_kw, room)
        if sum(granted_kw) - before_kw < NOTHING_KW:
            break
    return granted_kw


def _start(claims: Sequence[Claim], members: list[int], granted_kw: list[float], room: Room) -> None:
    for i in members:
        claim = claims[i]
        if not granted_kw[i] and claim.least_kw <= room.most_kw(claim):
            granted_kw[i] = claim.least_kw
            room.take(claim, claim.least_kw)


def _share_rest(claims: Sequence[Claim], members: list[int], granted_kw: list[float], room: Room) -> None:
    """Share the room among running claims by what they lack. A second pass uses what some could not."""
    for in_proportion in (True, False):
        members = [i for i in members if claims[i].least_kw <= granted_kw[i] < claims[i].most_kw]
        lacking_kw = sum([claims[i].most_kw - granted_kw[i] for i in members])
        for i in members:
            claim = claims[i]
            lacks_kw = claim.most_kw - granted_kw[i]
            free_kw = room.most_kw(claim)
            if in_proportion and lacking_kw > lacks_kw:
                free_kw *= lacks_kw / lacking_kw
            lacking_kw -= lacks_kw
            if free_kw > NOTHING_KW:
                granted_kw[i] = claim.most_kw if free_kw >= lacks_kw else granted_kw[i] + free_kw
                room.take(claim, min(free_kw, lacks_kw))
        if len(members) < 2:
            return


def cut_to(
    claims: Sequence[Claim],
    granted_kw: Sequence[float],
    line: QueueLine | None = None,
    loss_share: float = 0.0,
) -> list[Claim]:
    """The claims with these powers as their most, and as seen from the far end of any `line`."""
    r_pu_per_kw = line.r_pu_per_kw if line else 0.0
    mutual_pu_per_kw = line.mutual_pu_per_kw if line else 0.0
    mixed = ALL_PHASES if line and line.mixes_phases else 0
    return [
        Claim(
            each.rank,
            each.cost_per_kwh,
            each.kept_h,
            each.phases | mixed,
            each.least_kw,
            most_kw,
            each.need,
            each.line_rank,
            each.r_pu_per_kw + r_pu_per_kw,
            each.mutual_pu_per_kw + mutual_pu_per_kw,
            each.sent_per_kw * (1 + loss_share),
        )
        for each, most_kw in zip(claims, granted_kw, strict=True)
    ]


def by_phase_kw(claims: Sequence[Claim], powers_kw: Sequence[float]) -> list[float]:
    sums_kw = [0.0, 0.0, 0.0]
    for claim, power_kw in zip(claims, powers_kw, strict=True):
        phases = PHASES_IN[claim.phases]
        for phase in phases:
            sums_kw[phase] += power_kw * claim.sent_per_kw / len(phases)
    return sums_kw


def within_voltage(claims: Sequence[Claim], room_pu: Sequence[float]) -> Sequence[Claim]:
    """A feeder's claims, cut so that they lower its voltages by no more than this."""
    room = VoltageRoom(room_pu)
    return claims if room.holds(claims) else cut_to(claims, allot(claims, room))


class LineRound:
    """A subtree's claims, and its other demand, on their way through the line to its parent."""

    def __init__(
        self,
        line: QueueLine,
        claims: Sequence[Claim],
        firm_kva: Sequence[complex],
        voltages_pu: Sequence[float],
        *,
        supply_kw: float,
    ) -> None:
        """`supply_kw` is the root's room. No subtree gets more, so none plans for more."""
        self._line = line
        self._firm_kva = firm_kva
        self._voltages_pu = voltages_pu
        room = line.room(claims, firm_kva, voltages_pu)
        room.total_kw = supply_kw
        self._claims = claims = with_shortfalls(claims, room)
        self._offsets_phases = bool(room.circles)
        self.fitting_kw = allot(claims, room)
        self.sent_firm_kva: list[complex] = line.at_parent(firm_kva, [0.0] * 3, voltages_pu)
        # Losses grow with the square, so their share at all that fits is the most that it can be.
        claimed_kw = by_phase_kw(claims, self.fitting_kw)
        lost_kw = (sum(line.at_parent(firm_kva, claimed_kw, voltages_pu)) - sum(self.sent_firm_kva)).real
        loss_share = clamp(lost_kw / (sum(claimed_kw) or math.inf), 0.0, 1.0)
        self.sent_claims = cut_to(claims, self.fitting_kw, line, loss_share)

    def checked(self, granted_kw: list[float]) -> list[float]:
        """The parent's grants, less any that fitted only beside one on another phase that was refused."""
        if not self._offsets_phases or granted_kw == self.fitting_kw:
            return granted_kw
        room = self._line.room(self._claims, self._firm_kva, self._voltages_pu)
        return allot(cut_to(self._claims, granted_kw), room)
