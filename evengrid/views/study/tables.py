"""A study in words and tables, which the terminal and the page both show."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from evengrid.runs.clock import span_text
from evengrid.studying.account import ControllerResult, DeviceEnergy
from evengrid.studying.hosting import Capacity
from evengrid.studying.study import StudyResult
from evengrid.views.labels import unknown_counts
from evengrid_grid.arrays import Vector
from evengrid_grid.limits import VOLTAGE_ROUNDING_PU
from evengrid_grid.notes import counted
from evengrid_grid.unknowns import unknowns_of

NOTABLE_KWH = 0.05


class Cell(NamedTuple):
    text: str
    is_alarming: bool = False


class ReportRow(NamedTuple):
    label: str
    cells: list[Cell]
    """One for each controller."""


class ReportTable(NamedTuple):
    title: str
    rows: list[ReportRow]


class ReportVerdict(NamedTuple):
    controller: str
    is_sick: bool
    lines: list[str]


def heading(study: StudyResult) -> str:
    clock = study.clock
    zone = clock.zone
    end = clock.moment(study.edges_s.item(-1)).replace("day 2 00:00", "24:00")
    period = f"{clock.moment(study.edges_s.item(0))} to {end}"
    steps = f"{span_text(3600 * study.hours)} in {counted(len(study.edges_s) - 1, 'step')}"
    text = f"{study.site.name}: {period}{f' ({zone})' if zone else ''}, {steps}."
    return text if study.complete else f"{text} INTERRUPTED: this is only what was done."


def verdicts(study: StudyResult) -> list[ReportVerdict]:
    found = []
    for name, account in study.controllers.items():
        lines = account.violations
        if not account.overloaded_h and (worst := account.worst_loading):
            lines.append(
                f"highest loading {worst.value:.4f} on {worst.place} at {study.clock.moment(worst.t_s)}"
            )
        if account.never_made_up_kwh >= NOTABLE_KWH:
            lines.append(f"{_kwh(account.never_made_up_kwh)} kWh of deferred load is never made up")
        found.append(ReportVerdict(controller=name, is_sick=bool(account.violations), lines=lines))
    return found


def standing(verdict: ReportVerdict, study: StudyResult) -> str:
    if verdict.is_sick:
        return "NOT WITHIN LIMITS"
    unknown = unknown_counts(unrated=len(unknowns_of(study.site).unrated), left_out=len(study.site.left_out))
    return f"within limits, but for {' and '.join(unknown)}" if unknown else "within limits"


def limits_table(study: StudyResult) -> ReportTable:
    def row(label: str, cell: Callable[[ControllerResult], Cell]) -> ReportRow:
        return ReportRow(label, [cell(each) for each in study.controllers.values()])

    def hours(label: str, name: str) -> ReportRow:
        return row(f"{label}, h", lambda each: hours_cell(getattr(each, name)))

    def loading(account: ControllerResult) -> Cell:
        worst = account.worst_loading
        return Cell(f"{worst.value:.4f}" if worst else "-", is_alarming=account.overloaded_h > 0)

    low_pu, high_pu = np.array(study.site.bands_pu).T

    def lowest(account: ControllerResult) -> Cell:
        return _voltage(np.fmin.reduce(account.ledger.lowest_pu), excess_pu=low_pu - account.ledger.lowest_pu)

    def highest(account: ControllerResult) -> Cell:
        return _voltage(
            np.fmax.reduce(account.ledger.highest_pu), excess_pu=account.ledger.highest_pu - high_pu
        )

    rare = [
        hours("Dark", "dark_h"),
        hours("Mains beyond its limits", "beyond_limits_h"),
        hours("Frequency far off", "frequency_alarming_h"),
        hours("No steady state", "unsettled_h"),
    ]
    rows = [
        row("Highest loading", loading),
        hours("Overloaded", "overloaded_h"),
        row("Lowest voltage, pu", lowest),
        row("Highest voltage, pu", highest),
        hours("Outside the band", "voltage_violated_h"),
    ]
    return ReportTable(
        "Limits", rows + [each for each in rare if any(cell.is_alarming for cell in each.cells)]
    )


def _voltage(voltage_pu: float, *, excess_pu: Vector) -> Cell:
    text = "-" if np.isnan(voltage_pu) else f"{voltage_pu:.4f}"
    return Cell(text, is_alarming=bool((excess_pu > VOLTAGE_ROUNDING_PU).any()))


def energy_table(study: StudyResult) -> ReportTable:
    accounts = list(study.controllers.values())
    kinds = {part.kind for part in study.site.devices}

    def row(label: str, name: str, *, of: str | None = None, is_alarming: bool = False) -> ReportRow:
        cells = []
        for account in accounts:
            kwh = getattr(account, name)
            share = _share(kwh, getattr(account, of)) if of else ""
            cells.append(Cell(_kwh(kwh) + share, is_alarming=is_alarming and kwh >= NOTABLE_KWH))
        return ReportRow(label, cells)

    rows = []
    if "pv" in kinds:
        rows += [row("PV curtailed", "curtailed_kwh", of="pv_available_kwh"), row("PV delivered", "pv_kwh")]
    if "load" in kinds:
        rows.append(row("Load deferred", "deferred_kwh", of="flexible_demand_kwh"))
        rows.append(row("  and never made up", "never_made_up_kwh", is_alarming=True))
        rows.append(row("Flexible load served", "flexible_kwh"))
    if any(each.unserved_kwh for each in accounts):
        rows.append(row("Load lost, dark or off", "unserved_kwh", is_alarming=True))
    rows.append(row("Fixed load served", "load_kwh"))
    if "battery" in kinds:
        rows.append(row("Battery throughput", "battery_throughput_kwh"))
    if "generator" in kinds:
        rows.append(row("Generated", "generator_kwh"))
    rows.append(row("Losses", "losses_kwh"))
    if "grid" in kinds:
        rows += [row("Import", "import_kwh"), row("Export", "export_kwh")]
    return ReportTable("Energy, kWh", rows)


def device_tables(study: StudyResult) -> Iterator[ReportTable]:
    """Those that bear the most come first."""
    accounts = list(study.controllers.values())
    for kind, title in (
        ("pv", "Curtailed, kWh"),
        ("load", "Deferred, kWh"),
        ("battery", "Throughput, kWh"),
        ("generator", "Generated, kWh"),
    ):
        energies = {
            part.id: [each.devices[part.id] for each in accounts]
            for part in study.site.devices
            if part.kind == kind
        }
        burdens = {
            name: [
                each.withheld_share if kind in ("pv", "load") else each.throughput_kwh for each in own[::-1]
            ]
            for name, own in energies.items()
        }
        names = sorted(energies, key=burdens.__getitem__, reverse=True)
        if any(map(any, burdens.values())):
            yield ReportTable(
                title, [ReportRow(name, [_device_cell(each) for each in energies[name]]) for name in names]
            )


def _device_cell(energy: DeviceEnergy) -> Cell:
    if energy.kind in ("pv", "load"):
        return Cell(_kwh(energy.withheld_kwh) + _share(energy.withheld_kwh, energy.wished_kwh))
    return Cell(_kwh(energy.throughput_kwh))


def hosting_table(study: StudyResult) -> ReportTable | None:
    if not (hosting := study.hosting):
        return None

    def row(label: str, text: Callable[[Capacity], str]) -> ReportRow:
        found = (hosting.controllers.get(name) for name in study.controllers)
        return ReportRow(label, [Cell(text(each) if each else "not done") for each in found])

    def size(capacity: Capacity, size_kw: float | None) -> str:
        return "-" if size_kw is None else f"{'' if capacity.limited_by else '> '}{_rounded_down(size_kw)}"

    rows = [row("Can be added", lambda each: size(each, each.added_kw))]
    if hosting.present_kw:
        rows.append(
            row(f"In all, now {_rounded_down(hosting.present_kw)}", lambda each: size(each, each.total_kw))
        )
    return ReportTable("Hosting PV, kVA" if hosting.kind == "pv" else "Hosting load, kW", rows)


def hosting_remarks(study: StudyResult) -> Iterator[str]:
    if not (hosting := study.hosting):
        return
    yield f"For hosting, {hosting.how}."
    for name, capacity in hosting.controllers.items():
        if capacity.limited_by is None:
            yield f"{name}: no limit was found."
        elif capacity.total_kw is None:
            yield f"{name}: even with next to none, {capacity.limited_by}."
        else:
            already = "there is too much already; " if capacity.total_kw < hosting.present_kw else ""
            yield f"{name}: {already}beyond that size, {capacity.limited_by}."


def _rounded_down(size_kw: float) -> str:
    return f"{int(size_kw + 1e-6):,}" if size_kw >= 1000 else f"{int(10 * size_kw + 1e-6) / 10:.1f}"


def hours_cell(hours: float) -> Cell:
    return Cell("0" if not hours else f"{hours:,.2f}" if hours >= 0.005 else "< 0.01", is_alarming=hours > 0)


def _kwh(kwh: float) -> str:
    return f"{kwh:z,.0f}" if abs(kwh) >= 1000 else f"{kwh:z,.1f}"


def _share(part_kwh: float, whole_kwh: float) -> str:
    return f" ({part_kwh / whole_kwh:.1%})" if whole_kwh and part_kwh >= NOTABLE_KWH else ""
