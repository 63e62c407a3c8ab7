"""The newton law's problem: the weights of its objective, and the data of its devices, lines and mains.

Agents and `solve` both state the problem with these, and so find the same optimum. Power is positive into
the grid. A `Num` is a float in an agent, and an array by bus or device in the central solver. On an
unbalanced site each part also has `phases`, whose lists go L1, L2, L3 and hold each phase's own power.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from evengrid_grid.devices.nameplate import Nameplate
from evengrid_grid.numeric import Num, Positive, Real, Span, WireArray, clamp, larger, largest, smaller
from evengrid_grid.policy import Policy, narrowed
from evengrid_grid.state import DeviceReading, DeviceSetPoint

# The law aims this far inside each limit, so that rounding leaves nothing beyond it.
LOADING_MARGIN = 1e-5
VOLTAGE_MARGIN_PU = 2e-6
POWER_MARGIN = 1e-5
"""The margin inside the mains' limits, as a share of all the devices' sizes together."""
RESERVE = 0.05
"""The device that holds an island's voltage keeps at least this share of its rating free each way."""
CHARGE_KEPT = 0.02
TAPER_OVER = 0.05
"""In an island a battery slows down over this much charge, and stops `CHARGE_KEPT` short of full or empty.
If it stopped at once, the others might not carry what it leaves."""
NO_RATING = 1e3
"""A device without a converter is given a rating of this many times its size, which never binds."""
BLACK_STARTS = 21
"""The number of different attempts to restart a dark island."""
USABLE_OVER_LINES = 10.0
LEAST_USABLE_KVA = 1000.0
USABLE_STEP = 100.0
"""A solve uses no more of a device than `USABLE_OVER_LINES` times its bus's lines, or `LEAST_USABLE_KVA`.
That rises by this factor at a time if the device is metered to come near it."""

ORDINARY_OVER_COST = 30.0
"""Up to this many times the dearest cost, a price only decides who yields. Beyond it a limit is at stake, so
the rules for sharing give way to the physics."""
LIMIT_OVER_COST = 500.0
"""All the devices would move all the way to take 0.002 off one line's loading above the limit."""
VOLTAGE_OVER_LIMIT = 1000.0
"""The penalty on a per unit of voltage outside the band, over that on a unit of loading above the limit."""
OVERLOAD_OVER_VOLTAGE = 20.0
VOLTAGE_OVER_RELIEF = 5.0
"""A higher voltage lowers the current of an overloaded line a little. That alone ranks below the band, so
that a hopeless line does not drive buses out of it."""
LINES_AT_FACE_VALUE = 20
"""One move can change every line and bus. So on a larger island each aim stands further above the next."""
MOST_CROWDED = 10.0
"""The most that an island's size widens those gaps. Wider ones cost more iterations than they are worth."""
LINE_WEIGHT = 0.3
FAIRNESS = 0.03
"""A kilowatt costs this much more once a device has moved by its whole size. So equals share by size,
unless the physics favours one by more than this. That adds at most a quarter of it to the cost."""
TIED_FAIRNESS = 0.5
"""This is added for each kvar that is tied to a kW, since a kvar's worth varies with the device's place."""
KVAR_COST = 1e-3
"""The cost of the first kvar. It is just enough to leave an inverter alone that would hardly help."""
KVAR_FAIRNESS = 1e-2
WIDEST_SPREAD = 1e3
"""No device counts as more than this many times cheaper than the dearest, so each still seeks its wish."""

OneOrByPhase = Real | Annotated[list[Real], Meta(min_length=3, max_length=3)]
"""A number in a message, or one for each phase. A tuple in this union would crash msgspec 0.23."""


class Scale(WireArray, frozen=True):
    """The size and the range of costs of an island or a subtree, from which its `Weights` follow."""

    size_kva: Real = 0.0
    lines: int = 0
    cheapest: Real = 1e30
    dearest: Real = 0.0

    def plus(self, other: "Scale") -> "Scale":
        return Scale(
            size_kva=self.size_kva + other.size_kva,
            lines=self.lines + other.lines,
            cheapest=min(self.cheapest, other.cheapest),
            dearest=max(self.dearest, other.dearest),
        )

    def is_like(self, other: "Scale") -> bool:
        """Whether the weights of one scale will do for the other."""
        has_same_costs = self.cheapest == other.cheapest and self.dearest == other.dearest
        return (
            has_same_costs
            and self.lines == other.lines
            and self.size_kva / 2 <= other.size_kva <= 2 * self.size_kva
        )


