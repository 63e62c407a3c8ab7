"""What a line, a feeder's voltage or the supply leaves for the queue's claims, beside all other demand.

Power counts positive where it is drawn. Lists go by phase, and on a balanced site hold three equal thirds.
"""

import math
from collections.abc import Sequence
from copy import copy
from typing import NamedTuple, Protocol

from evengrid_grid.charging.claims import PHASES_IN, Claim
from evengrid_grid.devices.nameplate import Nameplate
from evengrid_grid.newton.problem import RESERVE, LineParameters
from evengrid_grid.numeric import Num, Span, beside, smaller
from evengrid_grid.phases import NOMINAL_PHASORS, ByPhase
from evengrid_grid.policy import Policy

MARGIN = 0.002
"""The queue stays this share inside each limit, so that the law seldom has to trim a grant."""
MOST_LOSS_GROWTH = 0.3
"""No line within its voltage band loses more than this share of a further kW."""
VOLTAGE_MARGIN_PU = 0.001
_DIFFERENCES = ((1, -1, 0), (0, 1, -1), (-1, 0, 1))
_NEUTRAL = tuple(each.conjugate() for each in NOMINAL_PHASORS)


class Room(Protocol):
    def most_kw(self, claim: Claim) -> float:
        """How much more this claim may get."""

    def take(self, claim: Claim, power_kw: float) -> None: ...


def _per_kw(weights: Sequence[complex]) -> list[complex]:
    """For each set of phases, what a kW on it adds to a weighted sum of the phases' powers."""
    sums = [sum(weights[phase] for phase in phases) / (len(phases) or 1) for phases in PHASES_IN]
    return [each if abs(each) > 1e-9 else 0j for each in sums]


_NEUTRAL_PER_KW = _per_kw(_NEUTRAL)
_DIFFERENCES_PER_KW = [_per_kw(each) for each in _DIFFERENCES]


class _Circle:
    """A limit on the size of a sum of phasors, such as the neutral's current."""

    def __init__(self, per_kw: list[complex], firm_kva: Sequence[complex], most_kva: float) -> None:
        self.per_kw = per_kw
        self.sum_kva = sum(per_kw[1 << phase] * each for phase, each in enumerate(firm_kva))
        # Where others are beyond it already, a claim need only not make that worse.
        self.most_kva = max(most_kva, abs(self.sum_kva))

    def could_bind(self, claims: Sequence[Claim]) -> bool:
        reach_kva = sum([abs(self.per_kw[each.phases]) * each.most_kw * each.sent_per_kw for each in claims])
        return abs(self.sum_kva) + reach_kva > self.most_kva

    def most_kw(self, phases: int) -> float:
        if not (step := self.per_kw[phases]):
            return math.inf
        start_kw = self.sum_kva / step
        across_kw: float = beside(self.most_kva / abs(step), start_kw.imag)
        return across_kw - start_kw.real


class PhaseRoom:
    """Limits on each phase, on their sum, and on how far they differ."""

    def __init__(
        self, phases_kw: Sequence[float], total_kw: float = math.inf, circles: Sequence[_Circle] = ()
    ) -> None:
        self.phases_kw = list(phases_kw)
        self.total_kw = total_kw
        self.circles = circles

    def copy(self) -> "PhaseRoom":
        return PhaseRoom(self.phases_kw, self.total_kw, list(map(copy, self.circles)))

    def holds(self, claims: Sequence[Claim]) -> bool:
        """Whether all the claims surely fit in full."""
        left_kw = [max(each, 0.0) for each in self.phases_kw]
        total_kw = 0.0
        for claim in claims:
            phases = PHASES_IN[claim.phases]
            sent_kw = claim.most_kw * claim.sent_per_kw
            total_kw += sent_kw
            for phase in phases:
                left_kw[phase] -= sent_kw / len(phases)
        return min(left_kw) >= 0 and total_kw <= self.total_kw and not self.circles

    def most_kw(self, claim: Claim) -> float:
        phases = PHASES_IN[claim.phases]
        most_kw = self.total_kw
        for phase in phases:
            if (its_kw := len(phases) * self.phases_kw[phase]) < most_kw:
                most_kw = its_kw
        for circle in self.circles:
            if (its_kw := circle.most_kw(claim.phases)) < most_kw:
                most_kw = its_kw
        return most_kw / claim.sent_per_kw

    def take(self, claim: Claim, power_kw: float) -> None:
        phases = PHASES_IN[claim.phases]
        power_kw *= claim.sent_per_kw
        self.total_kw -= power_kw
        for phase in phases:
            self.phases_kw[phase] -= power_kw / len(phases)
        for circle in self.circles:
            circle.sum_kva += power_kw * circle.per_kw[claim.phases]


