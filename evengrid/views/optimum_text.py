"""A site's optimum with its reasons, in words: on its own, and beside the end of a run."""

from collections.abc import Iterator, Sequence

from evengrid.runs.curtailment import curtailment_of
from evengrid.solving.site_solution import SiteSolution
from evengrid.views.cautions import curtailment_texts, unknown_texts
from evengrid.views.explaining import loading_text, optimum_lead
from evengrid.views.site_text import site_headline
from evengrid_grid.newton.reasons import Binding, Yield
from evengrid_grid.notes import counted
from evengrid_grid.points import SitePoint
from evengrid_grid.unknowns import unknowns_of

MOST_REASONS = 10
SAME_LOADING = 1e-3

NOT_CONVERGED = (
    "THE SOLVER DID NOT CONVERGE: at least one island is left without control, so this is no optimum"
)


def solution_story(solution: SiteSolution) -> Iterator[str]:
    """What control cannot mend comes first."""
    site = solution.grid
    yield _lead(solution)
    if not solution.converged:
        yield f"{NOT_CONVERGED}."
    elif violations := solution.violations:
        yield f"NOT WITHIN LIMITS, EVEN WITH CONTROL: {violations[0]}."
    yield from (f"{text}." for text in unknown_texts(unknowns_of(site)))
    yield from (f"{text}." for text in curtailment_texts(curtailment_of(solution)))
    yield f"It has {counted(len(site.buses), 'bus')} and {counted(len(site.devices), 'device')}."
    yield from ("", "With no control:", *site_headline(solution.uncontrolled), "")
    yield "At the newton law's optimum, a local one:" if solution.converged else "Where the solver stopped:"
    yield from site_headline(solution)
    if not _is_all_dark(solution):
        yield f"Cost: {_cost(solution)}."
    yield from optimum_reasons(solution)


def _lead(solution: SiteSolution) -> str:
    name = solution.grid.name
    if _is_all_dark(solution):
        return f"{name}: EVERY BUS IS DARK, so no line has a loading."
    if solution.highest and not solution.converged:
        return f"{name}: the highest loading is {loading_text(solution.highest)}, where the solver stopped."
    lead = optimum_lead(name, solution)
    if (line := solution.uncontrolled.highest) and not solution.uncontrolled.dark:
        lead += f" With no control it is {loading_text(line)}."
    return lead


def optimum_reasons(solution: SiteSolution) -> Iterator[str]:
    yield from (f"Why it is dark: {each}." for each in solution.dark_reasons)
    broken = sorted((each for each in solution.bindings if each.is_broken), key=_gravity)
    yield from _section("What stays violated", broken)
    yield from _section("What binds", [each for each in solution.bindings if not each.is_broken])
    yield from _section("Who yields", solution.yields)
    if solution.converged and not solution.yields and not solution.dark:
        site = solution.grid
        is_strained = solution.violations or broken or solution.max_loading > site.control.limit
        yield "No device moves: the law finds none that can help." if is_strained else "No device need move."


def beside_optimum(final: SitePoint, optimum: SiteSolution) -> Iterator[str]:
    """Says how far the run ends from the optimum, whose reasons are not the run's."""
    if not _is_all_dark(final):
        yield f"Cost: {_cost(final)}."
    yield from ("", "For comparison, the newton law's local optimum for the loads and breakers at the end:")
    if not optimum.converged:
        yield f"{NOT_CONVERGED} to compare with."
        return
    yield from (f"NOT WITHIN LIMITS either way: {text}." for text in optimum.violations if final.violations)
    yield from (f"NOT WITHIN LIMITS there: {text}." for text in optimum.violations if not final.violations)
    if not _is_all_dark(optimum):
        yield f"Cost there: {_cost(optimum)}. Highest loading there: {optimum.max_loading:.4f}."
        yield from _shortfall(final, optimum)
    if reasons := list(optimum_reasons(optimum)):
        yield "The reasons for that optimum, whatever the run did:"
        yield from (f"  {row}" for row in reasons)


def _shortfall(final: SitePoint, optimum: SiteSolution) -> Iterator[str]:
    gap = optimum.gap_of(final.worst_loading)
    if final.violations and not optimum.violations:
        yield "THE RUN ENDS OUTSIDE LIMITS THAT THE OPTIMUM KEEPS, so the costs do not compare."
    elif gap > SAME_LOADING:
        yield f"THE RUN'S WORST LOADING IS {gap:.4f} ABOVE THE OPTIMUM'S, so the costs do not compare."
    elif final.violations:
        yield "The run ends outside its limits too, so the costs say little."
    apart_kva = {
        name: abs(complex(each.p_kw - optimum.devices[name].p_kw, each.q_kvar - optimum.devices[name].q_kvar))
        for name, each in final.devices.items()
        if each.kind != "grid"
    }
    if apart_kva:
        name = max(apart_kva, key=apart_kva.__getitem__)
        if round(apart_kva[name], 2):
            yield f"Furthest from that optimum is {name}, by {apart_kva[name]:.2f} kVA."
        else:
            yield "Every device ends within 0.01 kVA of that optimum."


def _gravity(binding: Binding) -> float:
    """For sorting, so that a cut list keeps the worst: overloads, then the rest by their share beyond."""
    if binding.limit.kind == "line" and binding.value > 1:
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


def _is_all_dark(point: SitePoint) -> bool:
    return len(point.dark) == len(point.voltages_pu)


def _cost(point: SitePoint) -> str:
    return f"{point.cost_per_h:.2f} per hour" + (", not counting what is dark" if point.dark else "")
