"""An optimum with its reasons, in words: on its own, and beside the end of a run."""

from collections.abc import Collection, Iterator, Sequence

from evengrid.runs.curtailment import curtailment_of
from evengrid.solving.optimum import SiteSolution
from evengrid.views.labels import NOTABLE_GAP
from evengrid.views.text.cautions import curtailment_texts, frequency_texts, supply_texts, unknown_texts
from evengrid.views.text.point import headline, loading_text, print_point_tables
from evengrid_grid.limits import is_overloaded
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.minimax.solver import Bottleneck
from evengrid_grid.newton.multipliers import Binding, Yield
from evengrid_grid.notes import counted, listed
from evengrid_grid.points import SitePoint
from evengrid_grid.schema.steady_state import steady_state

MOST_BOTTLENECKS = 8
MOST_REASONS = 10

NOT_CONVERGED = (
    "THE SOLVER DID NOT CONVERGE: at least one island is left without control, so this is no optimum"
)


def print_solution(solution: Solution | SiteSolution) -> None:
    """Print what `solve` says: the worst first, then the figures with their reasons, then the tables."""
    unknowns = unknown_texts(solution.assessment.network.unknowns)
    cautions = [f"{text}." for text in (*unknowns, *curtailment_texts(curtailment_of(solution)))]
    if isinstance(solution, SiteSolution):
        print(*_newton_report(solution, cautions), sep="\n")
    else:
        print(*_minimax_report(solution, cautions), sep="\n")
    print_point_tables(solution)


def _minimax_report(solution: Solution, cautions: list[str]) -> Iterator[str]:
    yield from (_optimum_lead(solution), *point_cautions(solution), *cautions)
    scheduled = steady_state(solution.grid).highest
    on_schedule = f" On its schedule the highest is {loading_text(scheduled)}." if scheduled else ""
    yield f"It has {counted(len(solution.grid.buses), 'bus')}.{on_schedule}"
    yield from ("", *headline(solution), *minimax_reasons(solution))


def _optimum_lead(optimum: Solution | SiteSolution) -> str:
    if not (line := optimum.highest):
        return f"{optimum.grid.name}: there is no line to overload."
    even = "even " if is_overloaded(line.loading) else ""
    return f"{optimum.grid.name}: the highest loading is {loading_text(line, optimum)}, {even}at the optimum."


def point_cautions(point: Solution) -> Iterator[str]:
    """Sentences on the suppliers and the frequency of a point, if they are outside their limits."""
    frequency = frequency_texts(point.frequency_offset_hz, nominal_hz=point.grid.frequency_hz, verb="is")
    yield from (f"{text}." for text in (*supply_texts(point.supply), *frequency))


def coupling_warning(solution: Solution) -> Iterator[str]:
    if lines := solution.beyond_coupling:
        yield (
            f"WARNING: the optimum asks more of {listed(lines)} than coupling_kw allows, and would lose "
            "synchronism. Only capacity_kw is weighed, so set it well below the coupling."
        )


def minimax_reasons(solution: Solution) -> Iterator[str]:
    """An optimum's bottlenecks, and the load or generation to shed if it is still overloaded."""
    suppliers = solution.grid.suppliers
    yield from coupling_warning(solution)
    for bottleneck in solution.bottlenecks[:MOST_BOTTLENECKS]:
        yield _bottleneck_text(bottleneck, suppliers)
    if milder := solution.bottlenecks[MOST_BOTTLENECKS:]:
        yield f"There are {len(milder)} milder bottlenecks; --json lists them."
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


def _newton_report(solution: SiteSolution, cautions: list[str]) -> Iterator[str]:
    site = solution.grid
    yield _newton_lead(solution)
    if not solution.converged:
        yield f"{NOT_CONVERGED}."
    elif violations := solution.violations:
        yield f"NOT WITHIN LIMITS, EVEN WITH CONTROL: {violations[0]}."
    yield from cautions
    yield f"It has {counted(len(site.buses), 'bus')} and {counted(len(site.devices), 'device')}."
    yield from ("", "With no control:", *headline(solution.uncontrolled), "")
    yield "At the newton law's optimum, a local one:" if solution.converged else "Where the solver stopped:"
    yield from headline(solution)
    if not solution.assessment.is_all_dark:
        yield f"Cost: {_cost(solution)}."
    yield from _newton_reasons(solution)


