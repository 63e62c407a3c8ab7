"""A running grid in the terminal, from the plant's summary alone: `watch` has no file of the grid."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

from rich.table import Table

from evengrid.runs.clock import Clock
from evengrid.views.labels import NOTABLE_KW, unknown_counts
from evengrid.views.text.cautions import MOST_NAMES
from evengrid.views.text.point import device_note
from evengrid.views.text.tables import number, number_table
from evengrid_broker.protocol.telemetry import AcSummary, Status, Summary
from evengrid_grid.errors import printable
from evengrid_grid.limits import is_alarming, is_overloaded
from evengrid_grid.measures import MEASURES
from evengrid_grid.notes import listed
from evengrid_grid.phases import on_conductor
from evengrid_grid.schema.clock_time import checked_clock_time
from evengrid_grid.state import DeviceReading

MOST_ROWS = 8
NOTICEABLE_LOADING = 0.0005
"""A smaller difference in loading does not show in three decimals."""


def clock_of(summary: Summary) -> Clock:
    """The scenario's clock since it last began. A clock that cannot be read is not shown."""
    if (heard := summary.clock) and heard.speed_up > 0:
        with suppress(ValueError):
            start = checked_clock_time(heard.start) if heard.start else None
            return Clock(start=start, speed_up=heard.speed_up, starts_s=(heard.since_s,))
    return Clock(starts_s=())


def now_text(summary: Summary) -> str:
    clock = clock_of(summary)
    seconds = f"t = {summary.t_s:.1f} s"
    return f"{clock.moment(summary.t_s)} ({seconds})" if clock.is_shown else seconds


def summary_text(summary: Summary) -> str:
    """One line: the highest loading, all that is wrong, and then the other figures."""
    faults = faults_of(summary)
    has_lead = summary.max_line and not is_overloaded(summary.max_loading or 0.0)
    lead = [f"highest loading {summary.max_loading:.3f} on {_max_place(summary)}"] if has_lead else []
    unknowns = unknown_counts(unrated=summary.unrated_lines, left_out=summary.buses_left_out)
    healthy = ["within limits"] if summary.ac and not (faults or unknowns) else []
    return "; ".join([*lead, *faults, *unknowns, *healthy, ", ".join(_figures(summary))])


def _max_place(summary: Summary) -> str:
    return on_conductor(summary.max_line or "", summary.max_conductor or None)


def _voltage_text(ac: AcSummary, bus: str) -> str:
    place = on_conductor(bus, (ac.worst_phases or {}).get(bus))
    return f"{place} at {ac.voltages_pu.get(bus, 0.0):.3f} pu"


def faults_of(summary: Summary) -> list[str]:
    """All that is wrong with the grid or its control. Empty only for a healthy grid."""
    return [*_grid_faults(summary), *_control_faults(summary)]


def _grid_faults(summary: Summary) -> Iterator[str]:
    ac = summary.ac
    if is_overloaded(loading := summary.max_loading or 0.0):
        digits = 3 if loading >= 1 + NOTICEABLE_LOADING else 6
        yield f"OVERLOAD {loading:.{digits}f} on {_max_place(summary)}"
    if summary.lost_synchronism:
        yield f"LOST SYNCHRONISM across {listed(summary.lost_synchronism)}"
    if summary.dark:
        reasons = f" ({listed(ac.dark_reasons, MOST_NAMES)})" if ac and ac.dark_reasons else ""
        where = "every bus" if len(summary.dark) == summary.agents else listed(summary.dark, MOST_NAMES)
        yield f"DARK: {where}{reasons}"
    if ac and (voltages := [_voltage_text(ac, bus) for bus in ac.out_of_band]):
        yield f"VOLTAGE OUTSIDE its band: {listed(voltages, MOST_NAMES)}"
    if ac:
        yield from (
            _beyond_limit(name, each) for name, each in ac.devices.items() if name in ac.beyond_limits
        )
    if summary.lacking_kw:
        yield f"SUPPLY SHORT by {summary.lacking_kw:.1f} kW"
    if summary.surplus_kw:
        yield f"SUPPLY TOO HIGH by {summary.surplus_kw:.1f} kW"
    if beyond := [f"{bus} by {excess_kw:+.2f} kW" for bus, excess_kw in summary.beyond_limits_kw.items()]:
        yield f"suppliers BEYOND LIMITS: {listed(beyond, MOST_NAMES)}"
    if _is_frequency_alarming(summary):
        yield f"FREQUENCY {summary.frequency_hz:.2f} Hz"


