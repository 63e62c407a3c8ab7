"""What the comparison tables of both formats share: columns, cells and notes."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence

from evengrid.reports.scoring import Score, SteadyValue
from evengrid.reports.verdicts import DARK_VERDICTS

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


def fault_remarks(score: Score) -> Iterator[str]:
    yield from (f"at {fault}" for fault in score.faults[:MOST_FAULTS])
    if len(score.faults) > MOST_FAULTS:
        yield f"{len(score.faults)} faults in all; the JSON has them"


def merged_remarks(by_controller: Mapping[str, Iterable[str]]) -> list[str]:
    """What the scenario does, it does under every controller, and once is enough to say so."""
    concerned: dict[str, list[str]] = {}
    for name, remarks in by_controller.items():
        for remark in remarks:
            concerned.setdefault(remark, []).append(name)
    return [f"{', '.join(names)}: {remark}." for remark, names in concerned.items()]
