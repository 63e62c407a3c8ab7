"""The rows that lead the comparison table of either format: the verdicts, and the worst that any line saw."""

from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest

from evengrid.runs.clock import Clock
from evengrid.views.cautions import spike_text
from evengrid.views.labels import shortened
from evengrid.views.scoring import Score, SteadyValue
from evengrid.views.table_parts import doubt, number, span_row
from evengrid_grid.limits import HEALTHY, is_alarming, verdict_text
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.unknowns import unknowns_of

Row = list[str]
NAME_LETTERS = 20
SPIKE_NOTE = (
    "A spike is an overload that passed within half a second, such as before a controller could answer."
)


def verdict_rows(grid: AnyGrid, scores: Sequence[Score]) -> Iterator[Row]:
    """A healthy verdict never stands alone where that would be too kind."""
    unknowns = unknowns_of(grid)
    of_the_grid = ["UNRATED LINES"] * bool(unknowns.unrated) + ["BUSES LEFT OUT"] * bool(unknowns.left_out)
    columns = [
        [*map(verdict_text, score.violations or [HEALTHY]), *_lesser_faults(grid, score), *of_the_grid]
        for score in scores
    ]
    for rank, cells in enumerate(zip_longest(*columns, fillvalue="")):
        yield ["  and" if rank else "Verdict", *cells]


def _lesser_faults(grid: AnyGrid, score: Score) -> Iterator[str]:
    if score.supply_strain:
        yield "briefly beyond" if score.supply_strain.is_spike else "BEYOND LIMITS"
    strayed = is_alarming(score.furthest_offset_hz, nominal_hz=grid.frequency_hz)
    if strayed and "frequency out" not in score.violations:
        yield "frequency spike"


def loading_rows(grid: AnyGrid, scores: Sequence[Score], clock: Clock) -> Iterator[Row]:
    def row(label: str, cell: Callable[[Score], str]) -> Row:
        return [label, *map(cell, scores)]

    def longest(score: Score) -> str:
        if not (overload := score.longest_overload):
            return "-"
        return (
            f"spike, {spike_text(overload, Clock())}" if overload.is_spike else clock.span(overload.lasted_s)
        )

    yield row("Highest loading", lambda score: _flattered(score, score.max_loading))
    yield from _line_rows(grid, [score.max_line for score in scores])
    yield row("  at", lambda score: "-" if score.max_at_s is None else clock.moment(score.max_at_s))
    spans_s = [score.any_line_overloaded_s for score in scores]
    yield span_row("Time overloaded", spans_s, clock=clock, marks=map(doubt, scores))
    if any(score.longest_overload for score in scores):
        yield row("  longest on end", longest)
        yield row(
            "  from", lambda score: clock.moment(each.from_s) if (each := score.longest_overload) else "-"
        )
    if any(len(score.steady) > 1 for score in scores):
        yield row("Worst steady loading", lambda score: _flattered(score, _worst_steady(score).max_loading))
        yield row("  from", lambda score: clock.moment(_worst_steady(score).from_s))
        yield row("  to", lambda score: clock.moment(_worst_steady(score).t_s))


def spike_notes(scores: Sequence[Score], clock: Clock) -> Iterator[str]:
    if any(score.longest_overload and score.longest_overload.is_spike for score in scores):
        yield SPIKE_NOTE + ("" if clock.pace == 1 else " Its length is in the run's time.")


def _worst_steady(score: Score) -> SteadyValue:
    return max(score.steady, key=lambda each: round(each.max_loading or 0.0, 4))


def _flattered(score: Score, loading: float | None) -> str:
    return "-" if loading is None else doubt(score) + number(loading, ".4f")


def _line_rows(grid: AnyGrid, names: Sequence[str | None]) -> Iterator[Row]:
    """A long name takes a row for each end. Cut in the middle, it would read like one bus."""
    if all(len(name or "") <= NAME_LETTERS for name in names):
        yield ["  on", *(name or "-" for name in names)]
        return
    by_name = {line.name: line for line in grid.lines}
    lines = [by_name.get(name or "") for name in names]
    yield ["  on, from", *(shortened(line.from_bus, NAME_LETTERS) if line else "-" for line in lines)]
    yield ["      to", *(shortened(line.to_bus, NAME_LETTERS) if line else "-" for line in lines)]
