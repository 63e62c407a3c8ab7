"""What the multipliers say of an optimum: the limits that bind, and which of them each device yields for.

A bus's price is its parent's, plus a shadow price from its line and one from the voltages below it. Each is
named after its limit on the way outward, and a device yields for those that reward the way it has moved.
"""

from collections.abc import Iterable, Sequence
from operator import add, mul
from typing import Annotated, Literal

from msgspec import Meta

from evengrid_grid.limits import excess_kw, excess_pu, is_overloaded
from evengrid_grid.newton.line_block import LineResult
from evengrid_grid.newton.problem import OneOrByPhase
from evengrid_grid.newton.root_block import RootBlock
from evengrid_grid.newton.three_phase_line import ThreePhaseResult
from evengrid_grid.numeric import Real, Span, WireArray
from evengrid_grid.phases import PHASES, Conductor, phase_shares
from evengrid_grid.state import DeviceReading

PRICES_BY_PHASE = 3
"""A bus hands on this many shadow prices for each of its phases, so that no message grows with the grid."""
MOST_SHADOW_PRICES = 3 * PRICES_BY_PHASE
WORTH_NAMING = 0.05
"""A limit is named as a device's reason if it weighs at least this share of the weightiest."""

NEGLIGIBLE_KW = 0.005
"""A power in kW or kvar below this would print as 0."""

LimitKind = Literal["line", "highest", "lowest", "import", "export", "island"]
_Name = Annotated[str, Meta(max_length=160)]
_EQUAL_SHARES = phase_shares(None)


class OnConductor(WireArray, frozen=True):
    name: _Name
    conductor: Conductor


class Limit(WireArray, frozen=True):
    """A line's loading limit, an end of a voltage band, a limit of the mains, or an island's balance."""

    kind: LimitKind
    place: _Name | OnConductor
    """The name of the line, the bus or the mains. By phase, it comes with the conductor.

    An island has no name. With a phase, its limit is that phase's rating of the device that holds it.
    """

    @classmethod
    def of(cls, kind: LimitKind, name: str, conductor: Conductor | None) -> "Limit":
        return cls(kind, OnConductor(name, conductor) if conductor else name)

    @property
    def name(self) -> str:
        return self.place if isinstance(self.place, str) else self.place.name

    @property
    def conductor(self) -> Conductor | None:
        return None if isinstance(self.place, str) else self.place.conductor

    def __str__(self) -> str:
        conductor = self.conductor
        on_phase = f" on {conductor}" if conductor else ""
        if self.kind in ("highest", "lowest"):
            return f"the voltage at {self.name}{on_phase}"
        if self.kind in ("import", "export"):
            return f"the {self.kind} limit of {self.name}"
        if self.kind == "island":
            return f"the island's supply{on_phase}" if conductor else "the island's balance"
        if conductor in ("N", "unbalance"):
            return f"the {'neutral' if conductor == 'N' else conductor} of line {self.name}"
        return f"line {self.name}{on_phase}"


class PhaseMultiplier(WireArray, frozen=True):
    """The limit on one phase of a subtree that has the largest multiplier on the voltage."""

    limit: Limit
    multiplier: Real


class LimitMultiplier(WireArray, frozen=True):
    """The limit in a subtree that has the largest multiplier on the voltage. It travels inward."""

    limit: Limit
    multiplier: Real | Annotated[list[PhaseMultiplier], Meta(min_length=1, max_length=3)]
    """Its multiplier or, on an unbalanced site, the largest of each phase, with `limit`'s own first."""

    @property
    def by_phase(self) -> Sequence[PhaseMultiplier]:
        if isinstance(self.multiplier, list):
            return self.multiplier
        return [PhaseMultiplier(self.limit, self.multiplier)]


