"""What the comparison tables of both formats share: columns, cells and notes."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence

from evengrid.runs.clock import Clock
from evengrid.runs.run import Run
from evengrid.views.scoring import Score, SteadyValue
from evengrid_grid.limits import DARK_VERDICTS

MOST_FAULTS = 3
NOTE_WIDTH = 79
DOUBT_NOTE = "! Buses were dark, and dark lines carry nothing: this figure is too kind."


def laid_out(rows: Sequence[Sequence[str]], notes: Iterable[str]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for label, *cells in rows
    ]
    wrapped = [textwrap.fill(note, NOTE_WIDTH, subsequent_indent="  ") for note in notes]
    return "\n".join([*lines, "", *wrapped]).rstrip()


def number(value: float | None, form: str, missing: str = "-") -> str:
    return missing if value is None else format(value, form.replace("+", "+z"))


def doubt(score: Score) -> str:
    return "!" if score.verdict in DARK_VERDICTS else ""


def optimum_cell(values: Iterable[SteadyValue]) -> str:
    """A relay that trips under one controller leaves it with another grid, and another optimum."""
    optima = {number(value.optimum_loading, ".4f") for value in values if not value.dark}
    return "differs" if len(optima) > 1 else next(iter(optima), "-")


def span_row(label: str, spans_s: Iterable[float], *, clock: Clock, marks: Iterable[str]) -> list[str]:
    """On the scenario's clock if it has one."""

    def cell(span_s: float) -> str:
        if clock.is_shown:
            return clock.span(span_s)
        return "<0.01" if 0 < span_s < 0.005 else f"{span_s:,.2f}"

    cells = [mark + cell(span_s) for mark, span_s in zip(marks, spans_s, strict=True)]
    return [label if clock.is_shown else f"{label}, s", *cells]


def fault_remarks(run: Run) -> Iterator[str]:
    faults = [notice for notice in run.notices if notice.kind == "fault"]
    yield from (f"at {run.clock.moment(fault.t_s)}: {fault.text}" for fault in faults[:MOST_FAULTS])
    if len(faults) > MOST_FAULTS:
        yield f"{len(faults)} faults in all; the JSON has them"


def merged_remarks(by_controller: Mapping[str, Iterable[str]]) -> list[str]:
    """What the scenario does, it does under every controller, and once is enough to say so."""
    concerned: dict[str, list[str]] = {}
    for name, remarks in by_controller.items():
        for remark in remarks:
            concerned.setdefault(remark, []).append(name)
    return [f"{', '.join(names)}: {remark}." for remark, names in concerned.items()]