def _newton_lead(solution: SiteSolution) -> str:
    name = solution.grid.name
    if solution.assessment.is_all_dark:
        return f"{name}: EVERY BUS IS DARK, so no line has a loading."
    if solution.highest and not solution.converged:
        highest = loading_text(solution.highest, solution)
        return f"{name}: the highest loading is {highest}, where the solver stopped."
    lead = _optimum_lead(solution)
    if (line := solution.uncontrolled.highest) and not solution.uncontrolled.dark:
        lead += f" With no control it is {loading_text(line, solution.uncontrolled)}."
    return lead


def _newton_reasons(solution: SiteSolution) -> Iterator[str]:
    yield from (f"Why it is dark: {each}." for each in solution.dark_reasons)
    broken = sorted((each for each in solution.bindings if each.is_broken), key=_worst_first_key)
    yield from _section("What stays violated", broken)
    yield from _section("What binds", [each for each in solution.bindings if not each.is_broken])
    yield from _section("Who yields", solution.yields)
    if solution.converged and not solution.yields and not solution.dark:
        site = solution.grid
        is_beyond = solution.violations or broken or solution.max_loading > site.control.limit
        yield "No device moves: the law finds none that can help." if is_beyond else "No device need move."


def beside_optimum(final: SitePoint, optimum: SiteSolution) -> Iterator[str]:
    """How far a run ends from the optimum, and that optimum's reasons, which need not be the run's."""
    if not final.assessment.is_all_dark:
        yield f"Cost: {_cost(final)}."
    yield from ("", "For comparison, the newton law's local optimum for the loads and breakers at the end:")
    if not optimum.converged:
        yield f"{NOT_CONVERGED} to compare with."
        return
    yield from (f"NOT WITHIN LIMITS either way: {text}." for text in optimum.violations if final.violations)
    yield from (f"NOT WITHIN LIMITS there: {text}." for text in optimum.violations if not final.violations)
    if not optimum.assessment.is_all_dark:
        yield f"Cost there: {_cost(optimum)}. Highest loading there: {optimum.max_loading:.4f}."
        yield from _distance_texts(final, optimum)
    if reasons := list(_newton_reasons(optimum)):
        yield "The reasons for that optimum, whatever the run did:"
        yield from (f"  {row}" for row in reasons)


def _distance_texts(final: SitePoint, optimum: SiteSolution) -> Iterator[str]:
    gap = optimum.gap_of(final.worst_loading)
    if final.violations and not optimum.violations:
        yield "THE RUN ENDS OUTSIDE LIMITS THAT THE OPTIMUM KEEPS, so the costs do not compare."
    elif gap > NOTABLE_GAP:
        yield f"THE RUN'S WORST LOADING IS {gap:.4f} ABOVE THE OPTIMUM'S, so the costs do not compare."
    elif final.violations:
        yield "The run ends outside its limits too, so the costs say little."
    apart_kva = {
        name: abs(complex(each.p_kw - optimum.devices[name].p_kw, each.q_kvar - optimum.devices[name].q_kvar))
        for name, each in final.devices.items()
        if each.role != "grid"
    }
    if apart_kva:
        name = max(apart_kva, key=apart_kva.__getitem__)
        if round(apart_kva[name], 2):
            yield f"Furthest from that optimum is {name}, by {apart_kva[name]:.2f} kVA."
        else:
            yield "Every device ends within 0.01 kVA of that optimum."


def _worst_first_key(binding: Binding) -> float:
    """A sort key that puts overloads first, and then the other limits by how far they are exceeded."""
    if binding.limit.kind == "line" and is_overloaded(binding.value):
        return -1 - binding.value
    if binding.limit.kind == "line":
        return 1 - binding.value
    return -min(abs(binding.value - binding.bound) / (abs(binding.bound) or 1.0), 1.0)


def _section(title: str, reasons: Sequence[Binding | Yield]) -> Iterator[str]:
    if reasons:
        yield f"{title}:"
    yield from (f"  {each}." for each in reasons[:MOST_REASONS])
    if len(reasons) > MOST_REASONS:
        yield f"  and {len(reasons) - MOST_REASONS:,} more."


def _cost(point: SitePoint) -> str:
    return f"{point.cost_per_h:.2f} weighted kW moved" + (", not counting what is dark" if point.dark else "")