class ShadowPrice(WireArray, frozen=True):
    """What one limit adds to the prices of active and reactive power. It travels outward."""

    limit: Limit
    per_kw: OneOrByPhase
    per_kvar: OneOrByPhase

    @classmethod
    def of_phases(cls, limit: Limit, per_kva: Sequence[complex]) -> "ShadowPrice":
        return cls(limit, [each.real for each in per_kva], [each.imag for each in per_kva])

    @property
    def per_kva(self) -> list[complex]:
        """Each phase's prices, as P + jQ."""
        per_kw, per_kvar = (
            each if isinstance(each, list) else [each] * 3 for each in (self.per_kw, self.per_kvar)
        )
        return list(map(complex, per_kw, per_kvar))

    def seen_by(self, shares: Sequence[float] = _EQUAL_SHARES) -> complex:
        """The prices, as P + jQ, of a device with these shares of its power on the phases."""
        if isinstance(self.per_kw, list) or isinstance(self.per_kvar, list):
            return complex(sum(map(mul, shares, self.per_kva)))
        return complex(self.per_kw, self.per_kvar)

    def plus(self, other: "ShadowPrice") -> "ShadowPrice":
        if isinstance(self.per_kw, list):
            return ShadowPrice.of_phases(self.limit, list(map(add, self.per_kva, other.per_kva)))
        total = self.seen_by() + other.seen_by()
        return ShadowPrice(self.limit, total.real, total.imag)


class Binding(WireArray, frozen=True):
    """A limit that the optimum stands at, or beyond."""

    limit: Limit
    value: Real
    """A loading, a voltage in pu, or a power in kW. For an island, it is the power that it lacks.

    For one phase of an island's supply, it is the share of the rating that is left beside the reserve.
    """
    bound: Real
    is_broken: bool

    def __str__(self) -> str:
        kind = self.limit.kind
        if kind == "island" and self.limit.conductor:
            if self.is_broken:
                return f"{self.limit} stays {self.value - 1:.1%} above what it may carry, in its reserve"
            return f"{self.limit} binds at its rating, less its reserve"
        if kind == "island":
            lack = f"{abs(self.value):.2f} kW {'short of' if self.value > 0 else 'beyond'}"
            return f"the island's supply is {lack} its load, which eats into its reserve"
        if kind == "line":
            value = f"a loading of {self.value:.4f}"
            beyond = "OVERLOADED" if is_overloaded(self.value) else f"above the limit of {self.bound:g}"
        elif kind in ("highest", "lowest"):
            value = f"{self.value:.4f} pu"
            beyond = f"{'ABOVE' if kind == 'highest' else 'BELOW'} its band"
        else:
            value = f"{abs(self.value):.2f} kW"
            beyond = f"BEYOND {abs(self.bound):g} kW"
        if self.is_broken:
            return f"{self.limit} stays at {value}, {beyond}, and nothing more can be done"
        return f"{self.limit} binds at {value}"


class Yield(WireArray, frozen=True):
    """A device's move from its wish, positive into the grid."""

    device: str
    kind: str
    """The device's role, which for a built-in kind is the kind itself."""
    kw: Real
    kvar: Real
    limits: list[Limit]
    """The limits that it moves for, the weightiest first."""

    @classmethod
    def of(
        cls, device: str, reading: DeviceReading, prices: Sequence[ShadowPrice], *, p_kw: float, q_kvar: float
    ) -> "Yield":
        """The move from the reading's wish to these powers, under the shadow prices at the device's bus."""
        kw = p_kw - reading.wish_kw
        kvar = q_kvar - reading.wish_kvar
        return cls(device, reading.role, kw, kvar, _limits_behind(prices, reading.shares, kw=kw, kvar=kvar))

    @property
    def is_worth_telling(self) -> bool:
        return max(abs(self.kw), abs(self.kvar)) >= NEGLIGIBLE_KW

    def __str__(self) -> str:
        moves = []
        if abs(self.kw) >= NEGLIGIBLE_KW:
            verb = {"pv": "curtails", "load": "dims"}.get(self.kind)
            side = "above" if self.kw > 0 else "below"
            moves.append(
                f"{verb} {abs(self.kw):.2f} kW" if verb else f"goes {abs(self.kw):.2f} kW {side} its wish"
            )
        if abs(self.kvar) >= NEGLIGIBLE_KW:
            moves.append(f"{'gives' if self.kvar > 0 else 'absorbs'} {abs(self.kvar):.2f} kvar")
        names = [str(each) for each in self.limits]
        why = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
        return f"{self.device} {' and '.join(moves)}" + (f" for {why}" if why else "")


