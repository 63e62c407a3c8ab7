"""A study in tables, which the terminal and the page both show."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from evengrid.studying.hosting import Capacity
from evengrid.studying.result import ControllerResult, DeviceEnergy, TapRecord
from evengrid.studying.study import StudyResult
from evengrid.views.labels import NOTABLE_KWH
from evengrid.views.study.columns_read import HEADINGS, rows_read
from evengrid.views.study.summary import kwh_text, outside_h, source_name
from evengrid_grid.arrays import Vector
from evengrid_grid.limits import MOST_UNBALANCE_PERCENT, excess_pu
from evengrid_grid.notes import counted
from evengrid_grid.numeric import Span
from evengrid_grid.state import Role

MOST_SESSIONS = 500
"""A table lists at most this many sessions. The JSON has all."""
OUTSIDE_ANY_LIMIT = "Outside any limit, h"
_DEVICE_TITLES: dict[Role, str] = {
    "pv": "Curtailed, kWh",
    "load": "Deferred, kWh",
    "battery": "Throughput, kWh",
    "generator": "Generated, kWh",
}


class Cell(NamedTuple):
    text: str
    is_alarming: bool = False
    remark: str = ""
    """A second, smaller line."""


class ReportRow(NamedTuple):
    label: str
    cells: list[Cell]
    """The row has a cell for each column."""
    note: str = ""
    """What the label does not tell, such as the free text of the part that it names."""
    day: int | None = None
    """The day of the study that the row is about, counted from 0."""


class ReportTable(NamedTuple):
    title: str
    rows: list[ReportRow]
    columns: tuple[str, ...] = ()
    """The heads of its columns, unless those are the controllers."""


def limits_table(study: StudyResult) -> ReportTable:
    def row(label: str, cell: Callable[[ControllerResult], Cell]) -> ReportRow:
        return ReportRow(label, [cell(each) for each in study.controllers.values()])

    def hours(label: str, name: str) -> ReportRow:
        return row(f"{label}, h", lambda each: hours_cell(getattr(each, name)))

    def loading(result: ControllerResult) -> Cell:
        worst = result.worst_loading
        return Cell(f"{worst.value:.4f}" if worst else "-", is_alarming=result.overloaded_h > 0)

    low_pu, high_pu = np.array(study.site.bands_pu).T

    def voltage(by_bus_pu: Vector, extreme: np.ufunc, limits_pu: Span) -> Cell:
        voltage_pu = extreme.reduce(by_bus_pu)
        text = "-" if np.isnan(voltage_pu) else f"{voltage_pu:.4f}"
        return Cell(text, is_alarming=bool((excess_pu(by_bus_pu, limits_pu) > 0).any()))

    def unbalance(result: ControllerResult) -> Cell:
        percent = result.peak_voltage_unbalance_percent
        return Cell(f"{percent:.2f}", is_alarming=percent > MOST_UNBALANCE_PERCENT)

    rare = [
        hours("Dark", "dark_h"),
        hours("Mains beyond its limits", "beyond_limits_h"),
        hours("Frequency far off", "frequency_alarming_h"),
        hours("No steady state", "unsettled_h"),
    ]
    rows = [
        row("Highest loading", loading),
        hours("Overloaded", "overloaded_h"),
        row("Lowest voltage, pu", lambda each: voltage(each.totals.lowest_pu, np.fmin, Span(low_pu, np.inf))),
        row("Highest voltage, pu", lambda each: voltage(each.totals.highest_pu, np.fmax, Span(0, high_pu))),
        hours("Outside the band", "voltage_violated_h"),
    ]
    rows += [each for each in rare if any(cell.is_alarming for cell in each.cells)]
    rows.append(row(OUTSIDE_ANY_LIMIT, lambda each: hours_cell(outside_h(study, each))))
    if study.site.is_unbalanced:
        rows.append(row("Highest voltage unbalance, %", unbalance))
        rows.append(hours(f"Unbalance above {MOST_UNBALANCE_PERCENT:g}%", "voltage_unbalanced_h"))
    if any(part.role == "grid" for part in study.site.devices):
        rows.append(
            row("Highest quarter hour of import, kW", lambda each: Cell(kwh_text(each.peak_import_kw)))
        )
    if any(each.taps for each in study.controllers.values()):
        rows.append(row("Tap operations", lambda each: Cell(f"{each.tap_operations:,}")))
    return ReportTable("Limits", rows)


def energy_table(study: StudyResult) -> ReportTable:
    results = list(study.controllers.values())
    roles = {part.role for part in study.site.devices}

    def row(label: str, name: str, *, of: str | None = None, is_alarming: bool = False) -> ReportRow:
        cells = []
        for result in results:
            kwh = getattr(result, name)
            share = _share(kwh, getattr(result, of)) if of else ""
            cells.append(Cell(kwh_text(kwh) + share, is_alarming=is_alarming and kwh >= NOTABLE_KWH))
        return ReportRow(label, cells)

    rows = []
    if "pv" in roles:
        source = source_name(study.site)
        source = source[0].upper() + source[1:]
        rows.append(row(f"{source} curtailed", "curtailed_kwh", of="pv_available_kwh"))
        rows.append(row(f"{source} delivered", "pv_kwh"))
    if "load" in roles:
        rows.append(row("Load deferred", "deferred_kwh", of="flexible_demand_kwh"))
        rows.append(row("Load never made up", "never_made_up_kwh", is_alarming=True))
        rows.append(row("Flexible load served", "flexible_kwh"))
    if any(each.unserved_kwh for each in results):
        rows.append(row("Load lost, dark or off", "unserved_kwh", is_alarming=True))
    rows.append(row("Fixed load served", "load_kwh"))
    if "battery" in roles:
        rows.append(row("Battery throughput", "battery_throughput_kwh"))
    if "generator" in roles:
        rows.append(row("Generated", "generator_kwh"))
    rows.append(row("Losses", "losses_kwh"))
    if "grid" in roles:
        rows += [row("Import", "import_kwh"), row("Export", "export_kwh")]
    return ReportTable("Energy, kWh", rows)


def charging_table(study: StudyResult) -> ReportTable | None:
    results = list(study.controllers.values())
    if not results[0].sessions:
        return None
    rows = {
        "Sessions short": [Cell(f"{each.sessions_short:,}", each.sessions_short > 0) for each in results],
        "Short, kWh": [Cell(kwh_text(each.short_kwh), each.sessions_short > 0) for each in results],
        "Most pauses of one": [Cell(str(max(one.pauses for one in each.sessions))) for each in results],
    }
    title = f"Charging, {counted(len(results[0].sessions), 'session')}"
    return ReportTable(title, [ReportRow(label, cells) for label, cells in rows.items()])


def sessions_table(study: StudyResult) -> ReportTable | None:
    """What each car got, with those that lack most under the last controller first."""
    by_session = list(zip(*(each.sessions for each in study.controllers.values()), strict=True))
    by_session.sort(key=lambda own: [each.short_kwh for each in reversed(own)], reverse=True)
    rows = []
    for own in by_session[:MOST_SESSIONS]:
        first = own[0]
        stay = f"{study.clock.moment(first.arrives_s)} to {study.clock.moment(first.leaves_s)}"
        cells = [
            Cell(
                kwh_text(each.delivered_kwh) + f" (-{kwh_text(each.short_kwh)})" * (each.short_kwh > 0),
                is_alarming=each.short_kwh > 0,
                remark=counted(each.pauses, "pause") if each.pauses else "",
            )
            for each in own
        ]
        rows.append(ReportRow(f"{first.charger} wants {kwh_text(first.wanted_kwh)}", cells, note=stay))
    return ReportTable("Sessions, kWh delivered", rows) if rows else None


def tap_table(study: StudyResult) -> ReportTable | None:
    def cell(record: TapRecord) -> Cell:
        positions = dict.fromkeys([record.lowest, record.highest])
        return Cell(" to ".join(map(str, positions)), remark=counted(record.operations, "operation"))

    rows = [
        ReportRow(
            line.name, [cell(each.taps[line.name]) for each in study.controllers.values()], note=line.label
        )
        for line in study.site.lines
        if line.tap_changer
    ]
    return ReportTable("Tap positions", rows) if rows else None


def device_tables(study: StudyResult) -> Iterator[ReportTable]:
    """A table for each role whose devices bore any burden, with those that bore the most first."""
    for role, title in _DEVICE_TITLES.items():
        can_be_withheld = role in ("pv", "load")
        rows = []
        burdens = {}
        for part in [part for part in study.site.devices if part.role == role and part.kind != "charger"]:
            label = part.id if part.kind == role else f"{part.id} ({part.kind})"
            energies = [result.devices[part.id] for result in study.controllers.values()]
            rows.append(
                ReportRow(label, [_device_cell(each, can_be_withheld) for each in energies], note=part.label)
            )
            # The last controller, which is usually the best, decides the order.
            burdens[label] = [
                each.withheld_share if can_be_withheld else each.throughput_kwh for each in reversed(energies)
            ]
        if any(map(any, burdens.values())):
            yield ReportTable(title, sorted(rows, key=lambda row: burdens[row.label], reverse=True))


def _device_cell(energy: DeviceEnergy, can_be_withheld: bool) -> Cell:
    if can_be_withheld:
        return Cell(kwh_text(energy.withheld_kwh) + _share(energy.withheld_kwh, energy.wished_kwh))
    return Cell(kwh_text(energy.throughput_kwh))


def read_table(study: StudyResult) -> ReportTable | None:
    """What was read from each column of the profiles' files."""
    rows = []
    for texts in rows_read(study.site):
        read = dict(zip(HEADINGS, texts, strict=True))
        cells = [read["Read as"], f"{read['From']} to {read['To']}", read["Energy"], read["Peak"]]
        rows.append(
            ReportRow(read["Drives"], list(map(Cell, cells)), note=f"{read['File']}, column {read['Column']}")
        )
    return (
        ReportTable("What was read", rows, columns=("Read as", "Period", "Energy", "Peak")) if rows else None
    )


