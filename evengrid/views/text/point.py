"""An operating point in words and tables. A long table stops at the rows that matter most."""

from collections.abc import Iterator

from rich.table import Table

from evengrid.views.labels import phases_text
from evengrid.views.text.tables import MOST_ROWS, kw_cell, number_table, print_table
from evengrid_grid.assess import Assessment
from evengrid_grid.limits import band_margin_pu, is_overloaded
from evengrid_grid.measures import measured
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.notes import counted, listed
from evengrid_grid.phases import PHASES
from evengrid_grid.points import SitePoint
from evengrid_grid.schema.steady_state import LineFlow
from evengrid_grid.state import DeviceReading


def headline(point: Solution | SitePoint) -> Iterator[str]:
    """How the point stands against its limits, and then its frequency and every measure that it has."""
    measures = [
        f"{measure.text(value, point.assessment.network.devices)}."
        for measure, value in measured(point.assessment).items()
    ]
    if isinstance(point, SitePoint):
        yield from _ac_limits(point)
        if point.assessment.is_all_dark:
            return
        figures = f"Frequency: {point.grid.frequency_hz + point.frequency_offset_hz:.3f} Hz."
    else:
        yield from _worst_lines(point)
        figures = f"Frequency offset: {point.frequency_offset_hz:+z.4f} Hz."
        figures += f" Redispatch: {point.redispatch_kw:.3f} kW."
    yield " ".join([figures, *measures])


def loading_text(line: LineFlow, point: Solution | SitePoint | None = None) -> str:
    """A line's loading. Given the point that the line is of, it names the worst conductor too."""
    alarm = " (OVERLOADED)" if is_overloaded(line.loading) else ""
    return f"{line.loading:.6f} on {_line_text(line, point)}{alarm}"


def _line_text(line: LineFlow, point: Solution | SitePoint | None) -> str:
    return point.assessment.line_text(point.lines.index(line)) if isinstance(point, SitePoint) else line.name


def voltage_range_text(found: Assessment) -> str:
    """The lowest and the highest voltage, each with its bus. Some bus must be live."""
    voltages = found.phase_voltages
    ends = (pick(voltages, key=lambda each: each.voltage_pu) for pick in (min, max))
    return " to ".join(f"{each.voltage_pu:.4f} pu at {each.place}" for each in ends)


def device_note(reading: DeviceReading) -> str:
    """The few words that go beside a device's power, such as its charge or that it is curtailed."""
    if not reading.online:
        return "off"
    notes = [f"on {phases}"] if (phases := phases_text(reading)) else []
    if reading.soc is not None:
        notes.append(f"{reading.soc:.0%} charged")
    if reading.forming and reading.role != "grid":
        notes.append("forming")
    if abs(reading.wish_kw - reading.setpoint_kw) >= 0.005 and reading.role in ("pv", "load"):
        notes.append("curtailed" if reading.role == "pv" else "dimmed")
    if (reading.deferred_kwh or 0.0) >= 0.005:
        notes.append(f"{reading.deferred_kwh:.2f} kWh deferred")
    if reading.charging and (session := reading.charging.session):
        when = f" by {session.departure}" if session.departure else ""
        has = f"{session.delivered_kwh:.1f} of {session.wanted_kwh:.1f} kWh"
        notes.append(f"{reading.charging.offered_a:g} A, {has}{when}" if session.plugged else f"left, {has}")
    return listed(notes)


def print_point_tables(point: Solution | SitePoint, *, with_lines: bool = True) -> None:
    """Print the suppliers or devices, the lines and any voltages, each after an empty line."""
    if isinstance(point, SitePoint):
        for table in (_devices(point), _ac_lines(point), _voltages(point.assessment)):
            if table.row_count:
                print()
                print_table(table)
        if max(len(point.devices), len(point.lines), len(point.voltages_pu)) > MOST_ROWS:
            print(f"\nThe tables stop at the {MOST_ROWS} rows that matter most; --json has them all.")
        return
    _print_cut(_suppliers(point), of=len(point.setpoints_kw), kept="largest moves")
    if with_lines:
        _print_cut(_lossless_lines(point), of=len(point.lines), kept="highest loadings")


def _print_cut(table: Table, *, of: int, kept: str) -> None:
    print()
    print_table(table)
    if of > MOST_ROWS:
        print(f"The table stops at the {MOST_ROWS} {kept}; --json has them all.")


def _worst_lines(point: Solution) -> Iterator[str]:
    if worst := point.worst(controllable=True):
        yield f"Worst controllable line: {loading_text(worst)}"
    else:
        yield "No line has a supplier on both sides, so there is nothing to optimise."
    if uncontrollable := point.worst(controllable=False):
        yield f"Worst line that no supplier can influence: {loading_text(uncontrollable)}"