def largest_multiplier(multipliers: Iterable[LimitMultiplier | None]) -> LimitMultiplier | None:
    """The largest of them. By phase, it carries the largest of each other phase along."""
    ranked = sorted(
        (each for found in multipliers if found for each in found.by_phase), key=lambda each: -each.multiplier
    )
    if not ranked:
        return None
    first = ranked[0]
    of_phases: dict[Conductor | None, PhaseMultiplier] = {}
    for each in ranked:
        if each is first or each.limit.conductor in PHASES:
            of_phases.setdefault(each.limit.conductor, each)
    return LimitMultiplier(
        first.limit, list(of_phases.values())[:3] if len(of_phases) > 1 else first.multiplier
    )


def _strongest(above: Sequence[ShadowPrice], added: Iterable[ShadowPrice], most: int) -> list[ShadowPrice]:
    """Merge shadow prices by limit and keep the strongest few."""
    merged = {each.limit: each for each in above}
    for each in added:
        before = merged.get(each.limit)
        merged[each.limit] = before.plus(each) if before else each
    strongest = sorted(
        merged.values(), key=lambda each: -max(abs(k.real) + abs(k.imag) for k in each.per_kva)
    )
    return strongest[:most]


def _limits_behind(
    prices: Sequence[ShadowPrice], shares: Sequence[float], *, kw: float, kvar: float
) -> list[Limit]:
    """The limits whose shadow prices reward this move of a device, the weightiest first."""
    seen = {each.limit: each.seen_by(shares) for each in prices}
    gains = {limit: max(each.real * kw, 0.0) + max(each.imag * kvar, 0.0) for limit, each in seen.items()}
    least = WORTH_NAMING * max(gains.values(), default=0.0)
    named = sorted((limit for limit in gains if gains[limit] >= least), key=lambda limit: -gains[limit])
    return named[:PRICES_BY_PHASE]


