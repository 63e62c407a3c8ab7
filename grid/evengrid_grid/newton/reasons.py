"""Why the optimum is what it is: the limits that bind, and which of them each device yields for.

A bus's price is its parent's, plus a pull from its line and one from the voltages below it. Each pull is
named after its limit on the way out, and a device yields for those that pull the way it has moved.
"""

from collections.abc import Iterable, Sequence
from typing import Annotated, Literal

from msgspec import Meta

from evengrid_grid.minimax.values import WireArray
from evengrid_grid.numeric import Real

MOST_CAUSES = 3
WORTH_NAMING = 0.05
"""As a share of the strongest pull."""

WORTH_TELLING = 0.005
"""In kW or kvar. Less would print as 0."""

LimitKind = Literal["line", "highest", "lowest", "import", "export", "island"]


class Limit(WireArray, frozen=True):
    kind: LimitKind
    name: Annotated[str, Meta(max_length=160)]
    """Of a line, a bus, or the mains."""

    def __str__(self) -> str:
        if self.kind in ("highest", "lowest"):
            return f"the voltage at {self.name}"
        if self.kind in ("import", "export"):
            return f"the {self.kind} limit of {self.name}"
        return f"line {self.name}" if self.kind == "line" else "the island's balance"


class Pressure(WireArray, frozen=True):
    """Inward: of the limits in a subtree, the one that presses hardest on its voltage."""

    limit: Limit
    force: Real


class Cause(WireArray, frozen=True):
    """Outward: what one limit adds to the prices."""

    limit: Limit
    per_kw: Real
    per_kvar: Real


class Binding(WireArray, frozen=True):
    """A limit that the optimum stands at, or beyond."""

    limit: Limit
    value: Real
    """A loading, a voltage in pu, or a power in kW. Of an island, what it lacks."""
    bound: Real
    is_broken: bool

    def __str__(self) -> str:
        kind = self.limit.kind
        if kind == "island":
            lack = f"{abs(self.value):.2f} kW {'short of' if self.value > 0 else 'beyond'}"
            return f"the island's supply is {lack} its load, which eats into its reserve"
        if kind == "line":
            value = f"a loading of {self.value:.4f}"
            beyond = "OVERLOADED" if self.value > 1 else f"above the limit of {self.bound:g}"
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
    kw: Real
    kvar: Real
    limits: list[Limit]
    """The weightiest first."""

    @property
    def is_worth_telling(self) -> bool:
        return max(abs(self.kw), abs(self.kvar)) >= WORTH_TELLING

    def __str__(self) -> str:
        moves = []
        if abs(self.kw) >= WORTH_TELLING:
            verb = {"pv": "curtails", "load": "dims"}.get(self.kind)
            side = "above" if self.kw > 0 else "below"
            moves.append(
                f"{verb} {abs(self.kw):.2f} kW" if verb else f"goes {abs(self.kw):.2f} kW {side} its wish"
            )
        if abs(self.kvar) >= WORTH_TELLING:
            moves.append(f"{'gives' if self.kvar > 0 else 'absorbs'} {abs(self.kvar):.2f} kvar")
        names = [str(each) for each in self.limits]
        why = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
        return f"{self.device} {' and '.join(moves)}" + (f" for {why}" if why else "")


def hardest(pressures: Iterable[Pressure | None]) -> Pressure | None:
    return max(filter(None, pressures), key=lambda each: each.force, default=None)


def with_causes(above: Sequence[Cause], added: Iterable[Cause]) -> list[Cause]:
    """The strongest few, so that a message does not grow with the grid."""
    causes = {each.limit: each for each in above}
    for each in added:
        before = causes.get(each.limit)
        if before:
            causes[each.limit] = Cause(
                each.limit, before.per_kw + each.per_kw, before.per_kvar + each.per_kvar
            )
        else:
            causes[each.limit] = each
    return sorted(causes.values(), key=lambda each: -abs(each.per_kw) - abs(each.per_kvar))[:MOST_CAUSES]


def limits_behind(causes: Sequence[Cause], *, kw: float, kvar: float) -> list[Limit]:
    gains = {each.limit: max(each.per_kw * kw, 0.0) + max(each.per_kvar * kvar, 0.0) for each in causes}
    least = WORTH_NAMING * max(gains.values(), default=0.0)
    return sorted((limit for limit in gains if gains[limit] >= least), key=lambda limit: -gains[limit])
