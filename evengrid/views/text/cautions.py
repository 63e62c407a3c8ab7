"""What a low loading would hide, in words: suppliers beyond limits, lost generation, and the unknown."""

from collections.abc import Iterator

from evengrid.runs.clock import Clock
from evengrid.runs.curtailment import Curtailment, RunCurtailment
from evengrid.runs.violations import Overload, SupplyViolation
from evengrid_grid.assess import Excess, Supply
from evengrid_grid.limits import is_alarming
from evengrid_grid.network import Unknowns
from evengrid_grid.notes import counted, listed

MOST_NAMES = 3


def unknown_texts(unknowns: Unknowns) -> Iterator[str]:
    if lines := unknowns.unrated:
        count = counted(len(lines), "line")
        yield f"NOT KNOWN: {count} without a rating may be overloaded: {listed(lines, MOST_NAMES)}"
    if buses := unknowns.left_out:
        yield f"LEFT OUT: {counted(len(buses), 'bus')} that no supply reaches: {listed(buses, MOST_NAMES)}"


def supply_texts(supply: Supply) -> Iterator[str]:
    yield from _balance_texts(supply, verb="IS", by="by")
    if supply.suppliers_beyond_limits:
        yield f"SUPPLIERS BEYOND THEIR LIMITS, by droop: {_excesses(supply)}"


def supply_violation_texts(violation: SupplyViolation | None, clock: Clock) -> Iterator[str]:
    if violation:
        yield from _balance_texts(violation, verb="WAS", by="by up to")
        lasting = "in spikes only" if violation.is_spike else f"for {clock.span(violation.lasted_s)}"
        worst = f"at {clock.moment(violation.t_s)}: {_excesses(violation)}"
        yield f"SUPPLIERS BEYOND THEIR LIMITS {lasting}, by droop; worst {worst}"


def frequency_texts(offset_hz: float, *, nominal_hz: float, verb: str) -> Iterator[str]:
    if is_alarming(offset_hz, nominal_hz=nominal_hz):
        yield f"THE FREQUENCY {verb} {nominal_hz + offset_hz:.2f} Hz"


def overload_text(total_s: float, longest: Overload, clock: Clock) -> str:
    total = f"OVERLOADED for {clock.span(total_s)}"
    if longest.is_spike:
        return f"{total}, in spikes of at most {spike_text(longest, clock)}"
    unbroken = (
        ""
        if clock.span(longest.lasted_s) == clock.span(total_s)
        else f", for {clock.span(longest.lasted_s)} on end"
    )
    return f"{total}{unbroken} from {clock.moment(longest.from_s)}"


def spike_text(spike: Overload, clock: Clock) -> str:
    """A spike's length, by the same clock as every other span."""
    if clock.pace != 1:
        return clock.span(spike.lasted_s)
    return f"{1000 * spike.lasted_s:.0f} ms" if spike.lasted_s >= 0.001 else "1 ms"


def curtailment_texts(found: Curtailment | None, clock: Clock | None = None) -> Iterator[str]:
    if not found:
        return
    amount = f"{_kw(found.curtailed_kw)} of the {_kw(found.available_kw)} kW of generation"
    if isinstance(found, RunCurtailment) and clock:
        amount += f" at {clock.moment(found.t_s)}"
        if found.curtailed_kwh >= 1:
            amount += f", and {found.curtailed_kwh:,.0f} of {found.available_kwh:,.0f} kWh in all"
    law = f"--controller {found.controller} " if found.controller else ""
    yield (
        f"Minimax curtails {amount}, more than the lines need. With {law}--limit {found.limit:g} it would be "
        f"{_kw(found.curtailed_at_limit_kw)} kW, at a highest loading of {found.loading_at_limit:.3f}"
    )


def excess_text(excess: Excess) -> str:
    side = "above its maximum" if excess.excess_kw > 0 else "below its minimum"
    share = abs(excess.excess_kw / excess.limit_kw) if excess.limit_kw else 0.0
    how_far = f"{share:.0%} " if 0.005 < share < 10 else ""
    return (
        f"{excess.bus} delivers {_kw(excess.output_kw)} kW on a set-point of {_kw(excess.setpoint_kw)}, "
        f"{how_far}{side} of {_kw(excess.limit_kw)}"
    )


def _balance_texts(supply: Supply, *, verb: str, by: str) -> Iterator[str]:
    if supply.lacking_kw:
        yield f"SUPPLY {verb} SHORT {by} {_kw(supply.lacking_kw)} kW: the load is more than all maxima"
    if supply.surplus_kw:
        yield f"SUPPLY {verb} TOO HIGH {by} {_kw(supply.surplus_kw)} kW: the load is less than all minima"


def _excesses(supply: Supply) -> str:
    beyond = supply.suppliers_beyond_limits
    more = [f"and {len(beyond) - MOST_NAMES:,} more"] * (len(beyond) > MOST_NAMES)
    return "; ".join([*map(excess_text, beyond[:MOST_NAMES]), *more])


def _kw(power_kw: float) -> str:
    return f"{power_kw:z,.2f}".rstrip("0").rstrip(".")


def pace_note(clock: Clock) -> Iterator[str]:
    """What a reader must know of a clock that runs faster than the controllers."""
    if clock.pace != 1:
        yield (
            f"Each second of the run is {clock.span(1.0)} on the clock, which counts times and energy. "
            f"The controllers are not sped up, so they look {clock.pace:g} times slower than they are."
        )
