"""A study as one HTML file, which needs no network and runs no script."""

import base64
import io
from collections.abc import Iterable, Iterator
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from evengrid.studying.result import ControllerResult
from evengrid.studying.study import StudyResult
from evengrid.views.diagram import diagram_of
from evengrid.views.labels import shortened
from evengrid.views.study import figures, tables
from evengrid.views.study.figures import BAND_EXCESS, DARK, LOADING, Calendar
from evengrid.views.study.tables import Cell, ReportRow, ReportTable, hours_cell
from evengrid_grid.arrays import Vector
from evengrid_grid.files.text import write_text
from evengrid_grid.limits import band_margin_pu
from evengrid_grid.network import Network
from evengrid_grid.numeric import Span
from evengrid_grid.schema.site import Site

DPI = 160
OPEN_UP_TO = 12
"""A table of devices shows this many rows, and folds the rest away."""
MEANINGS = {
    "none": "every device does as it wishes",
    "volt-var": "each inverter answers its own voltage, by the default curves of IEEE 1547",
    "fallback": "fixed limits for the worst case, with no communication",
    "newton": "the optimum that the agents find",
}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
MOST_LISTED = 6
NAMED_UP_TO = 40
"""A grid with more buses than this has their names in tooltips alone."""


class Bottlenecks(NamedTuple):
    """The indices of the lines and buses that limit a site, the worst first."""

    lines: list[int]
    buses: list[int]


def _bottlenecks_of(study: StudyResult) -> Bottlenecks:
    all_totals = [each.totals for each in study.controllers.values()]
    peaks = np.max([each.peak_loadings for each in all_totals], axis=0)
    excess_pu = np.fmax.reduce([_excess_pu(study.site, each) for each in study.controllers.values()])
    return Bottlenecks(
        lines=np.argsort(-peaks, kind="stable")[:MOST_LISTED].tolist(),
        buses=np.argsort(-excess_pu, kind="stable")[:MOST_LISTED].tolist(),
    )


def _excess_pu(site: Site, result: ControllerResult) -> Vector:
    """How far each bus went outside its band. It is negative for a bus that kept a margin."""
    extremes_pu = np.array([result.totals.lowest_pu, result.totals.highest_pu])
    margins_pu: Vector = band_margin_pu(extremes_pu, Span(*np.array(site.bands_pu).T)).min(axis=0)
    return -margins_pu


def _bottleneck_tables(study: StudyResult, worst: Bottlenecks) -> list[ReportTable]:
    site = study.site
    all_totals = [each.totals for each in study.controllers.values()]

    def cell(value: str, hours: float) -> Cell:
        return Cell(f"{value} for {hours_cell(hours).text} h" if hours else value, is_alarming=hours > 0)

    lines = [
        ReportRow(
            f"{rank}. {site.lines[k].name}",
            [cell(f"{each.peak_loadings[k]:.3f}", each.sums.overloaded_h[k]) for each in all_totals],
        )
        for rank, k in enumerate(worst.lines, start=1)
    ]
    buses = [
        ReportRow(
            f"{_letter(rank)}. {site.buses[i].id}",
            [
                cell(_range_pu(each, i), each.totals.sums.voltage_violated_h[i])
                for each in study.controllers.values()
            ],
        )
        for rank, i in enumerate(worst.buses)
    ]
    return [
        ReportTable("Highest loading, and hours above 1", lines),
        ReportTable("Voltage in pu, and hours outside the band", buses),
    ]


def _letter(rank: int) -> str:
    return chr(ord("A") + rank)


def _range_pu(result: ControllerResult, bus: int) -> str:
    totals = result.totals
    low_pu = totals.lowest_pu[bus]
    return "dark" if np.isnan(low_pu) else f"{low_pu:.3f}\u2013{totals.highest_pu[bus]:.3f}"


