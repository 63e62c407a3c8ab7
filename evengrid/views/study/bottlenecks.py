"""The lines, transformers and buses that limit a site, as tables and as a drawing of its grid."""

from collections.abc import Iterator
from html import escape
from typing import NamedTuple

import numpy as np

from evengrid.studying.result import ControllerResult
from evengrid.studying.study import StudyResult
from evengrid.views.diagram import diagram_of
from evengrid.views.labels import shortened
from evengrid.views.study.figures import BAND_EXCESS, DARK, LOADING
from evengrid.views.study.summary import band_text, line_note, mains_buses
from evengrid.views.study.tables import Cell, ReportRow, ReportTable, hours_cell
from evengrid_grid.arrays import Vector
from evengrid_grid.limits import band_margin_pu
from evengrid_grid.network import Network
from evengrid_grid.numeric import Span
from evengrid_grid.phases import on_conductor
from evengrid_grid.schema.site import Site

MOST_MARKED = 6
"""The drawing marks this many lines and buses. The tables list these, and all that were beyond a limit."""
NAMED_UP_TO = 40
"""A grid with more buses than this has their names in the tables and in tooltips alone."""


class Bottlenecks(NamedTuple):
    """The indices of the lines and buses that limit a site, the worst first."""

    lines: list[int]
    buses: list[int]


def bottlenecks_of(study: StudyResult) -> Bottlenecks:
    site = study.site
    results = study.controllers.values()
    peaks = np.max([each.totals.peak_loadings for each in results], axis=0)
    is_overloaded = np.any([each.totals.sums.overloaded_h for each in results], axis=0)
    excess_pu = np.fmax.reduce([_excess_pu(site, each) for each in results])
    is_outside = np.any([each.totals.sums.voltage_violated_h for each in results], axis=0)
    held = mains_buses(site)
    buses = np.argsort(-excess_pu, kind="stable").tolist()
    buses = [i for i in buses if is_outside[i] or site.buses[i].id not in held]
    return Bottlenecks(
        lines=np.argsort(-peaks, kind="stable")[: max(MOST_MARKED, is_overloaded.sum())].tolist(),
        buses=buses[: max(MOST_MARKED, is_outside.sum())],
    )


def _excess_pu(site: Site, result: ControllerResult) -> Vector:
    """How far each bus went outside its band. It is negative for a bus that kept a margin."""
    extremes_pu = np.array([result.totals.lowest_pu, result.totals.highest_pu])
    margins_pu: Vector = band_margin_pu(extremes_pu, Span(*np.array(site.bands_pu).T)).min(axis=0)
    return -margins_pu


def bottleneck_tables(study: StudyResult, worst: Bottlenecks) -> Iterator[ReportTable]:
    site = study.site
    results = study.controllers.values()
    bands_pu = site.bands_pu
    has_one_band = len(set(bands_pu)) == 1

    def cell(extreme: str, hours: float, where: str) -> Cell:
        remark = f"{hours_cell(hours).text} h in all {where}" if hours else ""
        return Cell(extreme, is_alarming=hours > 0, remark=remark)

    def line_row(rank: int, k: int) -> ReportRow:
        cells = [cell(_peak(each, k), each.totals.sums.overloaded_h[k], "above 1") for each in results]
        return ReportRow(f"{rank + 1}. {site.lines[k].name}", cells, note=line_note(site.lines[k]))

    def bus_row(rank: int, i: int) -> ReportRow:
        bus = site.buses[i]
        cells = [
            cell(_range_pu(each, i), each.totals.sums.voltage_violated_h[i], "outside") for each in results
        ]
        note = ", ".join(filter(None, [bus.label, "" if has_one_band else f"band {band_text(bands_pu[i])}"]))
        return ReportRow(f"{_letter(rank)}. {bus.id}" if rank < MOST_MARKED else bus.id, cells, note=note)

    dark_h = np.array([each.totals.sums.dark_h for each in results]).T
    dark = [
        ReportRow(
            site.buses[i].id, [hours_cell(hours) for hours in dark_h[i].tolist()], note=site.buses[i].label
        )
        for i in np.argsort(-dark_h.max(axis=1), kind="stable").tolist()
        if dark_h[i].any()
    ]
    found = [
        ReportTable("Highest loading", [line_row(rank, k) for rank, k in enumerate(worst.lines)]),
        ReportTable(
            f"Voltage, band {band_text(bands_pu[0])}" if has_one_band else "Voltage, pu",
            [bus_row(rank, i) for rank, i in enumerate(worst.buses)],
        ),
        ReportTable("Dark, h", dark),
    ]
    return (table for table in found if table.rows)