def _control_faults(summary: Summary) -> Iterator[str]:
    gateways = summary.ac.gateways if summary.ac else None
    if gateways and (unread := [gap.title for gap in gateways.missing if gap.is_fault]):
        yield f"NO READING of {listed(unread, MOST_NAMES)}"
    if gateways and gateways.troubles:
        yield f"TROUBLE at {listed(gateways.troubles, 1)}"
    if summary.loops:
        yield f"NO CONTROL: a loop through {listed(summary.loops, MOST_NAMES)}"
    if summary.ac and summary.ac.agents_alone:
        yield f"agents CUT OFF: {listed(summary.ac.agents_alone, MOST_NAMES)}"
    if summary.devices_stuck:
        yield f"set-points NOT TAKEN at {listed(summary.devices_stuck, MOST_NAMES)}"
    if summary.agents_offline and summary.phase != "waiting":
        yield f"agent OFFLINE at {listed(summary.agents_offline, MOST_NAMES)}"


def _figures(summary: Summary) -> Iterator[str]:
    ac = summary.ac
    if (peak := summary.peak) and peak.loading > (summary.max_loading or 0.0) + NOTICEABLE_LOADING:
        yield f"peak {peak.loading:.3f} on {peak.place} at {clock_of(summary).moment(peak.t_s, '.1f')}"
    if ac:
        by_phase = [each for row in (ac.phase_voltages_pu or {}).values() for each in row if each]
        if voltages_pu := by_phase or list(ac.voltages_pu.values()):
            yield f"{min(voltages_pu):.3f} to {max(voltages_pu):.3f} pu"
    elif summary.worst_line and summary.worst_line != summary.max_line:
        yield f"worst controllable {summary.worst_loading:.3f} on {summary.worst_line}"
    elif not summary.worst_line and summary.worst_loading is not None:
        yield "no controllable line"
    is_islanded = not ac or any(each.forming and each.role != "grid" for each in ac.devices.values())
    if is_islanded and summary.frequency_hz is not None and not _is_frequency_alarming(summary):
        yield f"{summary.frequency_hz:.3f} Hz"
    if ac and ac.gateways and ac.gateways.read_only:
        yield "READ-ONLY"
    if ac and ac.gateways and ac.gateways.overrides:
        titles = [printable(each.title) for each in ac.gateways.overrides]
        yield f"set from outside: {listed(titles, MOST_NAMES)}"
    if ac and ac.curtailed_kw >= NOTABLE_KW:
        yield f"{ac.curtailed_kw:.1f} kW curtailed"
    if ac and ac.dimmed_kw >= NOTABLE_KW:
        yield f"{ac.dimmed_kw:.1f} kW dimmed"
    values = summary.measures or {}
    yield from (each.text(values[each.key]) for each in MEASURES if each.key in values)
    yield f"{summary.agents - len(summary.agents_offline)}/{summary.agents} agents"
    if summary.lag_s > 0.5:
        yield f"plant {summary.lag_s:.0f} s behind"


def _beyond_limit(name: str, mains: DeviceReading) -> str:
    if mains.p_kw > 0:
        return f"{name} imports {mains.p_kw:.1f} kW, BEYOND its limit of {mains.max_kw:g}"
    return f"{name} exports {-mains.p_kw:.1f} kW, BEYOND its limit of {abs(mains.min_kw):g}"