class Weights:
    """The penalties that rank the aims. They follow from the island's own scale, so users tune nothing.

    Power counts as a share of all the devices' sizes together, and cost as a multiple of the cheapest
    device's. So a house and a feeder give the same numbers, and moving every device all the way costs about
    `spread`. A `limit` of 0 is minimax.
    """

    def __init__(
        self,
        scale: Scale,
        *,
        limit: float,
        on_mains: bool,
        policy: Policy,
        fairness: float = FAIRNESS,
        by_phase: bool = False,
    ) -> None:
        dearest = scale.dearest or 1.0
        crowd = clamp(scale.lines / LINES_AT_FACE_VALUE, 1.0, MOST_CROWDED)
        self.scale = scale
        self.base_kva = scale.size_kva or 1.0
        self.base_cost = max(min(scale.cheapest, dearest), dearest / WIDEST_SPREAD)
        self.fairness = fairness
        self.on_mains = on_mains
        self.limit = min(limit, 1.0)
        self.spread = dearest / self.base_cost
        self.loss_cost = min(policy.loss_cost_per_kwh / self.base_cost, self.spread)
        self.shares_equally = policy.sharing == "equal"
        self.prefers_near = not (on_mains or self.shares_equally)
        """Whether the devices nearest to the load supply it. An island pays for its losses all the time."""
        self.ordinary_price = ORDINARY_OVER_COST * self.spread
        self.above_limit = LIMIT_OVER_COST * self.spread
        self.outside_band = self.above_limit * VOLTAGE_OVER_LIMIT * crowd
        self.relief = self.outside_band / VOLTAGE_OVER_RELIEF
        self.overload = self.outside_band * OVERLOAD_OVER_VOLTAGE
        self.strongest_mu = self.overload * max(scale.lines, 1) * (crowd**2 if by_phase else 1.0)
        """A barrier parameter that outweighs the penalty of lines that cannot be relieved.

        By phase there are four times as many conductors, each with a third of the rating.
        """

    def stake(self, prices: Iterable[Num]) -> Num:
        """How far a bus's prices exceed any that cost alone explains. Then a limit near it cannot be kept."""
        return larger(sum(map(abs, prices)) - self.above_limit, 0.0)

    def of_line(self, capacity_kva: Num) -> Num:
        """The weight of a line's barriers. It grows with size, so all keep equally clear of their bounds."""
        return LINE_WEIGHT * capacity_kva / (capacity_kva + self.base_kva)


@dataclass(slots=True, kw_only=True)
class DeviceConstraints:
    """A device's ranges, rating, wish and cost in one solve."""

    wish_kw: Num
    min_kw: Num
    max_kw: Num
    wish_kvar: Num
    min_kvar: Num
    max_kvar: Num
    rated_kva: Num
    """The rating that its active and reactive power share."""
    size_kva: Num
    """Devices of equal cost share a move in proportion to this."""
    cost_per_kwh: Num
    kvar_per_kw: Num
    """The reactive power that is tied to its active power, and is not in the other fields."""
    metered_kw: Num
    metered_kvar: Num
    phase_shares: list[Num] | None = None
    """On an unbalanced site, the share of its power on each phase. All three are 0 for the device that holds
    an island's voltage, which gives each phase what that draws."""

    @property
    def moved_kvar(self) -> Num:
        """How much more reactive power it is metered to give than it would at its wish."""
        return self.metered_kvar - self.wish_kvar + self.kvar_per_kw * (self.metered_kw - self.wish_kw)

    @property
    def moved_kvar_by_phase(self) -> list[Num]:
        """`moved_kvar` on each phase of an unbalanced site."""
        moved_kvar = self.moved_kvar
        return [share * moved_kvar for share in self.phase_shares or ()]

    def usable(self, lines_kva: Num) -> "DeviceConstraints":
        """These constraints, with a size and ranges that are far beyond the bus's lines cut down.

        A solve is only exact to a share of the devices' sizes, so a demand of 1e9 kW would swamp the site.
        """
        needed_kva = 2 * (abs(self.metered_kw) + abs(self.metered_kvar))
        most_kva = larger(0 * needed_kva + USABLE_OVER_LINES * lines_kva, LEAST_USABLE_KVA)
        while largest(needed_kva - most_kva) > 0:
            most_kva = most_kva * USABLE_STEP ** (needed_kva > most_kva)
        min_kw = clamp(-most_kva, self.min_kw, self.max_kw)
        max_kw = clamp(most_kva, self.min_kw, self.max_kw)
        min_kvar = clamp(-most_kva, self.min_kvar, self.max_kvar)
        max_kvar = clamp(most_kva, self.min_kvar, self.max_kvar)
        return replace(
            self,
            wish_kw=clamp(self.wish_kw, min_kw, max_kw),
            min_kw=min_kw,
            max_kw=max_kw,
            wish_kvar=clamp(self.wish_kvar, min_kvar, max_kvar),
            min_kvar=min_kvar,
            max_kvar=max_kvar,
            size_kva=smaller(most_kva, self.size_kva),
        )


