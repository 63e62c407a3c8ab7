"""A site's optimum in words: each limit that it stands at or beyond, with the devices that yield for it."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from evengrid.solving.optimum import SiteSolution
from evengrid_grid.newton.multipliers import Binding, Limit, Yield
from evengrid_grid.notes import listed

MOST_REASONS = 12
MOST_MOVES = 6

Grade = Literal["violated", "strained", "binding"]
"""A limit is "violated" beyond a rating, a band or a limit of the mains, "strained" beyond `control.limit` or
an island's reserve, and "binding" if it is just kept."""
_GRAVEST_FIRST: list[Grade] = ["violated", "strained", "binding"]


class Move(Struct, frozen=True, kw_only=True):
    device: str
    text: str
    """The move in words, to follow the device's id in a sentence."""
    is_shared: bool
    """The same move is listed in full under other limits too."""


class Reason(Struct, frozen=True, kw_only=True):
    text: str
    grade: Grade
    moves: list[Move] = []
    more_moves: int = 0


class Explanation(Struct, frozen=True, kw_only=True):
    reasons: list[Reason]
    more_reasons: int
    more_violated: int
    """How many of the reasons that are left out are violations."""


def explanation_of(best: SiteSolution) -> Explanation:
    reasons = sorted(_reasons(best), key=lambda each: _GRAVEST_FIRST.index(each.grade))
    left_out = reasons[MOST_REASONS:]
    return Explanation(
        reasons=reasons[:MOST_REASONS],
        more_reasons=len(left_out),
        more_violated=sum([each.grade == "violated" for each in left_out]),
    )


def _reasons(best: SiteSolution) -> Iterator[Reason]:
    if best.dark:
        yield Reason(text=f"no set-point brings power to {listed(best.dark)}", grade="violated")
    if best.is_frequency_alarming:
        frequency_hz = best.grid.frequency_hz + best.frequency_offset_hz
        yield Reason(text=f"the frequency stays at {frequency_hz:.2f} Hz", grade="violated")
    yields: dict[Limit | None, list[Yield]] = defaultdict(list)
    for each in best.yields:
        for limit in each.limits:
            yields[limit].append(each)
        if not each.limits:
            yields[None].append(each)
    # The solver names only the limits that it can act on, so the violations come from the point itself.
    violated = {each.limit: each for each in _violations(best)}
    for binding in violated.values():
        yield _reason(str(binding), "violated", yields.pop(binding.limit, []))
    for binding in best.bindings:
        if binding.limit not in violated:
            grade: Grade = "strained" if binding.is_broken else "binding"
            yield _reason(str(binding), grade, yields.pop(binding.limit, []))
    for cause, moved in yields.items():
        yield _reason(f"for {cause or 'no single limit'}", "binding", moved)


def _violations(best: SiteSolution) -> Iterator[Binding]:
    found = best.assessment
    for k in found.overloaded:
        limit = Limit.of("line", best.lines[k].name, found.conductor_of(k))
        yield Binding(limit=limit, value=best.lines[k].loading, bound=1.0, is_broken=True)
    bands_pu = dict(zip(best.voltages_pu, best.grid.bands_pu, strict=True))
    for bus in best.out_of_band:
        voltage_pu = best.voltages_pu[bus]
        is_high = voltage_pu > bands_pu[bus].high
        limit = Limit.of(
            "highest" if is_high else "lowest", bus, found.phase_of(found.network.bus_index[bus])
        )
        bound_pu = bands_pu[bus].high if is_high else bands_pu[bus].low
        yield Binding(limit=limit, value=voltage_pu, bound=bound_pu, is_broken=True)
    for name in best.beyond_limits:
        mains = best.devices[name]
        imports = mains.p_kw > mains.max_kw
        limit = Limit("import" if imports else "export", name)
        bound_kw = mains.max_kw if imports else mains.min_kw
        yield Binding(limit=limit, value=mains.p_kw, bound=bound_kw, is_broken=True)


def _reason(text: str, grade: Grade, yields: list[Yield]) -> Reason:
    moves = [
        Move(
            device=each.device,
            text=str(replace(each, limits=[])).removeprefix(f"{each.device} "),
            is_shared=len(each.limits) > 1,
        )
        for each in yields[:MOST_MOVES]
    ]
    return Reason(text=text, grade=grade, moves=moves, more_moves=len(yields) - len(moves))
