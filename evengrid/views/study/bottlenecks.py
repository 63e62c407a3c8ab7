"""The lines and buses that limit a site, and a drawing of the grid that shows them."""

from html import escape
from typing import NamedTuple

import numpy as np

from evengrid.studying.account import ControllerResult
from evengrid.studying.study import StudyResult
from evengrid.views.labels import shortened
from evengrid.views.study.scales import BAND_EXCESS, DARK, LOADING
from evengrid.views.study.tables import Cell, ReportRow, ReportTable, hours_cell
from evengrid.views.tree_layout import tree_layout
from evengrid_grid.arrays import Vector
from evengrid_grid.schema.site import Site

MOST_LISTED = 6
NAMED_UP_TO = 40
"""Buses. A larger grid has their names in tooltips alone."""


class Bottlenecks(NamedTuple):
    """Places in the site's lists, the worst first."""

    lines: list[int]
    buses: list[int]


def bottlenecks_of(study: StudyResult) -> Bottlenecks:
    ledgers = [each.ledger for each in study.controllers.values()]
    peaks = np.max([each.peak_loadings for each in ledgers], axis=0)
    excess_pu = np.fmax.reduce([_excess_pu(study.site, each) for each in study.controllers.values()])
    return Bottlenecks(
        lines=np.argsort(-peaks, kind="stable")[:MOST_LISTED].tolist(),
        buses=np.argsort(-excess_pu, kind="stable")[:MOST_LISTED].tolist(),
    )


def _excess_pu(site: Site, account: ControllerResult) -> Vector:
    low_pu, high_pu = np.array(site.bands_pu).T
    excess_pu: Vector = np.maximum(low_pu - account.ledger.lowest_pu, account.ledger.highest_pu - high_pu)
    return excess_pu


def bottleneck_tables(study: StudyResult, worst: Bottlenecks) -> list[ReportTable]:
    site = study.site
    ledgers = [each.ledger for each in study.controllers.values()]

    def cell(value: str, hours: float) -> Cell:
        return Cell(f"{value} for {hours_cell(hours).text} h" if hours else value, is_alarming=hours > 0)

    lines = [
        ReportRow(
            f"{rank}. {site.lines[k].name}",
            [cell(f"{each.peak_loadings[k]:.3f}", each.sums.overloaded_h[k]) for each in ledgers],
        )
        for rank, k in enumerate(worst.lines, start=1)
    ]
    buses = [
        ReportRow(
            f"{_letter(rank)}. {site.buses[i].id}",
            [
                cell(_range_pu(each, i), each.ledger.sums.voltage_violated_h[i])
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


def _range_pu(account: ControllerResult, bus: int) -> str:
    ledger = account.ledger
    return (
        "dark"
        if np.isnan(ledger.lowest_pu[bus])
        else f"{ledger.lowest_pu[bus]:.3f}\u2013{ledger.highest_pu[bus]:.3f}"
    )


def grid_svg(site: Site, account: ControllerResult, worst: Bottlenecks) -> str:
    """Each line has the colour of its highest loading, and each bus that of its worst voltage."""
    is_named = len(site.buses) <= NAMED_UP_TO
    column_px = 112 if is_named else 40
    row_px = 56 if is_named else 34
    at = {
        bus: complex(column_px * (x + 0.5), row_px * (y + 0.6)) for bus, (x, y) in tree_layout(site).items()
    }
    ledger = account.ledger
    switched = [set(event.line) for event in site.scenario.events if event.line]
    shapes = []
    marks = []
    for k, line in enumerate(site.lines):
        start = at[line.from_bus]
        end = at[line.to_bus]
        peak = ledger.peak_loadings.item(k)
        tip = f"{line.name}: highest loading {peak:.3f}, overloaded for {ledger.sums.overloaded_h[k]:,.2f} h"
        look = f'stroke="{LOADING.hex(peak)}" stroke-width="{3 + 3 * min(peak, 1.5):.1f}"'
        ends = f'x1="{start.real:g}" y1="{start.imag:g}" x2="{end.real:g}" y2="{end.imag:g}"'
        if line.closed or {line.from_bus, line.to_bus} in switched:
            shapes.append(
                f'<line {ends} class="edge"/><line {ends} {look}><title>{escape(tip)}</title></line>'
            )
        else:
            shapes.append(f'<line {ends} class="open"><title>{escape(line.name)}: open</title></line>')
        if k in worst.lines:
            marks.append(_text((start + end) / 2 - 9j, str(worst.lines.index(k) + 1), "mark"))
    excess_pu = _excess_pu(site, account)
    for i, bus in enumerate(site.buses):
        place = at[bus.id]
        colour = DARK if ledger.sums.dark_h[i] else BAND_EXCESS.hex(excess_pu.item(i))
        tip = escape(f"{bus.id}{f' ({bus.label})' if bus.label else ''}: {_range_pu(account, i)}")
        shapes.append(
            f'<circle cx="{place.real:g}" cy="{place.imag:g}" r="7" fill="{colour}">'
            f"<title>{tip}</title></circle>"
        )
        if is_named:
            marks.append(_text(place + 21j, shortened(bus.id, 17), "name"))
        if i in worst.buses:
            marks.append(_text(place - 11j, _letter(worst.buses.index(i)), "mark"))
    width = max(each.real for each in at.values()) + column_px / 2
    height = max(each.imag for each in at.values()) + row_px * 0.6
    size = f'viewBox="0 0 {width:g} {height:g}" style="max-width:{width:g}px;min-width:{0.55 * width:.0f}px"'
    return f'<svg {size} role="img" aria-label="The grid">{"".join(shapes + marks)}</svg>'


def _text(place: complex, text: str, kind: str) -> str:
    return f'<text x="{place.real:g}" y="{place.imag:g}" class="{kind}">{escape(text)}</text>'
