"""Scores on a site as plain text: the limits first, then what keeping them cost, then the end."""

from collections.abc import Callable, Iterator, Mapping

from evengrid.runs.clock import LONG_RUN_S
from evengrid.runs.run import Run
from evengrid.views.cautions import curtailment_texts
from evengrid.views.clock_text import pace_note
from evengrid.views.labels import short_names, shortened
from evengrid.views.site_optimum_rows import Row, end_remarks, end_rows, steady_rows
from evengrid.views.site_scoring import SiteScore, VoltageExtreme
from evengrid.views.table_parts import (
    DOUBT_NOTE,
    doubt,
    fault_remarks,
    laid_out,
    merged_remarks,
    number,
    span_row,
)
from evengrid.views.worst_rows import NAME_LETTERS, loading_rows, spike_notes, verdict_rows
from evengrid_grid.limits import OVERLOAD, verdict_text
from evengrid_grid.schema.site import Site

NOTABLE_SHARE = 0.25
"""Of the PV's energy: to throw away more than this earns a note."""
NOTABLE_KWH = 0.05


def site_table_text(runs: Mapping[str, Run], by_controller: Mapping[str, SiteScore]) -> str:
    first = next(iter(runs.values()))  # they share their site and their clock
    site = first.grid
    assert isinstance(site, Site)
    scores = dict(zip(short_names(by_controller), by_controller.values(), strict=True))
    table = _Table(site, first, list(scores.values()))
    rows = [
        ["", *scores],
        *verdict_rows(site, list(scores.values())),
        *table.limits(),
        *table.costs(),
        *table.end(),
    ]
    return laid_out(rows, _notes(site, list(runs.values()), scores))


class _Table:
    def __init__(self, site: Site, run: Run, scores: list[SiteScore]) -> None:
        self._kinds = {device.kind for device in site.devices}
        self._run = run
        self._scores = scores

    def _row(self, label: str, cell: Callable[[SiteScore], str]) -> Row:
        return [label, *map(cell, self._scores)]

    def _flattered(self, label: str, value: Callable[[SiteScore], float | None], form: str) -> Row:
        """Of a measure that darkness improves."""
        return self._row(
            label, lambda score: "-" if value(score) is None else doubt(score) + number(value(score), form)
        )

    def _time(self, label: str, span_s: Callable[[SiteScore], float], *, flattered: bool = True) -> Row:
        marks = [doubt(score) * flattered for score in self._scores]
        return span_row(label, map(span_s, self._scores), clock=self._run.clock, marks=marks)

    def limits(self) -> Iterator[Row]:
        scores = self._scores
        if any(score.dark_s for score in scores):
            yield self._time("Time with dark buses", lambda score: score.dark_s, flattered=False)
        yield from loading_rows(self._run.grid, scores, self._run.clock)
        yield from self._voltage("Lowest voltage, pu", lambda score: score.lowest_voltage)
        yield from self._voltage("Highest voltage, pu", lambda score: score.highest_voltage)
        yield self._time("Time outside the band", lambda score: score.voltage_violated_s)
        if any(score.beyond_limits_s for score in scores):
            yield self._time("Mains over its limit", lambda score: score.beyond_limits_s)
        if any(round(score.furthest_offset_hz, 3) for score in scores):
            yield self._flattered(
                "Frequency furthest off, Hz", lambda score: score.furthest_offset_hz, "+.3f"
            )

    def _voltage(self, label: str, voltage: Callable[[SiteScore], VoltageExtreme | None]) -> Iterator[Row]:
        yield self._flattered(
            label, lambda score: each.voltage_pu if (each := voltage(score)) else None, ".4f"
        )
        yield self._row(
            "  at", lambda score: shortened(each.bus, NAME_LETTERS) if (each := voltage(score)) else "-"
        )

    def costs(self) -> Iterator[Row]:
        # A run of seconds moves watt-hours, and a day moves hundreds of kWh.
        digits = 1 if self._run.frames[-1].plant.t_s * self._run.clock.pace >= LONG_RUN_S else 3
        form = f",.{digits}f"
        if "pv" in self._kinds:
            yield self._flattered("PV curtailed, kWh", lambda score: score.curtailed_kwh, form)
            yield self._flattered("  of what the sun gave", lambda score: score.curtailed_share, ".1%")
        yield self._flattered("Losses, kWh", lambda score: score.losses_kwh, form)
        if "load" in self._kinds:
            yield self._flattered("Load left deferred, kWh", lambda score: score.deferred_kwh, form)
        if "battery" in self._kinds:
            yield self._row("Batteries gained, kWh", lambda score: number(score.stored_kwh, f"+{form}"))
        yield self._row("Messages", lambda score: f"{score.messages:,}")

    def end(self) -> Iterator[Row]:
        yield from steady_rows(self._scores)
        yield self._row("At the end", lambda score: verdict_text(score.final_verdict))
        yield self._row("  highest loading", lambda score: number(score.final_max_loading, ".4f", "DARK"))
        yield from end_rows(self._scores)


def _notes(site: Site, runs: list[Run], scores: Mapping[str, SiteScore]) -> Iterator[str]:
    if any(map(doubt, scores.values())):
        yield DOUBT_NOTE
    yield from spike_notes(list(scores.values()), runs[0].clock)
    yield from pace_note(runs[0].clock)
    yield from merged_remarks(
        {name: _remarks(site, run, score) for (name, score), run in zip(scores.items(), runs, strict=True)}
    )


def _remarks(site: Site, run: Run, score: SiteScore) -> Iterator[str]:
    yield from fault_remarks(run)
    if (score.curtailed_share or 0.0) >= NOTABLE_SHARE:
        yield f"THROWS AWAY {score.curtailed_share:.0%} of the PV's energy"
    yield from curtailment_texts(score.needless_curtailment, run.clock)
    if score.deferred_kwh >= NOTABLE_KWH:
        yield f"leaves {score.deferred_kwh:,.2f} kWh of load unserved at the end"
    if score.worst_uncontrollable_loading > OVERLOAD:
        yield f"{score.worst_uncontrollable_line or 'a line'} was OVERLOADED while no device could relieve it"
    bands_pu = dict(zip((bus.id for bus in site.buses), site.bands_pu, strict=True))
    # With several bands, the bus that left its own need be neither the lowest nor the highest.
    if (out := score.furthest_out) and (band := bands_pu.get(out.bus)):
        yield f"{out.bus} reached {out.voltage_pu:.4f} pu, outside its band of {band.low:g} to {band.high:g}"
    if score.final_violations:
        yield f"at the end, {'; '.join(score.final_violations)}"
    yield from end_remarks(score)