def hosting_table(study: StudyResult) -> ReportTable | None:
    if not (hosting := study.hosting):
        return None

    def row(label: str, text: Callable[[Capacity], str]) -> ReportRow:
        found = (hosting.controllers.get(name) for name in study.controllers)
        return ReportRow(label, [Cell(text(each) if each else "not done") for each in found])

    def size(capacity: Capacity, size_kw: float | None) -> str:
        return "-" if size_kw is None else f"{'' if capacity.limited_by else '> '}{_rounded_down(size_kw)}"

    def vehicles(capacity: Capacity, key: str) -> str:
        count = getattr(capacity, key)
        return "-" if count is None else f"{'' if capacity.limited_by else '> '}{count:,}"

    if hosting.present_vehicles:
        added = row("Can be added", lambda each: vehicles(each, "added_vehicles"))
        in_all = row(f"In all, now {hosting.present_vehicles:,}", lambda each: vehicles(each, "vehicles"))
        return ReportTable("Hosting vehicles", [added, in_all])
    rows = [row("Can be added", lambda each: size(each, each.added_kw))]
    if hosting.present_kw:
        rows.append(
            row(f"In all, now {_rounded_down(hosting.present_kw)}", lambda each: size(each, each.total_kw))
        )
    source = source_name(study.site) if hosting.present_kw else "PV"
    hosted = f"{source}, kVA" if hosting.kind == "pv" else "load, kW"
    return ReportTable(f"Hosting {hosted}", rows)


def hosting_remarks(study: StudyResult) -> Iterator[str]:
    if not (hosting := study.hosting):
        return
    yield f"For hosting, {hosting.how}."
    for name, capacity in hosting.controllers.items():
        if capacity.limited_by is None:
            yield f"{name}: no limit was found."
        elif capacity.total_kw is None:
            least = "one vehicle" if hosting.present_vehicles else "next to none"
            yield f"{name}: even with {least}, {capacity.limited_by}."
        else:
            already = "there is too much already; " if capacity.total_kw < hosting.present_kw else ""
            yield f"{name}: {already}beyond that size, {capacity.limited_by}."


def _rounded_down(size_kw: float) -> str:
    return f"{int(size_kw + 1e-6):,}" if size_kw >= 1000 else f"{int(10 * size_kw + 1e-6) / 10:.1f}"


def hours_cell(hours: float) -> Cell:
    return Cell("0" if not hours else f"{hours:,.2f}" if hours >= 0.005 else "< 0.01", is_alarming=hours > 0)


def _share(part_kwh: float, whole_kwh: float) -> str:
    return f" ({part_kwh / whole_kwh:.1%})" if whole_kwh and part_kwh >= NOTABLE_KWH else ""