def _grid_svg(site: Site, result: ControllerResult, worst: Bottlenecks) -> str:
    """The grid as SVG, with each line coloured by its highest loading and each bus by its worst voltage."""
    is_named = len(site.buses) <= NAMED_UP_TO
    column_px = 112 if is_named else 40
    row_px = 56 if is_named else 34
    network = Network(site)
    places = diagram_of(network, device_feeders=False).buses
    at = [complex(column_px * (place.column + 0.5), row_px * (place.row + 0.6)) for place in places]
    totals = result.totals
    switched = [set(event.line) for event in site.scenario.events if event.line]
    shapes = []
    marks = []
    for k, line in enumerate(site.lines):
        start, end = (at[bus] for bus in network.line_ends[k])
        peak = totals.peak_loadings.item(k)
        tip = f"{line.name}: highest loading {peak:.3f}, overloaded for {totals.sums.overloaded_h[k]:,.2f} h"
        stroke = f'stroke="{LOADING.hex(peak)}" stroke-width="{3 + 3 * min(peak, 1.5):.1f}"'
        ends = f'x1="{start.real:g}" y1="{start.imag:g}" x2="{end.real:g}" y2="{end.imag:g}"'
        if line.closed or {line.from_bus, line.to_bus} in switched:
            shapes.append(
                f'<line {ends} class="edge"/><line {ends} {stroke}><title>{escape(tip)}</title></line>'
            )
        else:
            shapes.append(f'<line {ends} class="open"><title>{escape(line.name)}: open</title></line>')
        if k in worst.lines:
            marks.append(_svg_text((start + end) / 2 - 9j, str(worst.lines.index(k) + 1), "mark"))
    excess_pu = _excess_pu(site, result)
    for i, bus in enumerate(site.buses):
        place = at[i]
        colour = DARK if totals.sums.dark_h[i] else BAND_EXCESS.hex(excess_pu.item(i))
        tip = escape(f"{bus.id}{f' ({bus.label})' if bus.label else ''}: {_range_pu(result, i)}")
        shapes.append(
            f'<circle cx="{place.real:g}" cy="{place.imag:g}" r="7" fill="{colour}">'
            f"<title>{tip}</title></circle>"
        )
        if is_named:
            marks.append(_svg_text(place + 21j, shortened(bus.id, 17), "name"))
        if i in worst.buses:
            marks.append(_svg_text(place - 11j, _letter(worst.buses.index(i)), "mark"))
    width = max(each.real for each in at) + column_px / 2
    height = max(each.imag for each in at) + row_px * 0.6
    size = f'viewBox="0 0 {width:g} {height:g}" style="max-width:{width:g}px;min-width:{0.55 * width:.0f}px"'
    return f'<svg {size} role="img" aria-label="The grid">{"".join(shapes + marks)}</svg>'


def _svg_text(place: complex, text: str, kind: str) -> str:
    return f'<text x="{place.real:g}" y="{place.imag:g}" class="{kind}">{escape(text)}</text>'


def write_page(study: StudyResult, path: Path, assumptions: Iterable[str] = ()) -> None:
    """Write the report. It ends with the `assumptions` that the importer made on reading the grid."""
    name = escape(study.site.name)
    css = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f'<link rel="icon" href="data:,"><title>{name}: study</title><style>{css}</style></head>',
        f"<body><main><h1>Study of {name}</h1>",
        *_summary(study),
        *_time_figures(study),
        *_bottleneck_section(study),
        *_by_device(study),
        *_method(study, assumptions),
        "</main></body></html>\n",
    ]
    write_text(path, "\n".join(parts))


def _summary(study: StudyResult) -> Iterator[str]:
    yield f'<p class="{"period" if study.complete else "note"}">{escape(tables.heading(study))}</p>'
    yield '<div class="verdicts">'
    for verdict in tables.verdicts(study):
        yield f'<section class="{"sick" if verdict.is_violated else "well"}"><h3>{verdict.controller}</h3>'
        yield f'<p class="meaning">{MEANINGS[verdict.controller]}</p>'
        yield f"<p><strong>{verdict.headline}</strong></p>{_list(verdict.lines)}</section>"
    yield "</div>"
    yield from (f'<p class="note">Note: {escape(note)}.</p>' for note in study.notes)
    yield _table(study, tables.limits_table(study), tables.energy_table(study))
    if hosting := tables.hosting_table(study):
        yield f"<h2>How much more fits</h2>{_table(study, hosting)}{_list(tables.hosting_remarks(study))}"


def _time_figures(study: StudyResult) -> Iterator[str]:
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


def _bottleneck_section(study: StudyResult) -> Iterator[str]:
    worst = _bottlenecks_of(study)
    yield "<h2>Bottlenecks</h2>"
    yield (
        "<p>Each line has the colour of its highest loading, and each bus that of its worst voltage, as in "
        "the heat map. Numbers and letters refer to the table. Point at any part for its name.</p>"
    )
    for place, (name, result) in enumerate(study.controllers.items()):
        drawing = f'<div class="wide">{_grid_svg(study.site, result, worst)}</div>'
        yield _folded(name, drawing, is_open=place in (0, len(study.controllers) - 1))
    yield _table(study, *_bottleneck_tables(study, worst))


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


def _table(study: StudyResult, *parts: ReportTable) -> str:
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