def _is_frequency_alarming(summary: Summary) -> bool:
    nominal_hz = summary.ac.nominal_frequency_hz if summary.ac else summary.nominal_frequency_hz
    if not nominal_hz or summary.frequency_hz is None:
        return False
    return bool(is_alarming(summary.frequency_hz - nominal_hz, nominal_hz=nominal_hz))


def dispatch_table(summary: Summary, statuses: Mapping[str, Status]) -> Table:
    """A row for each device or supplier; of many, for those that matter most."""
    return _device_table(summary, summary.ac, statuses) if summary.ac else _supplier_table(summary, statuses)


def _device_table(summary: Summary, ac: AcSummary, statuses: Mapping[str, Status]) -> Table:
    table = number_table(
        "device", "wish kW", "set-point kW", "output kW", "kvar", second="kind", has_notes=True
    )
    buses = {name: bus for bus, status in statuses.items() if status.ac for name in status.ac.devices}
    devices = list(ac.devices.items())
    if len(devices) > MOST_ROWS:  # rounded, so that the rows keep still
        devices.sort(
            key=lambda item: (item[1].role != "grid", -round(abs(item[1].setpoint_kw - item[1].wish_kw), 1))
        )
    for name, each in devices[:MOST_ROWS]:
        is_dark = buses.get(name) in summary.dark or not ac.voltages_pu
        has_plan = each.online and each.role != "grid" and not is_dark
        plan_kw = [each.wish_kw, each.setpoint_kw] if has_plan else [None, None]
        fault = "dark" if is_dark else "stuck" if buses.get(name) in summary.devices_stuck else ""
        fault = "beyond its limit" if name in ac.beyond_limits else fault
        table.add_row(
            printable(name),
            each.kind,
            *(number(power, "z.1f", "") for power in (*plan_kw, each.p_kw, each.q_kvar)),
            ", ".join(filter(None, [fault, device_note(each)])),
            style="red" if fault else None,
        )
    unread = [gap for gap in ac.gateways.missing if gap.kind == "device"] if ac.gateways else []
    for gap in unread[:MOST_ROWS]:
        note = printable(f"no reading: {gap.reason}")
        table.add_row(printable(gap.name), *[""] * 5, note, style="red" if gap.is_fault else None)
    if len(devices) > MOST_ROWS:
        table.add_row(f"{len(devices) - MOST_ROWS} more")
    return table


def _supplier_table(summary: Summary, statuses: Mapping[str, Status]) -> Table:
    """The suppliers, with the values that drive the paper's law 6.5 while the agents run it."""
    has_terms = any(status.consensus for status in statuses.values())
    terms = ["unsat. mean", "sat. max"] if has_terms else []
    table = number_table("supplier", "set-point kW", "output kW", "estimate", *terms, has_notes=True)
    buses = list(summary.setpoints_kw)
    if len(buses) > MOST_ROWS:
        buses.sort(key=lambda bus: bus not in summary.beyond_limits_kw)
    for bus in buses[:MOST_ROWS]:
        status = None if bus in summary.agents_offline else statuses.get(bus)
        law = status.consensus if status else None
        estimates = [status.estimate if status else None]
        if has_terms:
            estimates += [law.mean, law.saturated_max] if law else [None, None]
        excess_kw = summary.beyond_limits_kw.get(bus, 0.0)
        table.add_row(
            printable(bus),
            f"{summary.setpoints_kw[bus]:.2f}",
            number(summary.outputs_kw.get(bus), "z.2f", ""),
            *(number(each, ".3f", "") for each in estimates),
            _supplier_note(status, excess_kw),
            style="red" if excess_kw else None,
        )
    if len(buses) > MOST_ROWS:
        table.add_row(f"{len(buses) - MOST_ROWS} more")
    return table


def _supplier_note(status: Status | None, excess_kw: float) -> str:
    if not status:
        return "agent offline"
    if status.device_stuck:
        return "stuck"
    if excess_kw:
        return "ABOVE max" if excess_kw > 0 else "BELOW min"
    return f"at {status.saturation}" if status.saturation else ""
