"""A whole run in words, as `simulate` prints it: the worst first."""

from collections.abc import Iterator

from evengrid.runs.run import Run
from evengrid.solving.optimum import SiteSolution
from evengrid.views.text.cautions import (
    curtailment_texts,
    frequency_texts,
    overload_text,
    pace_note,
    supply_violation_texts,
    unknown_texts,
)
from evengrid.views.text.point import headline, loading_text, print_point_tables
from evengrid.views.text.solution import beside_optimum, minimax_reasons, point_cautions
from evengrid_grid.devices.pv import generation_name
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.notes import listed
from evengrid_grid.points import SitePoint

MOST_EVENTS = 20


def print_run(run: Run) -> None:
    cautions = [*unknown_texts(run.network.unknowns), *curtailment_texts(run.needless_curtailment, run.clock)]
    print(_lead(run), *_history(run), *(f"{text}." for text in cautions), sep="\n")
    print("", *_settings_and_events(run), "", "At the end:", *_ending(run), sep="\n")
    if run.network.has_voltages or not run.assessments[-1].is_all_dark:
        print_point_tables(run.final, with_lines=False)


def _lead(run: Run) -> str:
    subject = f"{run.grid.name} under {run.facts.controller}"
    clock = run.clock
    if not (peak := run.highest):
        return f"{subject}: no line ever carried anything."
    outcome = "No rated line was overloaded" if run.network.unknowns.unrated else "No line was overloaded"
    if longest := run.longest_overload:
        outcome = overload_text(run.any_line_overloaded_s, longest, clock)
    where = f"on {peak.place} at {clock.moment(peak.t_s)}"
    return f"{subject}: the highest loading was {peak.loading:.4f} {where}. {outcome}."


def _history(run: Run) -> Iterator[str]:
    """The worst of the whole run besides its loading, and the energy that was lost."""
    clock = run.clock
    totals = run.facts.ac
    if "lost synchronism" in run.violations:
        yield "SYNCHRONISM WAS LOST during this run."
    if "voltage collapse" in run.violations:
        yield "THE VOLTAGE COLLAPSED during this run."
    blackouts = run.episodes("dark buses")
    dark_s = totals.dark_s if totals else sum([each.lasted_s for each in blackouts])
    if dark_s or blackouts:
        yield f"BUSES WERE DARK for {clock.span(dark_s)}."
    yield from (f"{text}." for text in supply_violation_texts(run.supply_strain, clock))
    if totals and totals.lowest and totals.highest:
        span = " to ".join(
            f"{each.voltage_pu:.4f} pu at {each.place}" for each in (totals.lowest, totals.highest)
        )
        verdict = "Always within the band"
        if out := totals.furthest_out:
            verdict = f"OUTSIDE THE BAND for {clock.span(totals.voltage_violated_s)}"
            verdict += f", furthest at {out.place} at {clock.moment(out.t_s)}"
        yield f"Voltages: {span}. {verdict}."
    if totals and totals.beyond_limits_s:
        yield f"The mains was BEYOND ITS LIMITS for {clock.span(totals.beyond_limits_s)}."
    for text in frequency_texts(
        run.furthest_offset_hz, nominal_hz=run.grid.frequency_hz, verb="went as far as"
    ):
        yield f"{text}." if "frequency out" in run.violations else f"{text}, in spikes only."
    readings = zip(run.network.devices, run.frames[-1].plant.devices, strict=True)
    if missed := {part.id: each.missed_kwh for part, each in readings if each.missed_kwh}:
        most = listed(sorted(missed, key=missed.__getitem__, reverse=True), 4)
        yield f"Cars or loads MISSED {sum(missed.values()):,.1f} kWh for good: {most}."
    if totals:
        generation = generation_name(run.network.devices, is_first_word=True)
        yield f"{generation} curtailed: {totals.curtailed_kwh:.3f} kWh. Losses: {totals.losses_kwh:.3f} kWh."


def _settings_and_events(run: Run) -> Iterator[str]:
    facts = run.facts
    clock = run.clock
    yield f"The run: {clock.course(run.end_s)}, seed {facts.seed}."
    if not facts.complete:
        yield "INTERRUPTED: this is only what was done."
    yield from pace_note(clock)
    yield from (f"{clock.moment(each.t_s):>11}  {each.text}" for each in run.notices[:MOST_EVENTS])
    if len(run.notices) > MOST_EVENTS:
        yield f"and {len(run.notices) - MOST_EVENTS} more events"
    if run.network.suppliers and (peak := facts.peak_loading):
        yield f"Controllable lines: peak {peak:.6f}, overloaded for {clock.span(facts.overloaded_s)}."
    if run.network.suppliers and (peak := facts.peak_uncontrollable_loading):
        span = clock.span(facts.uncontrollable_overloaded_s)
        yield f"Lines that no supplier can influence: peak {peak:.6f}, overloaded for {span}."
    yield f"Messages between neighbours: {run.messages:,}."


def _ending(run: Run) -> Iterator[str]:
    """The last frame, beside the optimum for it."""
    final = run.final
    best = run.optimum
    if isinstance(final, SitePoint) and isinstance(best, SiteSolution):
        yield from (*headline(final), *beside_optimum(final, best), "", "As the run ends:")
        return
    assert isinstance(final, Solution) and isinstance(best, Solution)
    last = run.assessments[-1]
    if last.dark:
        yield f"Dark: {listed(last.dark_buses)}."
    if last.is_all_dark:
        return
    if final.highest:
        yield f"Highest loading: {loading_text(final.highest)}"
    yield from (*point_cautions(final), *headline(final))
    if final.worst(controllable=True):
        yield f"Optimum: {best.worst_loading:.6f}. Gap: {best.gap_of(final.worst_loading):+z.6f}."
    yield from minimax_reasons(best)
