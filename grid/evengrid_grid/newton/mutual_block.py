"""The KKT block of a line's mutual impedance, through which each phase's current acts on the other two.

With i a phase's current in the frame of its own voltage and a its nominal phasor, the neutral carries
N = sum(a i). That adds the drop e = m conj(a) N to each phase, beside the z i of its own `LineBlock`. So

    the parent receives   e conj(i)   less,
    the parent's v is     turns (|e|^2 - 2 Re(w conj(e)))   more, where w = sqrt(v) - z i.
"""

from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

from evengrid_grid.newton.barrier import Inequality
from evengrid_grid.newton.coupling import CONJUGATE_PHASORS, series_kva
from evengrid_grid.newton.kkt import (
    PARENT_PRICE_P,
    PARENT_PRICE_Q,
    PRICE_V,
    THREE_PHASES,
    BusBlock,
    KktBlock,
    OuterProduct,
    P,
    Q,
    Slot,
)
from evengrid_grid.newton.line_block import LEAST_Z, LOWEST_V, ordinary_part
from evengrid_grid.newton.problem import Branch, Weights
from evengrid_grid.newton.sharing import FeederPlace
from evengrid_grid.numeric import Num, larger
from evengrid_grid.phases import NOMINAL_PHASORS


class _Phase(NamedTuple):
    """One phase at an iterate, all in per unit."""

    voltage: Num
    current: Num
    drop: Num
    """The drop e across the mutual impedance."""
    far_voltage: Num
    lost: Num
    """The complex power that the parent does not receive because of that drop."""
    far_rise: Num
    """What the drop adds to the parent's v."""


