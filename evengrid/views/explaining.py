"""An operating point and its optimum, in words."""

from collections.abc import Collection, Iterator

from evengrid.runs.curtailment import curtailment_of
from evengrid.views.cautions import curtailment_texts, frequency_texts, supply_texts, unknown_texts
from evengrid_grid.limits import OVERLOAD
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.minimax.solver_result import Bottleneck
from evengrid_grid.notes import counted, listed
from evengrid_grid.schema.steady_state import LineFlow, OperatingPoint, steady_state
from evengrid_grid.unknowns import unknowns_of


def optimum_story(solution: Solution) -> Iterator[str]:
    """The worst comes first."""
    grid = solution.grid
    yield optimum_lead(grid.name, solution)
    yield from point_cautions(solution)
    yield from (f"{text}." for text in unknown_texts(unknowns_of(grid)))
    yield from (f"{text}." for text in curtailment_texts(curtailment_of(solution)))
    scheduled = steady_state(grid).highest
    size = counted(len(grid.buses), "bus")
    yield (
        f"It has {size}. On its schedule the highest is {loading_text(scheduled)}."
        if scheduled
        else f"It has {size}."
    )
    yield from ("", *headline(solution), *reasons(solution))


def optimum_lead(name: str, optimum: OperatingPoint) -> str:
    if not (line := optimum.highest):
        return f"{name}: there is no line to overload."
    even = "even " if line.loading > OVERLOAD else ""
    return f"{name}: the highest loading is {loading_text(line)}, {even}at the optimum."


def point_cautions(point: Solution) -> Iterator[str]:
    strayed = frequency_texts(point.frequency_offset_hz, nominal_hz=point.grid.frequency_hz, verb="is")
    yield from (f"{text}." for text in (*supply_texts(point.supply), *strayed))


def headline(point: OperatingPoint) -> Iterator[str]:
    worst = point.worst(controllable=True)
    if worst:
        yield f"Worst controllable line: {loading_text(worst)}"
    else:
        yield "No line has a supplier on both sides, so there is nothing to optimise."
    uncontrollable = point.worst(controllable=False)
    if uncontrollable:
        yield f"Worst line that no supplier can influence: {loading_text(uncontrollable)}"
    offset_hz = round(point.frequency_offset_hz, 4) + 0.0  # adding 0.0 turns -0.0 into 0.0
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
        yield _bottleneck_text(bottleneck, suppliers)
    if len(solution.bottlenecks) > most:
        yield f"There are {len(solution.bottlenecks) - most} milder bottlenecks; --json lists them."
    if shortfall_kw := solution.shortfall_kw:
        how = "short" if shortfall_kw > 0 else "too high"
        band_hz = solution.grid.frequency_band_hz
        yield f"The band of {band_hz:g} Hz cannot be kept: supply is {abs(shortfall_kw):.3f} kW {how}."
    aim = "every overload and keep the band" if solution.shortfall_kw else "every overload"
    shed_kw = {bus: kw for bus, kw in solution.shed_kw.items() if kw > 0}
    if shed_kw:
        yield f"To end {aim}, shed {sum(shed_kw.values()):.3f} kW of load: {_places(shed_kw)}."
    cut_kw = {bus: -kw for bus, kw in solution.shed_kw.items() if kw < 0}
    if cut_kw:
        yield (
            f"To end {aim}, cut {sum(cut_kw.values()):.3f} kW of generation below its minimum: "
            f"{_places(cut_kw)}."
        )


def loading_text(line: LineFlow) -> str:
    alarm = " (OVERLOADED)" if line.loading > OVERLOAD else ""
    return f"{line.loading:.6f} on {line.name}{alarm}"


def _bottleneck_text(bottleneck: Bottleneck, suppliers: Collection[str]) -> str:
    short = bottleneck.cause == "shortage"
    direction = "into" if short else "out of"
    limit = "maximum" if short else "minimum"
    inside = [bus for bus in bottleneck.area if bus in suppliers]
    held = f"{listed(inside)} at {limit}" if inside else "no supplier"
    return (
        f"Bottleneck at {bottleneck.loading:.6f}: {listed(bottleneck.lines)}, carrying power "
        f"{direction} {listed(bottleneck.area, 6)} ({held})."
    )


def _places(amounts_kw: dict[str, float]) -> str:
    return listed([f"{kw:.3f} kW at {bus}" for bus, kw in amounts_kw.items()])