@dataclass(slots=True, kw_only=True)
class Branch:
    """A bus and its line to its parent, as a pi section on the bus's side of any transformer."""

    r_pu_per_kva: Num
    x_pu_per_kva: Num
    half_shunt_kw: Num
    """The power that each end of the section draws at 1 pu."""
    half_shunt_kvar: Num
    bus_shunt_kw: Num
    bus_shunt_kvar: Num
    turns: Num
    """The parent's squared voltage over that at the far end of the section."""
    capacity_kva: Num
    """The rating of the bus's end of the line, at 1 pu."""
    far_capacity_kva: Num
    lowest_pu: Num
    highest_pu: Num
    loading_margin: Num
    is_controllable: Num
    """Whether a device is behind the line. Minimax lowers only such lines."""
    export_kw: Num
    """The power that the bus sends up the line. This and the fields below are as metered."""
    export_kvar: Num
    voltage_pu: Num
    loading: Num
    """The loading at the line's worse end."""
    is_transformer: Num = False
    moved_kvar: Num = 0.0
    """The sum of `DeviceConstraints.moved_kvar` behind the line."""
    phases: "BranchPhases | None" = None
    """On an unbalanced site, the line by phase. The powers and ratings above are then sums over the three."""

    def set_moved_kvar(self, moved_kvar: Num | Sequence[Num]) -> None:
        """Take the devices' `moved_kvar` behind the line: one number, or one for each phase."""
        if self.phases is None:
            self.moved_kvar = moved_kvar
            return
        by_phase = moved_kvar if isinstance(moved_kvar, Sequence) else [moved_kvar / 3] * 3
        self.moved_kvar = sum(by_phase)
        for phase, each in zip(self.phases.each, by_phase, strict=True):
            phase.moved_kvar = each


@dataclass(slots=True, kw_only=True)
class BranchPhases:
    """A line's phases, and what joins them. A capacity is 0 if the line has no such limit."""

    each: list[Branch]
    """Each phase as a line of its own, with the positive-sequence impedance."""
    mutual_pu_per_kva: Num
    """The complex impedance that the sum of the phases' currents meets: (z0 - z1) / 3."""
    clock: Num
    blocks_neutral: Num
    neutral_capacity_kva: Num
    max_unbalance_kva: Num
    mixed_capacity_kva: Num
    """The rating of one phase at the far end, if a winding mixes the phases on the way there."""
    neutral_loading: Num | None
    far_loadings: list[Num] | None
    unbalance_loading: Num | None
    neutral_margin: Num
    unbalance_margin: Num


@dataclass(slots=True, kw_only=True, frozen=True)
class RootPhases:
    """The device that holds an unbalanced island's voltage. The mains has no rating, and needs no fields."""

    metered_kw: Sequence[float] = (0.0, 0.0, 0.0)
    metered_kvar: Sequence[float] = (0.0, 0.0, 0.0)
    rated_kva: float = 0.0
    """Its rating less its reserve."""
    shares: Sequence[float] = (1 / 3, 1 / 3, 1 / 3)
    """The share of that which each phase may carry."""


@dataclass(slots=True, kw_only=True, frozen=True)
class Exchange:
    """The power that the root takes from the mains, and its limits. For an island, all of it is 0."""

    mains: str | None = None
    """The id of the mains connection."""
    metered_kw: Num = 0.0
    min_kw: Num = 0.0
    max_kw: Num = 0.0
    margin_kw: Num = 0.0
    phases: RootPhases | None = None


class LineParameters(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True, kw_only=True):
    """A line as a pi section at this end's voltage. The figures need only be roughly right."""

    name: str
    r_ohm: Real
    x_ohm: Real
    g_siemens: Real = 0.0
    b_siemens: Real = 0.0
    """The susceptance of both halves together, as `g_siemens` is their conductance."""
    ratio: Positive = 1.0
    """A transformer's off-nominal turns ratio: the neighbour's side over this side."""
    far_rated_a: Positive
    """The other end's rating, as a current on this side."""
    lowest_pu: Real = 0.0
    highest_pu: Real = 2.0
    """While this bus's voltage is between these two, all behind the line is safe at its fallback."""
    leads_to_former: bool = False
    """Whether a device that can hold an island is beyond the line."""
    is_transformer: bool = False
    r0_ohm: Real = 0.0
    x0_ohm: Real = 0.0
    """The zero-sequence impedance. It and the fields that follow are given on an unbalanced site alone."""
    neutral_rated_a: Real = 0.0
    """The rating of the neutral at this end, or 0 if it has none."""
    max_unbalance_kva: Real = 0.0
    """The limit on the unbalance, or 0 if there is none."""
    clock: int = 0
    """This end lags the neighbour by this many times 30 degrees."""
    blocks_neutral: bool = False
    """Whether a winding keeps the neutral's current from the other side, as a delta does."""