class BusMultipliers:
    """The binding limits of one bus and its line, and their shadow prices. A `limit` of 0 is minimax."""

    def __init__(
        self, result: LineResult | ThreePhaseResult, *, bus: str, line: str, band_pu: Span, limit: float
    ) -> None:
        self.bindings: list[Binding] = []
        self.largest: LimitMultiplier | None = None
        """The largest multiplier among its own binding limits."""
        self._result = result
        self._line = line
        self._bound = min(limit, 1.0) or 1.0
        self._line_prices: list[ShadowPrice] = []
        if isinstance(result, LineResult):
            if result.line_binds:
                own = self._add_loading(None, result.loading, result.line_multiplier)
                self._line_prices.append(ShadowPrice(own, result.line_per_kw, result.line_per_kvar))
            self._add_voltage(result, bus, None, band_pu)
            return
        for name, phase in zip(PHASES, result.phases, strict=True):
            if phase.line_binds:
                own = self._add_loading(name, phase.loading, phase.line_multiplier)
                price = complex(phase.line_per_kw, phase.line_per_kvar)
                self._line_prices.append(
                    ShadowPrice.of_phases(own, [price * (each == name) for each in PHASES])
                )
            self._add_voltage(phase, bus, name, band_pu)
        for conductor, combined in result.combined:
            if combined.binds:
                own = self._add_loading(conductor, combined.loading, combined.multiplier)
                self._line_prices.append(ShadowPrice.of_phases(own, combined.per_kva))

    def _add_loading(self, conductor: Conductor | None, loading: float, multiplier: float) -> Limit:
        limit = Limit.of("line", self._line, conductor)
        bound = 1.0 if conductor == "unbalance" else self._bound
        self._add(Binding(limit, loading, bound, is_overloaded(loading / bound)), multiplier)
        return limit

    def _add_voltage(self, result: LineResult, bus: str, phase: Conductor | None, band_pu: Span) -> None:
        voltage_pu = result.voltage_pu
        is_outside = bool(excess_pu(voltage_pu, band_pu))
        if result.highest_binds:
            is_broken = is_outside and voltage_pu > band_pu.high
            binding = Binding(Limit.of("highest", bus, phase), voltage_pu, band_pu.high, is_broken)
            self._add(binding, result.highest_multiplier)
        if result.lowest_binds:
            is_broken = is_outside and voltage_pu < band_pu.low
            binding = Binding(Limit.of("lowest", bus, phase), voltage_pu, band_pu.low, is_broken)
            self._add(binding, result.lowest_multiplier)

    def _add(self, binding: Binding, multiplier: float) -> None:
        """Two pairs of phases, or both sides of a winding, can bind as one limit. The worse is told."""
        same = [each for each in self.bindings if each.limit == binding.limit]
        others = [each for each in self.bindings if each.limit != binding.limit]
        self.bindings = [*others, max([*same, binding], key=lambda each: each.value)]
        self.largest = largest_multiplier([self.largest, LimitMultiplier(binding.limit, multiplier)])

    def shadow_prices(
        self, above: Sequence[ShadowPrice], largest: LimitMultiplier | None
    ) -> Sequence[ShadowPrice]:
        """This bus's shadow prices, from its parent's and the largest multiplier in its subtree."""
        result = self._result
        added = list(self._line_prices)
        if isinstance(result, LineResult):
            if largest:
                added.append(ShadowPrice(largest.limit, result.voltage_per_kw, result.voltage_per_kvar))
            return _strongest(above, added, PRICES_BY_PHASE) if added else above
        if mixing := result.winding:
            columns = [[each.conjugate() for each in column] for column in zip(*mixing.power, strict=True)]
            above = [
                ShadowPrice.of_phases(each.limit, [sum(map(mul, column, each.per_kva)) for column in columns])
                for each in above
            ]
        if largest:
            limits = {each.limit.conductor: each.limit for each in largest.by_phase}
            for name, per_kva in zip(PHASES, result.voltage_per_kva, strict=True):
                added.append(ShadowPrice.of_phases(limits.get(name, largest.limit), per_kva))
        return _strongest(above, added, MOST_SHADOW_PRICES) if added else above


class RootMultipliers:
    """The root's binding limit, of the mains or of an island's balance, and its shadow price."""

    def __init__(self, root: RootBlock) -> None:
        self.bindings: list[Binding] = []
        self.largest = None
        self._shadow_prices: list[ShadowPrice] = []
        exchange = root.exchange
        import_kw = root.import_kw
        if not exchange.mains:
            limit = Limit("island", "")
            self._add_ratings(root)
            if abs(import_kw) > NEGLIGIBLE_KW:
                self.bindings.append(Binding(limit, import_kw, 0.0, is_broken=True))
        elif root.importing.binds or root.exporting.binds:
            is_import = root.importing.multiplier > root.exporting.multiplier
            limit = Limit("import" if is_import else "export", exchange.mains)
            is_broken = bool(excess_kw(import_kw, min_kw=exchange.min_kw, max_kw=exchange.max_kw))
            bound_kw = exchange.max_kw if is_import else exchange.min_kw
            self.bindings.append(Binding(limit, import_kw, bound_kw, is_broken))
        else:
            return
        self._shadow_prices.append(ShadowPrice(limit, root.price.real, root.price.imag))

    def _add_ratings(self, root: RootBlock) -> None:
        for rating in root.ratings:
            result = rating.result()
            if result.binds:
                limit = Limit.of("island", "", rating.combination.conductor)
                self.bindings.append(Binding(limit, result.loading, 1.0, is_overloaded(result.loading)))
                self._shadow_prices.append(ShadowPrice.of_phases(limit, result.per_kva))

    def shadow_prices(
        self, above: Sequence[ShadowPrice] = (), largest: LimitMultiplier | None = None
    ) -> Sequence[ShadowPrice]:
        """The root's own shadow price, if any: nothing is above it, and its voltage is fixed."""
        return self._shadow_prices
