"""The notes below a comparison's table, on whatever its numbers would hide."""

from collections.abc import Iterator, Sequence

from evengrid.runs.run import Run
from evengrid.runs.timeline import SPIKE_S
from evengrid.views.labels import NOTABLE_GAP, NOTABLE_KWH
from evengrid.views.scoring import Score, SiteScore
from evengrid.views.text.cautions import curtailment_texts, pace_note, supply_violation_texts
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.devices.pv import generation_name
from evengrid_grid.limits import DARK_VERDICTS, is_overloaded
from evengrid_grid.notes import listed
from evengrid_grid.phases import on_conductor

MOST_CHANGES = 6
MOST_FAULTS = 3
NOTABLE_HZ = 1e-4
NOTABLE_SHARE = 0.25
"""To curtail this share of the PV's energy earns a note."""
SPIKE_NOTE = (
    "A spike is an overload that passed within half a second, such as before a controller could answer."
)


def comparison_notes(names: Sequence[str], runs: Sequence[Run], scores: Sequence[Score]) -> Iterator[str]:
    """The notes on the whole table, then those on single controllers. One that several share stands once."""
    clock = runs[0].clock
    if any(score.verdict in DARK_VERDICTS for score in scores):
        yield "! Buses were dark, and dark lines carry nothing: this figure is too kind."
    if not runs[0].network.has_voltages:
        yield from _minimax_notes(scores, limit=runs[0].network.control.limit)
    if any(score.longest_overload and score.longest_overload.is_spike for score in scores):
        yield SPIKE_NOTE if clock.pace == 1 else f"{SPIKE_NOTE} On this clock, that is {clock.span(SPIKE_S)}."
    yield from pace_note(clock)
    concerned: dict[str, list[str]] = {}
    for name, run, score in zip(names, runs, scores, strict=True):
        remarks = _ac_remarks(run, score) if isinstance(score, SiteScore) else _minimax_remarks(run, score)
        for remark in (*_fault_remarks(run), *remarks):
            concerned.setdefault(remark, []).append(name)
    yield from (f"{', '.join(its_names)}: {remark}." for remark, its_names in concerned.items())


def _fault_remarks(run: Run) -> Iterator[str]:
    faults = [notice for notice in run.notices if notice.kind == "fault"]
    yield from (f"at {run.clock.moment(fault.t_s)}: {fault.text}" for fault in faults[:MOST_FAULTS])
    if len(faults) > MOST_FAULTS:
        yield f"{len(faults)} faults in all; the JSON has them"


def _minimax_notes(scores: Sequence[Score], *, limit: float | None) -> Iterator[str]:
    if any(value.settling_s is None and not value.dark for score in scores for value in score.steady):
        yield "~ Not steady: the loading was still moving, or it was too soon to tell."
    if limit:
        yield f"Any loading up to the limit of {limit:g} counts as optimal: compare the redispatch."
    if (changes := len(scores[0].steady) - 1) > MOST_CHANGES:
        yield f"The table shows the hardest {MOST_CHANGES} of {changes} changes; the JSON has them all."
    overloaded = (score for score in scores if is_overloaded(score.worst_uncontrollable_loading))
    for line in dict.fromkeys(score.worst_uncontrollable_line for score in overloaded):
        yield f"{line} is OVERLOADED, and no supplier can influence it."


def _minimax_remarks(run: Run, score: Score) -> Iterator[str]:
    yield from supply_violation_texts(score.supply_strain, run.clock)
    yield from curtailment_texts(score.needless_curtailment, run.clock)
    end = score.steady[-1]
    known = CONTROLLERS.get(run.facts.controller)
    if end.dark:
        yield f"dark at the end: {listed(end.dark)}"
    elif not known or known.seeks_optimum:
        # A gap means little alone, since a law can beat the optimum by ignoring the frequency band.
        gap = end.gap or 0.0
        offset_hz = end.frequency_offset_hz or 0.0
        band_hz = run.network.frequency_band_hz
        parts = []
        if abs(gap) > NOTABLE_GAP:
            parts.append(f"{abs(gap):.4f} {'above' if gap > 0 else 'below'} the optimum")
        if abs(offset_hz) > band_hz + NOTABLE_HZ:
            parts.append(f"with the frequency {offset_hz:+.4f} Hz off, outside the band of {band_hz:g} Hz")
        if parts:
            yield f"ends {', '.join(parts)}"


def _ac_remarks(run: Run, score: SiteScore) -> Iterator[str]:
    if (score.curtailed_share or 0.0) >= NOTABLE_SHARE:
        generation = generation_name(run.network.devices)
        yield f"THROWS AWAY {score.curtailed_share:.0%} of the {generation}'s energy"
    yield from curtailment_texts(score.needless_curtailment, run.clock)
    if score.deferred_kwh >= NOTABLE_KWH:
        yield f"leaves {score.deferred_kwh:,.2f} kWh of load unserved at the end"
    if is_overloaded(score.worst_uncontrollable_loading):
        yield f"{score.worst_uncontrollable_line or 'a line'} was OVERLOADED while no device could relieve it"
    # With several bands, the bus that left its own need be neither the lowest nor the highest.
    if (out := score.furthest_out) and out.bus in run.network.bus_index:
        band = run.network.bands_pu[run.network.bus_index[out.bus]]
        place = on_conductor(out.bus, out.phase)
        yield f"{place} reached {out.voltage_pu:.4f} pu, outside its band of {band.low:g} to {band.high:g}"
    if score.final_violations:
        yield f"at the end, {'; '.join(score.final_violations)}"
    end = score.steady[-1]
    if end.shortfalls is None:
        yield "solve finds no optimum for the end"
    if end.shortfalls:
        yield f"at the end, worse than the optimum in: {', '.join(end.shortfalls)}"
    if end.optimum_violations:
        yield f"even the optimum ends with {'; '.join(end.optimum_violations)}"
