"""A study, or several side by side, as one HTML file that needs no network."""

import base64
import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.metadata import version
from pathlib import Path

from plotly.offline import get_plotlyjs

from evengrid.studying.study import StudyResult
from evengrid.views.labels import short_names
from evengrid.views.study import summary, tables, variants
from evengrid.views.study.bottlenecks import bottleneck_tables, bottlenecks_of, grid_svg
from evengrid.views.study.charts import chart_data
from evengrid.views.study.days import Calendar, worst_days_table
from evengrid.views.study.tables import Cell, ReportRow, ReportTable
from evengrid_grid.files.text import write_text
from evengrid_grid.notes import Caveat, counted

OPEN_UP_TO = 12
"""A table of parts shows this many rows, and folds the rest away."""
MEANINGS = {
    "none": "every device does as it wishes",
    "volt-var": "each inverter answers its own voltage, by the default curves of IEEE 1547",
    "fallback": "fixed limits for the worst case, with no communication",
    "newton": "the optimum that the agents find",
}
_OF_OTHER_LAWS = "where simulated agents with this law come to rest"


def write_page(study: StudyResult, path: Path, assumptions: Sequence[str] = ()) -> None:
    """Write the report. The `assumptions` made on reading the grid end it, but their caveats open it."""
    _write(
        path,
        f"Study of {study.site.name}",
        [*_study(study, among=1, assumptions=assumptions), *_method([study], assumptions)],
    )


def write_variants_page(
    studies: Sequence[StudyResult], path: Path, assumptions: Sequence[str], *, is_complete: bool
) -> None:
    """Write the report of several studies: side by side first, and then each in full."""
    names = ", ".join(dict.fromkeys(study.site.name for study in studies))
    parts = [
        *_opening(
            variants.findings(studies),
            variants.context(studies, is_complete=is_complete),
            is_complete=is_complete,
        ),
        *_caveats(assumptions),
        *_notes(variants.notes(studies)),
        "<h2>Side by side</h2>",
        "<p>Figures that are healthy and equal in all variants are only in each one's own part, below.</p>",
        *(_table(studies[0], table) for table in variants.side_by_side(studies)),
        *_method(studies, assumptions),
        '<h2 class="screen">Each variant in full</h2>',
        *(
            _folded(study.label, "\n".join(_study(study, among=len(studies))), kind="variant")
            for study in studies
        ),
    ]
    _write(path, f"Study of {names}: {counted(len(studies), 'variant')}", parts)


def _write(path: Path, title: str, body: list[str]) -> None:
    here = Path(__file__).parent
    scripts = [
        get_plotlyjs(),
        *((here / name).read_text(encoding="utf-8") for name in ("charts.js", "page.js")),
    ]
    hashes = (base64.b64encode(hashlib.sha256(each.encode()).digest()).decode() for each in scripts)
    allowed = " ".join(f"'sha256-{each}'" for each in hashes)
    policy = f"default-src 'none'; img-src data: blob:; style-src 'unsafe-inline'; script-src {allowed}"
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>',
        f"<style>{(here / 'page.css').read_text(encoding='utf-8')}</style></head>",
        f"<body><main><h1>{escape(title)}</h1>",
        *body,
        "</main>",
        *(f"<script>{each}</script>" for each in scripts),
        "</body></html>\n",
    ]
    write_text(path, "\n".join(parts))


def _study(study: StudyResult, *, among: int, assumptions: Sequence[str] = ()) -> Iterator[str]:
    context = [summary.heading(study), summary.limits_text(study.site)]
    yield from _opening(summary.savings(study), context, is_complete=study.complete)
    yield from _caveats(assumptions)
    yield from _verdicts(study)
    yield from _notes(study.notes)
    yield _table(study, tables.limits_table(study))
    yield _table(study, tables.energy_table(study))
    if (charging := tables.charging_table(study)) and (sessions := tables.sessions_table(study)):
        yield "<h2>Will every car be full?</h2><p>Those that lack most come first.</p>"
        yield _table(study, charging) + _long_table(study, sessions)
    if taps := tables.tap_table(study):
        yield _long_table(study, taps)
    if hosting := tables.hosting_table(study):
        yield f"<h2>How much more fits</h2>{_table(study, hosting)}{_list(tables.hosting_remarks(study))}"
    yield from _charts(study, among=among)
    yield from _bottlenecks(study)
    if by_device := list(tables.device_tables(study)):
        yield "<h2>By device</h2><p>The hardest hit come first. Shares are of each one's own energy.</p>"
        yield from (_long_table(study, table) for table in by_device)
    if read := tables.read_table(study):
        yield "<h2>Profiles</h2><p>Compare these with the bills and the nameplates.</p>"
        yield _long_table(study, read)


def _opening(sentences: list[str], context: list[str], *, is_complete: bool) -> Iterator[str]:
    lead, *details = sentences
    yield f'<p class="lead">{escape(lead)}</p>'
    if details:
        yield f"<p>{escape(' '.join(details))}</p>"
    yield f'<p class="{"period" if is_complete else "note"}">{"<br>".join(map(escape, context))}</p>'


def _notes(notes: Iterable[str]) -> Iterator[str]:
    return (f'<p class="note">Note: {escape(note)}.</p>' for note in notes)


def _caveats(assumptions: Sequence[str]) -> Iterator[str]:
    if caveats := [f"{each}." for each in assumptions if isinstance(each, Caveat)]:
        yield f'<div class="note">These assumptions may change the result:{_list(caveats)}</div>'


