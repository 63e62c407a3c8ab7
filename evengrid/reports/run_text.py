"""A whole run in words, as `simulate` prints it."""

from collections.abc import Iterator

from evengrid.reports.clock_text import pace_note
from evengrid.reports.explaining import headline, reasons
from evengrid.reports.optimum_text import beside_optimum
from evengrid.reports.site_text import print_site_tables, site_headline, site_history
from evengrid.runs.run import Run
from evengrid.solving.points import SitePoint
from evengrid.solving.site_solution import SiteSolution
from evengrid_grid.notes import listed
from evengrid_grid.optimum.solution import Solution

MOST_EVENTS = 20


def print_run(run: Run) -> None:
    final = run.final
    is_site = isinstance(final, SitePoint)
    print(*_course(run), "", *(site_history(run) if is_site else _history(run)), sep="\n")
    print(f"Messages between neighbours: {run.messages:,}.", "", "At the end:", sep="\n")
    if isinstance(final, SitePoint):
        assert isinstance(run.optimum, SiteSolution)
        print(*site_headline(final), *beside_optimum(final, run.optimum), "", "As the run ends:", sep="\n")
        print_site_tables(final)
    else:
        print(*_ending(run), sep="\n")


def _course(run: Run) -> Iterator[str]:
    facts = run.facts
    clock = run.clock
    course = clock.course(run.frames[-1].plant.t_s)
    yield f"{run.grid.name} under {facts.controller}: {course}, seed {facts.seed}."
    if not facts.complete:
        yield "INTERRUPTED: this is only what was done."
    yield from pace_note(clock)
    yield from (f"{clock.moment(each.t_s):>11}  {each.text}" for each in run.notices[:MOST_EVENTS])
    if len(run.notices) > MOST_EVENTS:
        yield f"and {len(run.notices) - MOST_EVENTS} more events"


def _history(run: Run) -> Iterator[str]:
    facts = run.facts
    span = run.clock.span
    yield f"Peak loading: {facts.peak_loading:.6f}. Overloaded for {span(facts.overloaded_s)}."
    yield (
        f"Lines that no supplier can influence: peak {facts.peak_uncontrollable_loading:.6f}, "
        f"overloaded for {span(facts.uncontrollable_overloaded_s)}."
    )
    if facts.lost_synchronism:
        yield "SYNCHRONISM WAS LOST during this run."


def _ending(run: Run) -> Iterator[str]:
    summary = run.as_json()
    if summary["dark"]:
        yield f"Dark: {listed(summary['dark'])}."
    if summary["gap"] is not None and isinstance(run.optimum, Solution):
        yield from headline(run.final)
        yield f"Optimum: {summary['optimum_loading']:.6f}. Gap: {summary['gap']:+z.6f}."
        yield from reasons(run.optimum)
