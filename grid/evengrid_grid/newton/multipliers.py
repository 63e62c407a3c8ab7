"""What the multipliers say of an optimum: the limits that bind, and which of them each device yields for.

A bus's price is its parent's, plus a shadow price from its line and one from the voltages below it. Each is
named after its limit on the way outward, and a device yields for those that reward the way it has moved.
"""

from collections.abc import Iterable, Sequence
from typing import Annotated, Literal

from msgspec import Meta

from evengrid_grid.limits import excess_kw, excess_pu, is_overloaded
from evengrid_grid.newton.kkt import PRICE_P, PRICE_Q
from evengrid_grid.newton.line_block import LineResult
from evengrid_grid.newton.root_block import RootBlock
from evengrid_grid.numeric import Real, Span, WireArray
from evengrid_grid.state import DeviceReading

MOST_SHADOW_PRICES = 3
WORTH_NAMING = 0.05
"""A limit is named as a device's reason if it weighs at least this share of the weightiest."""

NEGLIGIBLE_KW = 0.005
"""A power in kW or kvar below this would print as 0."""

LimitKind = Literal["line", "highest", "lowest", "import", "export", "island"]


class Limit(WireArray, frozen=True):
    """A line's loading limit, an end of a voltage band, a limit of the mains, or an island's balance."""

    kind: LimitKind
    name: Annotated[str, Meta(max_length=160)]
    """The name of the line, the bus or the mains."""

    def __str__(self) -> str:
        if self.kind in ("highest", "lowest"):
            return f"the voltage at {self.name}"
        if self.kind in ("import", "export"):
            return f"the {self.kind} limit of {self.name}"
        return f"line {self.name}" if self.kind == "line" else "the island's balance"


class LimitMultiplier(WireArray, frozen=True):
    """The limit in a subtree that has the largest multiplier on the voltage. It travels inward."""

    limit: Limit
    multiplier: Real


class ShadowPrice(WireArray, frozen=True):
    """What one limit adds to the prices of active and reactive power. It travels outward."""

    limit: Limit
    per_kw: Real
    per_kvar: Real


class Binding(WireArray, frozen=True):
    """A limit that the optimum stands at, or beyond."""

    limit: Limit
    value: Real
    """A loading, a voltage in pu, or a power in kW. For an island, it is the power that it lacks."""
    bound: Real
    is_broken: bool

    def __str__(self) -> str:
        kind = self.limit.kind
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
        return cls(device, reading.role, kw, kvar, _limits_behind(prices, kw=kw, kvar=kvar))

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
    return max(filter(None, multipliers), key=lambda each: each.multiplier, default=None)


def _strongest(above: Sequence[ShadowPrice], added: Iterable[ShadowPrice]) -> list[ShadowPrice]:
    """Merge shadow prices by limit and keep the strongest few, so that no message grows with the grid."""
    merged = {each.limit: each for each in above}
    for each in added:
        before = merged.get(each.limit)
        if before:
            merged[each.limit] = ShadowPrice(
                each.limit, before.per_kw + each.per_kw, before.per_kvar + each.per_kvar
            )
        else:
            merged[each.limit] = each
    strongest = sorted(merged.values(), key=lambda each: -abs(each.per_kw) - abs(each.per_kvar))
    return strongest[:MOST_SHADOW_PRICES]


def _limits_behind(prices: Sequence[ShadowPrice], *, kw: float, kvar: float) -> list[Limit]:
    """The limits whose shadow prices reward this move of a device, the weightiest first."""
    gains = {each.limit: max(each.per_kw * kw, 0.0) + max(each.per_kvar * kvar, 0.0) for each in prices}
    least = WORTH_NAMING * max(gains.values(), default=0.0)
    return sorted((limit for limit in gains if gains[limit] >= least), key=lambda limit: -gains[limit])


class BusMultipliers:
    """The binding limits of one bus and its line, and their shadow prices. A `limit` of 0 is minimax."""

    def __init__(self, result: LineResult, *, bus: str, line: str, band_pu: Span, limit: float) -> None:
        self.bindings: list[Binding] = []
        self.largest: LimitMultiplier | None = None
        """The largest multiplier among its own binding limits."""
        self._result = result
        self._line = Limit("line", line)
        voltage_pu = result.voltage_pu
        is_outside = bool(excess_pu(voltage_pu, band_pu))
        if result.line_binds:
            bound = min(limit, 1.0) or 1.0
            is_broken = is_overloaded(result.loading / bound)
            self._add(Binding(self._line, result.loading, bound, is_broken), result.line_multiplier)
        if result.highest_binds:
            is_broken = is_outside and voltage_pu > band_pu.high
            binding = Binding(Limit("highest", bus), voltage_pu, band_pu.high, is_broken)
            self._add(binding, result.highest_multiplier)
        if result.lowest_binds:
            is_broken = is_outside and voltage_pu < band_pu.low
            binding = Binding(Limit("lowest", bus), voltage_pu, band_pu.low, is_broken)
            self._add(binding, result.lowest_multiplier)

    def _add(self, binding: Binding, multiplier: float) -> None:
        self.bindings.append(binding)
        self.largest = largest_multiplier([self.largest, LimitMultiplier(binding.limit, multiplier)])

    def shadow_prices(
        self, above: Sequence[ShadowPrice], largest: LimitMultiplier | None
    ) -> Sequence[ShadowPrice]:
        """This bus's shadow prices, from its parent's and the largest multiplier in its subtree."""
        result = self._result
        added = []
        if result.line_binds:
            added.append(ShadowPrice(self._line, result.line_per_kw, result.line_per_kvar))
        if largest:
            added.append(ShadowPrice(largest.limit, result.voltage_per_kw, result.voltage_per_kvar))
        return _strongest(above, added) if added else above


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
        self._shadow_prices.append(ShadowPrice(limit, root.values[PRICE_P], root.values[PRICE_Q]))

    def shadow_prices(
        self, above: Sequence[ShadowPrice] = (), largest: LimitMultiplier | None = None
    ) -> Sequence[ShadowPrice]:
        """The root's own shadow price, if any: nothing is above it, and its voltage is fixed."""
        return self._shadow_prices