def _letter(rank: int) -> str:
    return chr(ord("A") + rank)


def _peak(result: ControllerResult, line: int) -> str:
    return on_conductor(f"{result.totals.peak_loadings[line]:.3f}", result.conductor_of(line))


def _range_pu(result: ControllerResult, bus: int) -> str:
    totals = result.totals
    low_pu = totals.lowest_pu[bus]
    return "dark" if np.isnan(low_pu) else f"{low_pu:.3f} to {totals.highest_pu[bus]:.3f}"


def grid_svg(site: Site, result: ControllerResult, worst: Bottlenecks) -> str:
    """The grid as SVG, with each line coloured by its highest loading and each bus by its worst voltage."""
    is_named = len(site.buses) <= NAMED_UP_TO
    column_px = 120 if is_named else 40
    row_px = 62 if is_named else 34
    network = Network(site)
    places = diagram_of(network, device_feeders=False).buses
    at = [complex(column_px * (place.column + 0.5), row_px * (place.row + 0.6)) for place in places]
    totals = result.totals
    switched = [set(event.line) for event in site.scenario.events if event.line]
    shapes = []
    marks = []
    for k, line in enumerate(site.lines):
        start, end = (at[bus] for bus in network.line_ends[k])
        middle = (start + end) / 2
        peak = totals.peak_loadings.item(k)
        colour = LOADING.hex(peak)
        ends = f'x1="{start.real:g}" y1="{start.imag:g}" x2="{end.real:g}" y2="{end.imag:g}"'
        if line.closed or {line.from_bus, line.to_bus} in switched:
            state = f"highest loading {_peak(result, k)}; {totals.sums.overloaded_h[k]:,.2f} h in all above 1"
            width_px = 3 + 3 * min(peak, 1.5)
            shape = (
                f'<line {ends} class="edge"/><line {ends} stroke="{colour}" stroke-width="{width_px:.1f}"/>'
            )
        else:
            state = "open"
            shape = f'<line {ends} class="open"/>'
        if line.is_transformer:
            along = 4 * (end - start) / abs(end - start)
            shape += "".join(_circle(middle + side * along, colour, "winding") for side in (-1, 1))
        shapes.append(_with_tooltip(shape, line.name, note=line_note(line), state=state))
        if k in worst.lines[:MOST_MARKED]:
            marks.append(_svg_text(middle - 11j, str(worst.lines.index(k) + 1), "mark"))
    excess_pu = _excess_pu(site, result)
    for i, bus in enumerate(site.buses):
        place = at[i]
        colour = DARK if np.isnan(excess_pu[i]) else BAND_EXCESS.hex(excess_pu.item(i))
        shape = _circle(place, colour, "dark" if totals.sums.dark_h[i] else "bus")
        shapes.append(_with_tooltip(shape, bus.id, note=bus.label, state=_range_pu(result, i)))
        if is_named:
            marks.append(_svg_text(place + 21j, shortened(bus.id, 18), "name"))
            marks.append(_svg_text(place + 33j, shortened(bus.label, 20), "label"))
        if i in worst.buses[:MOST_MARKED]:
            marks.append(_svg_text(place - 12j, _letter(worst.buses.index(i)), "mark"))
    width = max(each.real for each in at) + column_px / 2
    height = max(each.imag for each in at) + row_px * 0.7
    size = f'viewBox="0 0 {width:g} {height:g}" style="--width:{width:g}px"'
    return f'<svg class="grid" {size} role="img" aria-label="The grid">{"".join(shapes + marks)}</svg>'


def _with_tooltip(shape: str, name: str, *, note: str, state: str) -> str:
    tip = f"{name} ({note}): {state}" if note else f"{name}: {state}"
    return f"<g><title>{escape(tip)}</title>{shape}</g>"


def _circle(place: complex, colour: str, kind: str) -> str:
    return f'<circle cx="{place.real:g}" cy="{place.imag:g}" r="7" fill="{colour}" class="{kind}"/>'


def _svg_text(place: complex, text: str, kind: str) -> str:
    return f'<text x="{place.real:g}" y="{place.imag:g}" class="{kind}">{escape(text)}</text>'
