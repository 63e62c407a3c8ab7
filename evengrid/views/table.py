"""Scores on the paper's model: a column for each controller, and notes on whatever a number would hide."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from evengrid.runs.clock import Clock
from evengrid.runs.run import Run
from evengrid.views.cautions import curtailment_texts, strain_texts
from evengrid.views.clock_text import pace_note
from evengrid.views.labels import short_names, shortened
from evengrid.views.scoring import Score, SteadyValue
from evengrid.views.table_parts import (
    DOUBT_NOTE,
    doubt,
    fault_remarks,
    laid_out,
    merged_remarks,
    number,
    optimum_cell,
)
from evengrid.views.worst_rows import loading_rows, spike_notes, verdict_rows
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.limits import OVERLOAD, is_alarming
from evengrid_grid.notes import listed
from evengrid_grid.schema.grid import Grid

MOST_CHANGES = 6
NOTABLE_GAP = 1e-3
NOTABLE_HZ = 1e-4


def table_text(grid: Grid, runs: Mapping[str, Run], by_controller: Mapping[str, Score]) -> str:
    scores = dict(zip(short_names(by_controller), by_controller.values(), strict=True))
    clock = next(iter(runs.values())).clock
    remarks = {
        name: _remarks(grid, run, score)
        for (name, score), run in zip(scores.items(), runs.values(), strict=True)
    }
    notes = [
        *_notes(grid, scores),
        *spike_notes(list(scores.values()), clock),
        *pace_note(clock),
        *merged_remarks(remarks),
    ]
    return laid_out([["", *scores, "optimum"], *_rows(grid, list(scores.values()), clock)], notes)


def _rows(grid: Grid, scores: list[Score], clock: Clock) -> Iterator[list[str]]:
    def row(label: str, cell: Callable[[Score], str]) -> list[str]:
        return [label, *map(cell, scores), ""]

    yield from ([*each, ""] for each in (*verdict_rows(grid, scores), *loading_rows(grid, scores, clock)))
    if any(is_alarming(score.furthest_offset_hz, nominal_hz=grid.frequency_hz) for score in scores):
        yield row("Frequency furthest off, Hz", lambda score: number(score.furthest_offset_hz, "+.3f"))
    yield row("Controllable lines' peak", lambda score: doubt(score) + number(score.peak_loading, ".4f"))
    settling = "Settling time, s" if clock.pace == 1 else "Settling, s of the run"
    yield row(settling, lambda score: number(score.settling_s, ".2f", "not settled"))
    moments = list(zip(*(score.steady for score in scores), strict=True))
    for values in [*_hardest(moments[:-1]), moments[-1]]:
        when = "at the end" if values is moments[-1] else f"before {clock.moment(values[0].t_s, 'g')}"
        yield [f"Loading {when}", *map(_loading, values), optimum_cell(values)]
        if any((each.max_loading or 0.0) > (each.loading or 0.0) + NOTABLE_GAP for each in values):
            yield ["  of any line", *(number(each.max_loading, ".4f") for each in values), ""]
        yield ["  frequency offset, Hz", *(number(each.frequency_offset_hz, "+.4f") for each in values), ""]
    yield row("  gap to the optimum", lambda score: number(score.gap, "+.4f"))
    yield row("  redispatch, kW", lambda score: number(score.redispatch_kw, ",.3f"))
    yield row("Messages", lambda score: f"{score.messages:,}")
    yield row(
        "Worst uncontrollable line", lambda score: shortened(score.worst_uncontrollable_line or "-", 16)
    )
    if any(score.worst_uncontrollable_line for score in scores):
        yield row("  peak loading", lambda score: doubt(score) + f"{score.worst_uncontrollable_loading:.4f}")


def _hardest(moments: Sequence[Sequence[SteadyValue]]) -> list[Sequence[SteadyValue]]:
    """Each controller's hardest moment, then its next, until the table is full; in order of time."""
    rankings = [
        sorted(range(len(moments)), key=lambda n: (-len(own[n].dark), -round(own[n].max_loading or 0.0, 4)))
        for own in zip(*moments, strict=True)
    ]
    ranked = dict.fromkeys(n for same_rank in zip(*rankings, strict=True) for n in same_rank)
    return [moments[n] for n in sorted(list(ranked)[:MOST_CHANGES])]


def _loading(value: SteadyValue) -> str:
    if value.loading is None:
        return "DARK"
    return f"{'~' if value.settling_s is None else ''}{value.loading:.4f}"


def _notes(grid: Grid, scores: Mapping[str, Score]) -> Iterator[str]:
    every = list(scores.values())
    if any(map(doubt, every)):
        yield DOUBT_NOTE
    if any(value.settling_s is None and not value.dark for score in every for value in score.steady):
        yield "~ Not steady: the loading was still moving, or it was too soon to tell."
    if limit := grid.control.limit:
        yield f"Any loading up to the limit of {limit:g} counts as optimal: compare the redispatch."
    if (changes := len(every[0].steady) - 1) > MOST_CHANGES:
        yield f"The table shows the hardest {MOST_CHANGES} of {changes} changes; the JSON has them all."
    for line in dict.fromkeys(
        score.worst_uncontrollable_line for score in every if score.worst_uncontrollable_loading > OVERLOAD
    ):
        yield f"{line} is OVERLOADED, and no supplier can influence it."


def _remarks(grid: Grid, run: Run, score: Score) -> Iterator[str]:
    name = run.facts.controller
    yield from fault_remarks(run)
    yield from strain_texts(score.supply_strain, run.clock)
    yield from curtailment_texts(score.needless_curtailment, run.clock)
    if score.steady[-1].dark:
        yield f"dark at the end: {listed(score.steady[-1].dark)}"
    elif name not in CONTROLLERS or CONTROLLERS[name].seeks_optimum:
        ending = _ending(grid, score.steady[-1])
        if ending:
            yield f"ends {ending}"


def _ending(grid: Grid, end: SteadyValue) -> str:
    """A gap means little alone: a law can beat the optimum by ignoring the band."""
    gap = end.gap or 0.0
    offset_hz = end.frequency_offset_hz or 0.0
    parts = []
    if abs(gap) > NOTABLE_GAP:
        parts.append(f"{abs(gap):.4f} {'above' if gap > 0 else 'below'} the optimum")
    if abs(offset_hz) > grid.frequency_band_hz + NOTABLE_HZ:
        parts.append(
            f"with the frequency {offset_hz:+.4f} Hz off, outside the band of {grid.frequency_band_hz:g} Hz"
        )
    return ", ".join(parts)