def _verdicts(study: StudyResult) -> Iterator[str]:
    yield '<div class="verdicts">'
    for verdict in summary.verdicts(study):
        yield f'<section class="{"sick" if verdict.is_violated else "well"}">'
        yield f"<h3>{escape(verdict.controller)}</h3>"
        yield f'<p class="meaning">{MEANINGS.get(verdict.controller, _OF_OTHER_LAWS)}</p>'
        yield f"<p><strong>{verdict.headline}</strong></p>{_list(verdict.lines)}</section>"
    yield "</div>"
    if places := summary.places_text(study):
        yield f'<p class="period">{escape(places)}</p>'


def _charts(study: StudyResult, *, among: int) -> Iterator[str]:
    """The worst days, and the places that `page.js` fills with charts."""
    calendar = Calendar(study)
    worst = worst_days_table(study, calendar)
    data = chart_data(study, calendar, first_day=worst.rows[0].day or 0, variants=among)
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    yield f'<div class="charts"><script type="application/json">{text}</script>'
    yield '<noscript><p class="note">The charts need JavaScript; open this file in a browser.</p></noscript>'
    if calendar.days > 1:
        yield f"<h2>The worst days</h2>{_table(study, worst)}"
    yield '<div class="controllers screen"></div>'
    if data["heat_maps"]:
        yield "<h2>Day by hour</h2><p>The worst of each hour. Blue is within a limit, and orange to red"
        yield 'beyond it. <span class="screen">Click an hour to see its day below.</span></p>'
        yield '<div class="heat-maps"></div>'
    yield '<section class="in-time"><h2>Step by step: <span class="shown"></span></h2><p class="screen">'
    yield "Point at a chart for its values, drag across it to zoom, and double-click to see all.</p>"
    if data["merged_steps"] > 1:
        yield f"<p>Each point is the most extreme of {data['merged_steps']} steps; --csv has them all.</p>"
    yield '<div class="buttons screen"></div><div class="strips"></div>'
    yield '<div class="key paper"></div><div class="panels"></div></section>'
    yield "<section><h2>Duration curves</h2><p>All steps, sorted from the worst to the best.</p>"
    yield '<div class="key paper"></div><div class="durations"></div></section></div>'


def _bottlenecks(study: StudyResult) -> Iterator[str]:
    worst = bottlenecks_of(study)
    yield (
        "<h2>Bottlenecks</h2><p>Each line and transformer (two circles) has the colour of its highest "
        "loading, and each bus that of its worst voltage: blue within the limit, and orange to red beyond "
        "it. A bus with a black ring was dark. Numbers and letters refer to the tables.</p>"
    )
    yield '<div class="drawings">'
    unfolded = ("none", summary.leading_controller(study))
    for name in sorted(study.controllers, key=lambda name: name not in unfolded):
        drawing = f'<div class="wide">{grid_svg(study.site, study.controllers[name], worst)}</div>'
        yield _folded(name, drawing, kind="drawing", is_open=name in unfolded)
    yield "</div>"
    yield from (_long_table(study, table) for table in bottleneck_tables(study, worst))


def _method(studies: Sequence[StudyResult], assumptions: Sequence[str]) -> Iterator[str]:
    limits = dict.fromkeys(study.site.control.limit for study in studies)
    aims = (
        f"a loading of {limit:g}" if limit else "the lowest loading that it can reach" for limit in limits
    )
    yield "<h2>What this rests on</h2>"
    yield _list(
        [
            "Each step is a balanced AC power flow at rest, with the profiles' values at its start. "
            "Peaks between two rows of a profile, and the time that controllers take, are not in it.",
            f"newton aims at {' or '.join(aims)}. Overloaded means above 1, under every controller.",
            "Battery charge and deferred load carry on from step to step. No controller looks ahead.",
            *(f"On reading the grid: {each}." for each in assumptions if not isinstance(each, Caveat)),
            f"Made by evengrid {version('evengrid')}.",
        ]
    )


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(each)}</li>' for each in items)}</ul>"


def _folded(title: str, html: str, *, kind: str, is_open: bool = False) -> str:
    return f'<details class="{kind}"{" open" * is_open}><summary>{escape(title)}</summary>{html}</details>'


def _long_table(study: StudyResult, table: ReportTable) -> str:
    html = _table(study, table._replace(rows=table.rows[:OPEN_UP_TO]))
    if rest := table.rows[OPEN_UP_TO:]:
        html += _folded(f"{len(rest)} more", _table(study, table._replace(rows=rest)), kind="more")
    return html


def _table(study: StudyResult, table: ReportTable) -> str:
    columns = table.columns or short_names(study.controllers)
    names = "".join(f'<th scope="col">{escape(name)}</th>' for name in columns)
    head = f'<thead><tr><th scope="col">{escape(table.title)}</th>{names}</tr></thead>'
    body = f"<tbody>{''.join(map(_row, table.rows))}</tbody>"
    kind = "long" if len(table.rows) > OPEN_UP_TO else "short"
    return f'<table class="{kind}" style="--columns:{len(columns)}">{head}{body}</table>'


def _row(row: ReportRow) -> str:
    label = escape(row.label)
    if row.day is not None:
        label = f'<button data-day="{row.day}" title="Show this day">{label}</button>'
    return f'<tr><th scope="row">{label}{_small(row.note)}</th>{"".join(map(_cell, row.cells))}</tr>'


def _cell(cell: Cell) -> str:
    kind = "alarm" if cell.is_alarming else "plain"
    return f'<td class="{kind}">{escape(cell.text)}{_small(cell.remark)}</td>'


def _small(text: str) -> str:
    return f" <small>{escape(text)}</small>" if text else ""
