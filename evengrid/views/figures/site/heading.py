"""The lines above the drawing of a site: which moment it shows, and all that is wrong."""

import textwrap
from collections.abc import Iterator

from evengrid.views.figures.scenes import Scene
from evengrid.views.figures.site.captions import Words
from evengrid.views.figures.style import ALARM
from evengrid.views.labels import shortened, unknown_remark
from evengrid.views.verdicts import violations_at
from evengrid_grid.notes import counted
from evengrid_grid.points import SitePoint


def heading_of(scene: Scene, point: SitePoint, *, letters: int) -> Iterator[Words]:
    def alarm(text: str) -> list[Words]:
        return [Words(line, ALARM) for line in textwrap.wrap(text, letters)]

    yield from map(Words, textwrap.wrap(scene.title, letters))
    yield from (words for text in _violations(point) for words in alarm(text))
    yield from (words for cause in scene.dark_reasons for words in alarm(cause))
    if not violations_at(point):
        line = f": the highest loading is {point.max_loading:.3f}" if point.lines else ""
        yield Words(f"within limits at this moment{line}")
    yield from alarm(unknown_remark(point.grid).strip())
    if scene.at_other_times:
        yield from alarm(f"this run also had: {', '.join(scene.at_other_times).upper()}")
    amounts = [(point.curtailed_kw, "of PV curtailed"), (point.dimmed_kw, "of load dimmed")]
    facts = [f"{power_kw:,.1f} kW {what}" for power_kw, what in amounts if power_kw >= 0.05]
    if round(point.frequency_offset_hz, 2) and "frequency out" not in violations_at(point):
        facts.append(f"{point.grid.frequency_hz + point.frequency_offset_hz:.2f} Hz")
    if facts:
        yield Words(", ".join(facts))


def _violations(point: SitePoint) -> Iterator[str]:
    """The worst of each kind. The drawing shows the rest."""
    site = point.grid
    for verdict in violations_at(point):
        match verdict:
            case "dark buses":
                detail = f"{len(point.dark):,} of {len(site.buses):,}"
            case "overloaded":
                detail = f"{point.max_loading:.4f} on {shortened(point.max_line or '', 60)}"
            case "voltage out":
                outside = point.out_of_band
                detail = f"{point.voltages_pu[outside[0]]:.4f} pu at {shortened(outside[0], 60)}"
                detail += f", the furthest of {counted(len(outside), 'bus')}" if len(outside) > 1 else ""
            case "mains over limit":
                name = point.beyond_limits[0]
                p_kw = point.devices[name].p_kw
                detail = f"{shortened(name)} {'imports' if p_kw > 0 else 'exports'} {abs(p_kw):,.1f} kW"
            case _:
                detail = f"{site.frequency_hz + point.frequency_offset_hz:.2f} Hz"
        yield f"{verdict.upper()}: {detail}"