def drops_pu(drawn_kw: Sequence[Num], *, r_pu_per_kw: float, mutual_pu_per_kw: float) -> list[Num]:
    """How far these powers lower each phase's voltage, over a resistance in the phases and in the neutral."""
    mean_kw = sum(drawn_kw) / 3
    return [r_pu_per_kw * each + 1.5 * mutual_pu_per_kw * (each - mean_kw) for each in drawn_kw]


def on_phases(claim: Claim, power_kw: float) -> list[float]:
    phases = PHASES_IN[claim.phases]
    return [power_kw / len(phases) if phase in phases else 0.0 for phase in range(3)]


class VoltageRoom:
    """How far a feeder's lowest voltages may fall. Each claim counts with what it does to its own bus."""

    def __init__(self, room_pu: Sequence[float]) -> None:
        self._room_pu = list(room_pu)

    def copy(self) -> "VoltageRoom":
        return VoltageRoom(self._room_pu)

    @staticmethod
    def _drops_pu(claim: Claim) -> list[float]:
        return drops_pu(
            on_phases(claim, 1.0), r_pu_per_kw=claim.r_pu_per_kw, mutual_pu_per_kw=claim.mutual_pu_per_kw
        )

    def holds(self, claims: Sequence[Claim]) -> bool:
        """Whether all the claims surely fit in full."""
        most_pu = [
            (each.r_pu_per_kw + abs(each.mutual_pu_per_kw)) * each.most_kw / len(PHASES_IN[each.phases])
            for each in claims
        ]
        return sum(most_pu) <= min(self._room_pu)

    def most_kw(self, claim: Claim) -> float:
        pairs = zip(self._room_pu, self._drops_pu(claim), strict=True)
        return min((room_pu / drop_pu for room_pu, drop_pu in pairs if drop_pu > 0), default=math.inf)

    def take(self, claim: Claim, power_kw: float) -> None:
        for phase, drop_pu in enumerate(self._drops_pu(claim)):
            self._room_pu[phase] -= power_kw * drop_pu