class PhaseMetering(NamedTuple):
    """What a bus meters by phase. The law's equations estimate each loading that is None."""

    export_kw: Sequence[Num]
    export_kvar: Sequence[Num]
    voltages_pu: Sequence[Num]
    loadings: Sequence[Num]
    """The loadings at the bus's own end. For a cable, those of its worse end will also do."""
    neutral_loading: Num | None = None
    far_loadings: Sequence[Num] | None = None
    unbalance_loading: Num | None = None


class LineMetering(NamedTuple):
    """What a bus meters of itself and of its line to its parent."""

    export_kw: Num
    export_kvar: Num
    loading: Num
    """The loading at the line's worse end."""
    voltage_pu: Num
    phases: PhaseMetering | None = None


class BusParameters(NamedTuple):
    voltage_kv: Num
    shunt_kw: Num
    shunt_kvar: Num
    rated_a: Num
    """The rating of its end of the line to its parent."""
    is_controllable: Num


def branch_of(
    bus: BusParameters, line: LineParameters, flow: LineMetering, *, band_pu: Span, loading_margin: Num
) -> Branch:
    """A bus and its line in per unit. `band_pu` is the band to aim for, with any margin taken off."""
    base_kva_ohm = 1000 * bus.voltage_kv**2
    kva_per_a = math.sqrt(3) * bus.voltage_kv
    branch = Branch(
        r_pu_per_kva=line.r_ohm / base_kva_ohm,
        x_pu_per_kva=line.x_ohm / base_kva_ohm,
        half_shunt_kw=line.g_siemens * base_kva_ohm / 2,
        half_shunt_kvar=-line.b_siemens * base_kva_ohm / 2,
        bus_shunt_kw=bus.shunt_kw,
        bus_shunt_kvar=bus.shunt_kvar,
        turns=line.ratio**2,
        capacity_kva=kva_per_a * bus.rated_a,
        far_capacity_kva=kva_per_a * line.far_rated_a,
        lowest_pu=band_pu.low,
        highest_pu=band_pu.high,
        loading_margin=loading_margin,
        is_controllable=bus.is_controllable,
        export_kw=flow.export_kw,
        export_kvar=flow.export_kvar,
        voltage_pu=flow.voltage_pu,
        loading=flow.loading,
        is_transformer=line.is_transformer,
    )
    if flow.phases:
        branch.phases = _phases_of(branch, bus, line, flow.phases)
    return branch


def _phases_of(whole: Branch, bus: BusParameters, line: LineParameters, flow: PhaseMetering) -> BranchPhases:
    mixes = (line.clock != 0) | (line.blocks_neutral != 0)
    loadings = flow.loadings
    if flow.far_loadings:
        loadings = [
            larger(own, far * (1 - mixes)) for own, far in zip(loadings, flow.far_loadings, strict=True)
        ]
    one = replace(
        whole,
        r_pu_per_kva=3 * whole.r_pu_per_kva,
        x_pu_per_kva=3 * whole.x_pu_per_kva,
        half_shunt_kw=whole.half_shunt_kw / 3,
        half_shunt_kvar=whole.half_shunt_kvar / 3,
        bus_shunt_kw=whole.bus_shunt_kw / 3,
        bus_shunt_kvar=whole.bus_shunt_kvar / 3,
        capacity_kva=whole.capacity_kva / 3,
        far_capacity_kva=whole.far_capacity_kva / 3 * NO_RATING**mixes,
    )
    readings = zip(flow.export_kw, flow.export_kvar, flow.voltages_pu, loadings, strict=True)
    zero_less_positive_ohm = line.r0_ohm - line.r_ohm + 1j * (line.x0_ohm - line.x_ohm)
    return BranchPhases(
        each=[
            replace(one, export_kw=kw, export_kvar=kvar, voltage_pu=voltage_pu, loading=loading)
            for kw, kvar, voltage_pu, loading in readings
        ],
        mutual_pu_per_kva=zero_less_positive_ohm / (1000 * bus.voltage_kv**2),
        clock=line.clock,
        blocks_neutral=line.blocks_neutral,
        neutral_capacity_kva=line.neutral_rated_a * bus.voltage_kv / math.sqrt(3),
        max_unbalance_kva=line.max_unbalance_kva,
        mixed_capacity_kva=whole.far_capacity_kva / 3 * mixes,
        neutral_loading=flow.neutral_loading,
        far_loadings=list(flow.far_loadings) if flow.far_loadings else None,
        unbalance_loading=flow.unbalance_loading,
        neutral_margin=whole.loading_margin,
        unbalance_margin=whole.loading_margin,
    )


