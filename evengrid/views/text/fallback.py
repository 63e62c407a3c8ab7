"""A site's fallback limits beside those that its file states, in words and as JSON."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rich.table import Table

from evengrid.solving.fallback import Fallback, work_out_fallback
from evengrid.solving.worst_cases import ValueRanges, case_words
from evengrid.views.text.point import voltage_range_text
from evengrid.views.text.tables import MOST_ROWS, number_table, print_table
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.flexible_load import FlexibleLoad
from evengrid_grid.devices.registry import SiteDevice
from evengrid_grid.notes import counted, listed
from evengrid_grid.points import SitePoint
from evengrid_grid.schema.scenario import Target
from evengrid_grid.schema.site import Site
from evengrid_grid.tuning import fallback_after_s

_CASE_WORDS: dict[str, str] = {
    "supply": "With the most supply and the least load",
    "demand": "With the most load and the least supply",
}


def stated_limits_kw(site: Site) -> dict[str, float]:
    return {part.id: abs(part.fallback_kw) for part in site.devices if part.fallback_kw is not None}


@dataclass(frozen=True)
class FallbackReport:
    """What `solve --fallback` prints: the limits worked out, and whether the file's own are safe."""

    site: Site
    found: Fallback
    as_stated: Fallback | None
    """The fallback with the file's limits kept and the others worked out. None if it states none."""

    @classmethod
    def of(cls, site: Site) -> "FallbackReport":
        stated_kw = stated_limits_kw(site)
        return cls(site, work_out_fallback(site), work_out_fallback(site, stated_kw) if stated_kw else None)

    @property
    def unrated(self) -> list[str]:
        return self.found.cases["demand"].unrated

    def warnings(self) -> Iterator[str]:
        violations = self.found.violations
        yield from (f"NOT SAFE, AND NO FIXED LIMIT CAN PREVENT IT: {text}" for text in violations)
        stated = self.as_stated.violations if self.as_stated else []
        if stated and stated == violations:
            yield "THE LIMITS THAT THE FILE STATES NOW ARE NOT SAFE either, in the same way"
        else:
            yield from (f"THE LIMITS THAT THE FILE STATES NOW ARE NOT SAFE: {text}" for text in stated)
        if unrated := self.unrated:
            yield f"NOT KNOWN: lines without a rating may be overloaded at any limit: {listed(unrated, 5)}"

    def as_json(self) -> dict[str, Any]:
        return {
            "limits_kw": self.found.limits_kw,
            "violations": self.found.violations,
            "unrated": self.unrated,
            "after_s": fallback_after_s(self.site),
            "cases": {case: _case_json(point) for case, point in self.found.cases.items()},
            "stated_kw": stated_limits_kw(self.site),
            "stated_violations": self.as_stated.violations if self.as_stated else None,
        }

    def show(self) -> None:
        site = self.site
        after_s = fallback_after_s(site)
        count = counted(len(self.found.limits_kw), "device")
        print(f"{site.name}: fallback limits for {count}, after {after_s:g} s without communication.")
        warnings = [f"{text}." for text in self.warnings()]
        print(*warnings, *self._assurances(), "", sep="\n")
        for case, point in self.found.cases.items():
            words = _CASE_WORDS.get(case, f"With {case_words(case)}")
            print(f"{words}, at the limits below:", f"  {_case_text(point)}", sep="\n")
        print()
        print_table(self._table())
        if warnings and len(site.devices) > MOST_ROWS:  # the table has pushed them off the screen
            print("", *warnings, sep="\n")

    def _assurances(self) -> Iterator[str]:
        lines = "every rated line" if self.unrated else "every line"
        if not self.found.violations:
            cases = "all worst cases, on every phase" if self.site.is_unbalanced else "both worst cases"
            yield f"The limits below keep {lines} and every voltage within its limits in {cases}."
        if self.as_stated and not self.as_stated.violations:
            is_partial = self.found.limits_kw.keys() - stated_limits_kw(self.site).keys()
            others = ", with the others worked out beside them" if is_partial else ""
            yield f"The limits that the file states now hold for {lines} and every voltage{others}."

    def _table(self) -> Table:
        table = number_table("device", "size kVA", "limit kW", "in the file", second="kind", has_notes=True)
        ranges = ValueRanges(self.site)
        for part in self.site.devices:
            if part.role == "grid":
                continue
            limit_kw = self.found.limits_kw.get(part.id)
            stated = "-" if part.fallback_kw is None else f"{part.fallback_kw:g}"
            limit = "none" if limit_kw is None else f"{limit_kw:g}"
            note = "holds its island" if limit_kw is None else ""
            if isinstance(part, Charger) and limit_kw is not None:
                offered_a = part.rating.fixed_limit_a(limit_kw)
                note = f"{offered_a:g} A" if offered_a else "off"
            table.add_row(part.id, part.kind, f"{round(_size_kva(part, ranges), 2):g}", limit, stated, note)
        return table


def _size_kva(part: SiteDevice, ranges: ValueRanges) -> float:
    """A device's size. A load without a rating is as large as its highest demand."""
    if isinstance(part, FlexibleLoad):
        span = ranges.of(Target(device=part.id), "demand_kw", part.size_kva)
        return (span.high if span else 0.0) / abs(part.power_factor)
    return part.size_kva


def _case_text(point: SitePoint) -> str:
    if point.assessment.is_all_dark:
        return "ALL IS DARK."
    text = f"voltages {voltage_range_text(point.assessment)}"
    if line := point.highest:
        place = point.assessment.line_text(point.lines.index(line))
        text = f"highest loading {line.loading:.4f} on {place}; {text}"
    return f"{'NOT WITHIN LIMITS: ' if point.violations else ''}{text}."


def _case_json(point: SitePoint) -> dict[str, Any]:
    live = [each.voltage_pu for each in point.assessment.phase_voltages]
    return {
        "max_loading": point.max_loading if live else None,
        "max_line": point.max_line if live else None,
        "min_voltage_pu": min(live, default=None),
        "max_voltage_pu": max(live, default=None),
        "violations": point.violations,
    }