class MutualBlock(BusBlock):
    """What the mutual impedance adds to the branch-flow equations of a line's three phases."""

    slots = THREE_PHASES

    def __init__(self, branch: Branch, weights: Weights, *, place: FeederPlace | None = None) -> None:
        """`place` is that of one phase, and is needed under equal sharing alone."""
        super().__init__()
        self.values = [0 * branch.voltage_pu] * self.slots.level
        self._weights = weights
        self._place = place if weights.shares_equally else None
        self.update(branch)

    def update(self, branch: Branch) -> None:
        """Keep the changes, and go on from a new meter reading."""
        phases = branch.phases
        assert phases
        base_kva = self._weights.base_kva
        first = phases.each[0]
        self._turns = branch.turns
        self._z = (first.r_pu_per_kva + 1j * first.x_pu_per_kva) * base_kva
        self._mutual = phases.mutual_pu_per_kva * base_kva
        self._turned = [self._mutual * each for each in CONJUGATE_PHASORS]
        self._metered_s = [series_kva(each) / base_kva for each in phases.each]
        self._metered_v = [each.voltage_pu**2 for each in phases.each]
        self._moved_q = [each.moved_kvar / base_kva for each in phases.each]
        self._metered = self._phases_at([0.0] * self.slots.own)

    @property
    def inequalities(self) -> Sequence[Inequality]:
        return ()

    @property
    def stake(self) -> Num:
        return self._weights.stake(self.values[each] for each in self.slots.prices)

    def voltage_per_kva(self) -> list[list[Num]]:
        """What the voltage limits on each phase, at and below the bus, add to each phase's prices."""
        found = []
        for k, price_v in enumerate(self.slots.price_v):
            per_impedance = 2 * self._turns * self.values[price_v]
            impedances = [
                self._turned[k] * each + self._z * (j == k) for j, each in enumerate(NOMINAL_PHASORS)
            ]
            found.append([per_impedance * each for each in impedances])
        return found

    def _phases_at(self, values: Sequence[Num]) -> list[_Phase]:
        slots = self.slots
        voltages = []
        currents = []
        for k, (p, q, v) in enumerate(zip(slots.p, slots.q, slots.v, strict=True)):
            voltages.append(larger(self._metered_v[k] + values[v], LOWEST_V) ** 0.5)
            currents.append((self._metered_s[k].conjugate() + values[p] - 1j * values[q]) / voltages[k])
        neutral = sum(map(mul, NOMINAL_PHASORS, currents))
        phases = []
        for voltage, current, turned in zip(voltages, currents, self._turned, strict=True):
            drop = turned * neutral
            far_voltage = voltage - self._z * current - drop
            far_rise = -self._turns * ((2 * far_voltage + drop) * drop.conjugate()).real
            phases.append(_Phase(voltage, current, drop, far_voltage, drop * current.conjugate(), far_rise))
        return phases

    def linearise(self) -> KktBlock:
        """The Jacobian is a product through N, plus what each phase's own unknowns do at a fixed N."""
        block = KktBlock(matrix={}, residual={}, per_mu={})
        neutral_per: dict[Slot, Num] = {}
        per_neutral: dict[Slot, Num] = {}
        at_fixed_neutral: dict[tuple[Slot, Slot], Num] = {}
        for k, phase in enumerate(self._phases_at(self.values)):
            p, q, v, _, _, price_v, parent_price_p, parent_price_q, _, _ = self.slots.of_phases[k]
            more_lost = phase.lost - self._metered[k].lost
            block.residual[parent_price_p] = more_lost.real
            block.residual[parent_price_q] = more_lost.imag
            block.residual[price_v] = phase.far_rise - self._metered[k].far_rise
            lost_per_neutral = self._turned[k] * phase.current.conjugate()
            per_neutral[parent_price_p] = lost_per_neutral
            per_neutral[parent_price_q] = -1j * lost_per_neutral
            per_neutral[price_v] = -2 * self._turns * self._turned[k] * phase.far_voltage.conjugate()
            per_voltage = 1 / phase.voltage
            current_per = {p: per_voltage, q: -1j * per_voltage, v: phase.current * (-0.5 * per_voltage**2)}
            rise_per_current = 2 * self._turns * self._z * phase.drop.conjugate()
            for unknown, slope in current_per.items():
                neutral_per[unknown] = NOMINAL_PHASORS[k] * slope
                lost_slope = phase.drop * slope.conjugate()
                at_fixed_neutral[parent_price_p, unknown] = lost_slope.real
                at_fixed_neutral[parent_price_q, unknown] = lost_slope.imag
                at_fixed_neutral[price_v, unknown] = (rise_per_current * slope).real
            rise_per_v = self._turns * phase.drop.real * per_voltage
            at_fixed_neutral[price_v, v] = at_fixed_neutral[price_v, v] - rise_per_v
        block.matrix |= at_fixed_neutral
        block.products = [OuterProduct(rows=per_neutral, columns=neutral_per)]
        for is_reactive, unknowns in ((True, self.slots.q), (False, self.slots.p + self.slots.v)):
            own_neutral_per = {each: neutral_per[each] for each in unknowns}
            seen = self._add_prices(
                block, own_neutral_per, per_neutral, at_fixed_neutral, is_reactive=is_reactive
            )
        self._add_curvature(block, seen, neutral_per)
        self._add_reactive_losses(block)
        return block

    def _add_prices(
        self,
        block: KktBlock,
        neutral_per: dict[Slot, Num],
        per_neutral: dict[Slot, Num],
        at_fixed_neutral: dict[tuple[Slot, Slot], Num],
        *,
        is_reactive: bool,
    ) -> dict[Slot, Num]:
        """Add the transposed Jacobian to the rows of `neutral_per`. Returns the prices that they see."""
        seen, seen_slopes = self._seen_prices(is_reactive=is_reactive)
        neutral_price = sum([seen[price] * each for price, each in per_neutral.items()])
        columns = {price: seen_slopes.get(price, 1.0) * each for price, each in per_neutral.items()}
        if place := self._place:
            # The lines beyond a feeder's head are taken to have a neutral like their phases.
            lumped = (place.lumped_r + 1j * place.lumped_x) * self._weights.base_kva
            lumped = (place.lumped_r > 0) * (self._mutual + lumped - self._z)
            for price, turn in zip(self.slots.price_v, CONJUGATE_PHASORS, strict=True):
                per_price = -2 * self._turns * turn * lumped
                neutral_price = neutral_price + per_price * (self.values[price] - seen[price])
                columns[price] = columns[price] + per_price * (1 - seen_slopes[price])
        for unknown, slope in neutral_per.items():
            block.residual[unknown] = (slope * neutral_price).real
        for (price, unknown), slope in at_fixed_neutral.items():
            if unknown in neutral_per:
                block.residual[unknown] = block.residual[unknown] + slope * seen[price]
                block.matrix[unknown, price] = slope * seen_slopes[price] if price in seen_slopes else slope
        block.products = [*block.products, OuterProduct(rows=neutral_per, columns=columns)]
        return seen

    def _seen_prices(self, *, is_reactive: bool) -> tuple[dict[Slot, Num], dict[Slot, Num]]:
        """The prices less what `LineBlock` waives for losses or lumps for sharing, and the slopes of that."""
        slots = self.slots
        weights = self._weights
        seen = {price: self.values[price] for price in slots.price_v + slots.parent_price_q}
        slopes = {}
        waives_all = not (is_reactive or weights.prefers_near)
        for price in slots.parent_price_p + (slots.parent_price_q if waives_all else ()):
            value = self.values[price]
            ordinary, slope = ordinary_part(value, weights.ordinary_price)
            is_waived = 1.0 if waives_all else value < 0
            seen[price] = value - is_waived * ordinary
            slopes[price] = 1 - is_waived * slope
        if self._place:
            most = weights.ordinary_price / (self._place.whole_r * weights.base_kva + LEAST_Z)
            for price in slots.price_v:
                ordinary, slope = ordinary_part(seen[price], most)
                seen[price] = seen[price] - ordinary
                slopes[price] = 1 - slope
        return seen, slopes

    def _add_curvature(self, block: KktBlock, seen: dict[Slot, Num], neutral_per: dict[Slot, Num]) -> None:
        """Add the Hessian in P and Q of the terms e conj(i), each a product of N and a phase's current."""
        per_neutral: dict[Slot, Num] = {}
        for phase in self.slots.of_phases:
            price = seen[phase[PARENT_PRICE_P]] - 1j * seen[phase[PARENT_PRICE_Q]]
            price = self._mutual * (price + 2 * self._turns * self._z.conjugate() * seen[phase[PRICE_V]])
            per_neutral |= {phase[each]: price * neutral_per[phase[each]].conjugate() for each in (P, Q)}
        flows = {slot: neutral_per[slot] for slot in per_neutral}
        block.products = [*block.products, OuterProduct(per_neutral, flows), OuterProduct(flows, per_neutral)]

    def _add_reactive_losses(self, block: KktBlock) -> None:
        """Charge for the losses of the neutral current that the devices' reactive moves would cause alone."""
        slots = self.slots
        curvature = larger(2 * self._weights.loss_cost * self._mutual.real, 0.0)
        moves = [moved + self.values[q] for moved, q in zip(self._moved_q, slots.q, strict=True)]
        mean = sum(moves) / 3
        for q, move in zip(slots.q, moves, strict=True):
            block.residual[q] = block.residual[q] + 1.5 * curvature * (move - mean)
        across = -0.5 * curvature
        block.matrix |= {
            (row, column): curvature if row == column else across for row in slots.q for column in slots.q
        }