def constraints_of(
    device: Nameplate,
    reading: DeviceReading,
    *,
    on_mains: bool,
    leads: bool,
    reserve_kw: float = 0.0,
    by_phase: bool = False,
) -> DeviceConstraints | None:
    """A device's constraints, or None if it cannot be moved. It `leads` if it holds the voltage.

    That one keeps `reserve_kw` free each way. If its range is too small for both, room for more load counts.
    """
    size_kva = device.rated_kva or -reading.min_kw
    if reading.role == "grid" or not reading.online or size_kva <= 0:
        return None
    range_kw = Span(low=reading.min_kw, high=reading.max_kw)
    range_kvar = kvar_range(device, reading)
    rated_kva = device.rated_kva or NO_RATING * size_kva
    if leads:
        widest_kw = narrowed(range_kw, RESERVE * rated_kva)
        # It is never made to draw power for the sake of a reserve.
        top_kw = clamp(max(range_kw.high - reserve_kw, 0.0), *widest_kw)
        range_kw = Span(low=clamp(min(range_kw.low + reserve_kw, top_kw), *widest_kw), high=top_kw)
        range_kvar = narrowed(range_kvar, RESERVE * rated_kva)
        rated_kva -= clamp(reserve_kw, RESERVE * rated_kva, rated_kva / 2)
    if reading.soc is not None and not on_mains:
        lowest_kw = reading.min_kw * clamp((1 - CHARGE_KEPT - reading.soc) / TAPER_OVER, 0.0, 1.0)
        highest_kw = reading.max_kw * clamp((reading.soc - CHARGE_KEPT) / TAPER_OVER, 0.0, 1.0)
        range_kw = Span(low=clamp(lowest_kw, *range_kw), high=clamp(highest_kw, *range_kw))
    return DeviceConstraints(
        wish_kw=clamp(reading.wish_kw, *range_kw),
        min_kw=range_kw.low,
        max_kw=range_kw.high,
        wish_kvar=clamp(reading.wish_kvar, *range_kvar),
        min_kvar=range_kvar.low,
        max_kvar=range_kvar.high,
        rated_kva=rated_kva,
        size_kva=size_kva,
        cost_per_kwh=device.cost_per_kwh,
        kvar_per_kw=device.kvar_per_kw,
        metered_kw=reading.p_kw,
        metered_kvar=reading.q_kvar if device.rated_kva else 0.0,
        phase_shares=([0.0] * 3 if leads else list(reading.shares)) if by_phase else None,
    )


def kvar_range(device: Nameplate, reading: DeviceReading) -> Span:
    """The reactive power that a device can be asked for, or that it gives freely while it forms an island."""
    able = reading.abilities or device
    if able.min_kvar < able.max_kvar:
        return Span(low=able.min_kvar, high=able.max_kvar)
    if reading.forming:
        return Span(low=-device.rated_kva, high=device.rated_kva)
    return Span(low=reading.wish_kvar, high=reading.wish_kvar)


def setpoint_for(reading: DeviceReading, *, p_kw: float, q_kvar: float) -> DeviceSetPoint:
    """The set-point for these powers. One at its wish is left free, so that it goes on following the wish."""
    return DeviceSetPoint(
        p_kw=None if p_kw == reading.wish_kw else p_kw + 0.0,
        q_kvar=None if q_kvar == reading.wish_kvar else q_kvar + 0.0,
    )


def black_start(device: Nameplate, reading: DeviceReading, *, attempt: int) -> DeviceSetPoint:
    """A device's set-point while its island is dark: the least that it can do, unless it can form.

    An island that stays dark may need its PV, generators and batteries, so each further attempt asks a little
    more of them, round and round.
    """
    share = attempt % BLACK_STARTS / (BLACK_STARTS - 1)
    if device.can_form and (reading.forming or not share):
        return DeviceSetPoint()
    if reading.role == "pv":
        return DeviceSetPoint(p_kw=share * device.rated_kva)
    return DeviceSetPoint(p_kw=clamp(share * max(reading.max_kw, 0.0), reading.min_kw, reading.max_kw))