def _ac_limits(point: SitePoint) -> Iterator[str]:
    violations = point.violations
    yield from (f"NOT WITHIN LIMITS: {text}." for text in violations)
    if unrated := point.unrated:
        rest = "" if violations else " All else is within its limits."
        yield f"NOT KNOWN: {counted(len(unrated), 'line')} without a rating may be overloaded.{rest}"
    elif not violations:
        end = ", but for the buses left out." if point.grid.left_out else "."
        yield f"Every line and every voltage is within its limits{end}"
    if not point.assessment.is_all_dark:
        if line := point.highest:
            yield f"Highest loading: {line.loading:.4f} on {_line_text(line, point)}."
        yield f"Voltages: {voltage_range_text(point.assessment)}."
    if taps := [f"{each.position} on {line}" for line, each in point.taps.items()]:
        yield f"Tap positions: {listed(taps, 6)}."


def _most_loaded(point: Solution | SitePoint) -> list[int]:
    return sorted(range(len(point.lines)), key=lambda k: -round(point.lines[k].loading, 9))[:MOST_ROWS]


def _suppliers(solution: Solution) -> Table:
    table = number_table("supplier", "schedule kW", "set-point kW", "output kW", "at limit")
    beyond = {each.bus: each for each in solution.supply.suppliers_beyond_limits}
    limits = solution.at_limits | {
        bus: f"{abs(each.excess_kw):.3f} kW {'OVER' if each.excess_kw > 0 else 'UNDER'}"
        for bus, each in beyond.items()
    }
    suppliers = solution.grid.suppliers
    buses = list(suppliers)
    if len(buses) > MOST_ROWS:
        buses.sort(
            key=lambda bus: (bus not in beyond, -abs(solution.setpoints_kw[bus] - suppliers[bus].p_kw))
        )
    for bus in buses[:MOST_ROWS]:
        powers_kw = (suppliers[bus].p_kw, solution.setpoints_kw[bus], solution.outputs_kw[bus])
        table.add_row(
            bus, *map(kw_cell, powers_kw), limits.get(bus, ""), style="red" if bus in beyond else None
        )
    return table


def _lossless_lines(solution: Solution) -> Table:
    table = number_table("line", "flow kW", "capacity kW", "loading", "controllable")
    for k in _most_loaded(solution):
        line = solution.lines[k]
        unrated_mark = "?" if solution.grid.lines[k].unrated else ""
        numbers = (
            kw_cell(line.flow_kw),
            kw_cell(line.capacity_kw) + unrated_mark,
            f"{line.loading:.4f}{unrated_mark}",
        )
        style = "red" if is_overloaded(line.loading) else None
        table.add_row(line.name, *numbers, "yes" if line.controllable else "no", style=style)
    return table


def _devices(point: SitePoint) -> Table:
    table = number_table(
        "device", "wish kW", "set-point kW", "output kW", "kvar", second="kind", has_notes=True
    )
    devices = list(point.devices.items())
    if len(devices) > MOST_ROWS:
        devices.sort(key=lambda item: (item[1].role != "grid", -abs(item[1].setpoint_kw - item[1].wish_kw)))
    beyond = point.beyond_limits
    for name, each in devices[:MOST_ROWS]:
        plan = ("", "") if each.role == "grid" else (f"{each.wish_kw:z.2f}", f"{each.setpoint_kw:z.2f}")
        row = (name, each.kind, *plan, f"{each.p_kw:z.2f}", f"{each.q_kvar:z.2f}", device_note(each))
        table.add_row(*row, style="red" if name in beyond else None)
    return table


def _ac_lines(point: SitePoint) -> Table:
    phases = point.phases
    amperes = [f"{each} A" for each in (*PHASES, "N")] if phases else ["A"]
    table = number_table("line", "kW", "kvar", *amperes, "loading", has_notes=True)
    for k in _most_loaded(point):
        line = point.lines[k]
        is_over = is_overloaded(line.loading)
        currents_a = (*phases.currents_a[k], phases.neutral_a[k]) if phases else (point.currents_a[k],)
        numbers = (
            f"{line.flow_kw:z.2f}",
            f"{point.flows_kvar[k]:z.2f}",
            *(f"{each:.1f}" for each in currents_a),
        )
        note = "OVERLOADED" if is_over else "" if line.closed else "open"
        note = " ".join(filter(None, [point.assessment.conductor_of(k), note]))
        table.add_row(line.name, *numbers, f"{line.loading:.4f}", note, style="red" if is_over else None)
    return table


def _voltages(found: Assessment) -> Table:
    phases = found.state.phases
    table = number_table(
        "bus", *([f"{each} pu" for each in PHASES] if phases else ["pu"]), "band", has_notes=True
    )
    voltages_pu = found.state.voltages_pu
    bands_pu = found.network.bands_pu
    margins_pu = list(map(band_margin_pu, voltages_pu, bands_pu))
    for bus in sorted(range(len(margins_pu)), key=margins_pu.__getitem__)[:MOST_ROWS]:
        note = "OUTSIDE" if bus in found.out_of_band else "" if voltages_pu[bus] else "DARK"
        band = f"{bands_pu[bus].low:g} to {bands_pu[bus].high:g}"
        numbers = [f"{each:.4f}" for each in (phases.voltages_pu[bus] if phases else [voltages_pu[bus]])]
        words = " ".join(filter(None, [found.phase_of(bus), note]))
        table.add_row(found.network.bus_ids[bus], *numbers, band, words, style="red" if note else None)
    return table
