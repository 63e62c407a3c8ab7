"""A whole run in words, as `simulate` prints it: the worst first."""

from collections.abc import Iterator

from evengrid.runs.run import Run
from evengrid.runs.strains import frequency_stays_out
from evengrid.solving.site_solution import SiteSolution
from evengrid.views.cautions import (
    curtailment_texts,
    frequency_texts,
    overload_text,
    strain_texts,
    unknown_texts,
)
from evengrid.views.clock_text import pace_note
from evengrid.views.explaining import headline, loading_text, point_cautions, reasons
from evengrid.views.optimum_text import beside_optimum
from evengrid.views.point_tables import print_suppliers
from evengrid.views.site_text import print_site_tables, site_headline, site_history
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.notes import listed
from evengrid_grid.points import SitePoint
from evengrid_grid.unknowns import unknowns_of

MOST_EVENTS = 20


def print_run(run: Run) -> None:
    final = run.final
    worst = [_lead(run), *(site_history(run) if isinstance(final, SitePoint) else _history(run))]
    cautions = [
        *unknown_texts(unknowns_of(run.grid)),
        *curtailment_texts(run.needless_curtailment, run.clock),
    ]
    print(*worst, *(f"{text}." for text in cautions), "", *_course(run), "", "At the end:", sep="\n")
    if isinstance(final, SitePoint):
        assert isinstance(run.optimum, SiteSolution)
        print(*site_headline(final), *beside_optimum(final, run.optimum), "", "As the run ends:", sep="\n")
        print_site_tables(final)
        return
    energised = run.frames[-1].plant.energised
    if dark := [bus.id for bus, lit in zip(run.grid.buses, energised, strict=True) if not lit]:
        print(f"Dark: {listed(dark)}.")
    if any(energised):
        print(*_ending(run, final), "", sep="\n")
        print_suppliers(final)


def _lead(run: Run) -> str:
    subject = f"{run.grid.name} under {run.facts.controller}"
    clock = run.clock
    if not (peak := run.highest):
        return f"{subject}: no line ever carried anything."
    outcome = "No rated line was overloaded" if unknowns_of(run.grid).unrated else "No line was overloaded"
    if longest := run.longest_overload:
        outcome = overload_text(run.any_line_overloaded_s, longest, clock)
    where = f"on {peak.line} at {clock.moment(peak.t_s)}"
    return f"{subject}: the highest loading was {peak.loading:.4f} {where}. {outcome}."


def _history(run: Run) -> Iterator[str]:
    """What else went wrong in the paper's model."""
    timeline = run.timeline
    if run.facts.lost_synchronism:
        yield "SYNCHRONISM WAS LOST during this run."
    if dark := timeline.spells([not all(plant.energised) for plant in timeline.plants]):
        yield f"BUSES WERE DARK for {run.clock.span(sum([spell.lasted_s for spell in dark]))}."
    yield from (f"{text}." for text in strain_texts(run.supply_strain, run.clock))
    strayed = frequency_texts(run.furthest_offset_hz, nominal_hz=run.grid.frequency_hz, verb="went as far as")
    for text in strayed:
        yield f"{text}." if frequency_stays_out(run.grid, timeline) else f"{text}, in spikes only."


def _course(run: Run) -> Iterator[str]:
    facts = run.facts
    clock = run.clock
    yield f"The run: {clock.course(run.frames[-1].plant.t_s)}, seed {facts.seed}."
    if not facts.complete:
        yield "INTERRUPTED: this is only what was done."
    yield from pace_note(clock)
    yield from (f"{clock.moment(each.t_s):>11}  {each.text}" for each in run.notices[:MOST_EVENTS])
    if len(run.notices) > MOST_EVENTS:
        yield f"and {len(run.notices) - MOST_EVENTS} more events"
    for label, peak, span_s in (
        ("Controllable lines", facts.peak_loading, facts.overloaded_s),
        (
            "Lines that no supplier can influence",
            facts.peak_uncontrollable_loading,
            facts.uncontrollable_overloaded_s,
        ),
    ):
        if peak and not facts.ac:
            yield f"{label}: peak {peak:.6f}, overloaded for {clock.span(span_s)}."
    yield f"Messages between neighbours: {run.messages:,}."


def _ending(run: Run, final: Solution) -> Iterator[str]:
    best = run.optimum
    assert isinstance(best, Solution)
    if final.highest:
        yield f"Highest loading: {loading_text(final.highest)}"
    yield from point_cautions(final)
    yield from headline(final)
    if final.worst(controllable=True):
        yield f"Optimum: {best.worst_loading:.6f}. Gap: {best.gap_of(final.worst_loading):+z.6f}."
    yield from reasons(best)
