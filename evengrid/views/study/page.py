"""A study as one HTML file, which needs no network and runs no script."""

import base64
import io
from collections.abc import Iterable, Iterator
from html import escape
from importlib.metadata import version
from pathlib import Path

from matplotlib.figure import Figure

from evengrid.studying.study import StudyResult
from evengrid.views.study import figures, tables
from evengrid.views.study.bottlenecks import bottleneck_tables, bottlenecks_of, grid_svg
from evengrid.views.study.calendar import Calendar
from evengrid_grid.files.text import write_text

DPI = 160
OPEN_UP_TO = 12
"""Rows. A longer table of devices is folded."""
MEANINGS = {
    "none": "every device does as it wishes",
    "volt-var": "each inverter answers its own voltage, by the default curves of IEEE 1547",
    "fallback": "fixed limits for the worst case, with no communication",
    "newton": "the optimum that the agents find",
}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_page(study: StudyResult, path: Path, assumptions: Iterable[str] = ()) -> None:
    """`assumptions` are those of reading the grid."""
    name = escape(study.site.name)
    look = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f'<link rel="icon" href="data:,"><title>{name}: study</title><style>{look}</style></head>',
        f"<body><main><h1>Study of {name}</h1>",
        *_summary(study),
        *_in_time(study),
        *_in_space(study),
        *_by_device(study),
        *_method(study, assumptions),
        "</main></body></html>\n",
    ]
    write_text(path, "\n".join(parts))


def _summary(study: StudyResult) -> Iterator[str]:
    yield f'<p class="{"period" if study.complete else "note"}">{escape(tables.heading(study))}</p>'
    yield '<div class="verdicts">'
    for verdict in tables.verdicts(study):
        yield f'<section class="{"sick" if verdict.is_sick else "well"}"><h3>{verdict.controller}</h3>'
        yield f'<p class="meaning">{MEANINGS[verdict.controller]}</p>'
        yield f"<p><strong>{tables.standing(verdict, study)}</strong></p>{_list(verdict.lines)}</section>"
    yield "</div>"
    yield from (f'<p class="note">Note: {escape(note)}.</p>' for note in study.notes)
    yield _table(study, tables.limits_table(study), tables.energy_table(study))
    if hosting := tables.hosting_table(study):
        yield f"<h2>How much more fits</h2>{_table(study, hosting)}{_list(tables.hosting_remarks(study))}"


def _in_time(study: StudyResult) -> Iterator[str]:
    calendar = Calendar(study)
    day = figures.worst_day_of(study, calendar)
    yield "<h2>Day by hour</h2>"
    yield _image(
        figures.heat_map(study),
        "The worst of each hour. Blue is within a limit, and orange to red beyond it.",
    )
    yield "<h2>Duration curves</h2>"
    yield _image(figures.duration_curves(study), "All steps, sorted from the worst to the best.")
    yield f"<h2>The worst day: {calendar.name_of(day)}</h2>"
    yield _image(
        figures.day_figure(study, calendar, day), "The day of the gravest trouble under any controller."
    )


def _in_space(study: StudyResult) -> Iterator[str]:
    worst = bottlenecks_of(study)
    yield "<h2>Bottlenecks</h2>"
    yield (
        "<p>Each line has the colour of its highest loading, and each bus that of its worst voltage, as in "
        "the heat map. Numbers and letters refer to the table. Point at any part for its name.</p>"
    )
    for place, (name, account) in enumerate(study.controllers.items()):
        drawing = f'<div class="wide">{grid_svg(study.site, account, worst)}</div>'
        yield _folded(name, drawing, is_open=place in (0, len(study.controllers) - 1))
    yield _table(study, *bottleneck_tables(study, worst))


def _by_device(study: StudyResult) -> Iterator[str]:
    if found := list(tables.device_tables(study)):
        yield "<h2>By device</h2><p>The hardest hit come first. Shares are of each one's own energy.</p>"
    for table in found:
        yield _table(study, table._replace(rows=table.rows[:OPEN_UP_TO]))
        if rest := table.rows[OPEN_UP_TO:]:
            yield _folded(f"{len(rest)} more", _table(study, table._replace(rows=rest)), is_open=False)


def _method(study: StudyResult, assumptions: Iterable[str]) -> Iterator[str]:
    limit = study.site.control.limit
    aim = f"a loading of {limit:g}" if limit else "the lowest loading that it can reach"
    yield "<h2>What this rests on</h2>"
    yield _list(
        [
            "Each step is a balanced AC power flow at rest, with the profiles' values at its start. "
            "Peaks between two rows of a profile, and the time that controllers take, are not in it.",
            f"newton aims at {aim}. Overloaded means above 1, under every controller.",
            "Battery charge and deferred load carry on from step to step. No controller looks ahead.",
            *(f"On reading the grid: {each}." for each in assumptions),
            f"Made by evengrid {version('evengrid')}.",
        ]
    )


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(each)}</li>' for each in items)}</ul>"


def _folded(title: str, html: str, *, is_open: bool) -> str:
    return f"<details{' open' if is_open else ''}><summary>{escape(title)}</summary>{html}</details>"


def _table(study: StudyResult, *parts: tables.ReportTable) -> str:
    names = "".join(f'<th scope="col">{name}</th>' for name in study.controllers)
    rows = []
    for part in parts:
        rows.append(f'<tr class="head"><th>{escape(part.title)}</th>{names}</tr>')
        for row in part.rows:
            cells = (
                f'<td class="{"alarm" if cell.is_alarming else "plain"}">{escape(cell.text)}</td>'
                for cell in row.cells
            )
            rows.append(f'<tr><th scope="row">{escape(row.label)}</th>{"".join(cells)}</tr>')
    return f'<div class="wide"><table>{"".join(rows)}</table></div>'


def _image(figure: Figure, caption: str) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=DPI, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{data}">'
    return f'<figure><div class="wide">{image}</div><figcaption>{escape(caption)}</figcaption></figure>'