class QueueLine(NamedTuple):
    """A bus's line to its parent, with its ratings cut to the loading that the site aims at."""

    phase_kva: float
    """The rating of one phase at 1 pu."""
    neutral_kva: float
    unbalance_kva: float
    """This and `neutral_kva` are 0 where there is no such limit."""
    r_pu_per_kw: float
    x_pu_per_kw: float
    mutual_pu_per_kw: float
    idle_kva: complex
    """What each phase takes at no load."""
    mixes_phases: bool
    """Whether a winding spreads one phase's power over the phases of its other side."""

    @classmethod
    def of(
        cls,
        line: LineParameters,
        *,
        voltage_kv: float,
        rated_a: float,
        limit: float | None,
        margin: float = MARGIN,
    ) -> "QueueLine":
        used = min(limit or 1.0, 1.0) * (1 - margin)
        phase_kv = voltage_kv / math.sqrt(3)
        base_ohm_kva = 1000 * phase_kv**2
        return cls(
            phase_kva=used * phase_kv * min(rated_a, line.far_rated_a),
            neutral_kva=used * phase_kv * line.neutral_rated_a,
            unbalance_kva=(1 - margin) * line.max_unbalance_kva,
            r_pu_per_kw=max(line.r_ohm, 0.0) / base_ohm_kva,
            x_pu_per_kw=line.x_ohm / base_ohm_kva,
            mutual_pu_per_kw=max(line.r0_ohm - line.r_ohm, 0.0) / 3 / base_ohm_kva,
            idle_kva=complex(line.g_siemens, -line.b_siemens) * base_ohm_kva,
            mixes_phases=bool(line.clock or line.blocks_neutral),
        )

    def room(
        self, claims: Sequence[Claim], firm_kva: Sequence[complex], voltages_pu: Sequence[float]
    ) -> PhaseRoom:
        """The room for these claims, beside the subtree's other demand."""
        phases_kw = [
            beside(self.phase_kva * voltage_pu, firm.imag) - firm.real
            for firm, voltage_pu in zip(firm_kva, voltages_pu, strict=True)
        ]
        circles = []
        if self.neutral_kva:
            circles.append(_Circle(_NEUTRAL_PER_KW, firm_kva, self.neutral_kva * min(voltages_pu)))
        if self.unbalance_kva:
            # The phases differ by more at the far end, since the fuller one loses more.
            growth = min(
                (2 * self.r_pu_per_kw + 1.5 * self.mutual_pu_per_kw) * self.phase_kva, MOST_LOSS_GROWTH
            )
            circles += [
                _Circle(each, firm_kva, self.unbalance_kva / (1 + growth)) for each in _DIFFERENCES_PER_KW
            ]
        return PhaseRoom(phases_kw, circles=[each for each in circles if each.could_bind(claims)])

    def at_parent(
        self, firm_kva: Sequence[Num], claimed_kw: Sequence[Num], voltages_pu: Sequence[Num]
    ) -> list[Num]:
        """The subtree's other demand at the line's far end, with the losses of the claims too."""
        currents = [(firm + kw) / pu for firm, kw, pu in zip(firm_kva, claimed_kw, voltages_pu, strict=True)]
        neutral = sum([each * phasor for each, phasor in zip(currents, _NEUTRAL, strict=True)])
        impedance = complex(self.r_pu_per_kw, self.x_pu_per_kw)
        sent_kva = [
            firm
            + self.idle_kva
            + current.conjugate() * (impedance * current + self.mutual_pu_per_kw * neutral * turn)
            for firm, current, turn in zip(firm_kva, currents, NOMINAL_PHASORS, strict=True)
        ]
        return [sum(sent_kva) / 3] * 3 if self.mixes_phases else sent_kva

    def drops_pu(self, drawn_kw: Sequence[Num]) -> list[Num]:
        return drops_pu(drawn_kw, r_pu_per_kw=self.r_pu_per_kw, mutual_pu_per_kw=self.mutual_pu_per_kw)


def supply_kw(device: Nameplate, range_kw: Span, policy: Policy) -> Num:
    """The most that the law lets the device supply that holds the voltage, within its present range."""
    if device.role == "grid":
        return policy.mains_aim_kw(range_kw).high
    return smaller(range_kw.high, device.rated_kva) - max(RESERVE * device.rated_kva, policy.reserve_kw)


def supply_room(
    firm_kva: Sequence[complex], *, most_kw: float, island_shares: ByPhase | None, margin: float = MARGIN
) -> PhaseRoom:
    """The room at the root, whose device supplies `most_kw`. In an island, each phase has its share."""
    used_kw = (1 - margin) * most_kw
    phases_kw = [math.inf] * 3
    if island_shares:
        phases_kw = [share * used_kw - each.real for share, each in zip(island_shares, firm_kva, strict=True)]
    return PhaseRoom(phases_kw, total_kw=used_kw - sum(firm_kva).real)
