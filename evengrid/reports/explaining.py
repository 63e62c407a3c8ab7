"""An operating point and its optimum, in words."""

from collections.abc import Iterator

from evengrid_grid.model.steady_state import OVERLOAD, OperatingPoint
from evengrid_grid.notes import listed
from evengrid_grid.optimum.solution import Solution


def headline(point: OperatingPoint) -> Iterator[str]:
    for label, controllable in (
        ("Worst loading", True),
        ("Worst line that no supplier can influence", False),
    ):
        if line := point.worst(controllable=controllable):
            alarm = " (OVERLOADED)" if line.loading > OVERLOAD else ""
            yield f"{label}: {line.loading:.6f} on {line.name}{alarm}"
        elif controllable:
            yield "No line has a supplier on both sides, so there is nothing to optimise."
    offset_hz = round(point.frequency_offset_hz, 4) + 0.0
    yield f"Frequency offset: {offset_hz:+.4f} Hz. Redispatch: {point.redispatch_kw:.3f} kW."


def coupling_warning(solution: Solution) -> Iterator[str]:
    if lines := solution.beyond_coupling:
        yield (
            f"WARNING: the optimum asks more of {listed(lines)} than coupling_kw allows, and would lose "
            "synchronism. Only capacity_kw is weighed, so set it well below the coupling."
        )


def reasons(solution: Solution, most: int = 8) -> Iterator[str]:
    suppliers = solution.grid.suppliers
    yield from coupling_warning(solution)
    for bottleneck in solution.bottlenecks[:most]:
        inside = [bus for bus in bottleneck.area if bus in suppliers]
        short = bottleneck.cause == "shortage"
        held = f"{listed(inside)} at {'maximum' if short else 'minimum'}" if inside else "no supplier"
        yield (
            f"Bottleneck at {bottleneck.loading:.6f}: {listed(bottleneck.lines)}, carrying power "
            f"{'into' if short else 'out of'} {listed(bottleneck.area, 6)} ({held})."
        )
    if len(solution.bottlenecks) > most:
        yield f"There are {len(solution.bottlenecks) - most} milder bottlenecks; --json lists them."
    if shortfall_kw := solution.shortfall_kw:
        how = "short" if shortfall_kw > 0 else "too high"
        band_hz = solution.grid.frequency_band_hz
        yield f"The band of {band_hz:g} Hz cannot be kept: supply is {abs(shortfall_kw):.3f} kW {how}."
    for sign, remedy in (
        (1, "shed {:.3f} kW of load"),
        (-1, "cut {:.3f} kW of generation below its minimum"),
    ):
        if amounts := {bus: sign * kw for bus, kw in solution.shed_kw.items() if sign * kw > 0}:
            places = listed([f"{kw:.3f} kW at {bus}" for bus, kw in amounts.items()])
            aim = "every overload and keep the band" if solution.shortfall_kw else "every overload"
            yield f"To end {aim}, {remedy.format(sum(amounts.values()))}: {places}."
