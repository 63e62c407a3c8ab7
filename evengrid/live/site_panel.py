"""A running site in the terminal, from the plant's state alone: `watch` has no file of the site."""

from collections.abc import Mapping

from rich.table import Column, Table

from evengrid.live.state_text import overload_fault, summary_line
from evengrid.views.site_text import device_note
from evengrid_broker.protocol.telemetry import AcSummary, Status, Summary
from evengrid_grid.errors import printable
from evengrid_grid.limits import OVERLOAD, is_alarming
from evengrid_grid.notes import listed
from evengrid_grid.state import DeviceReading

MOST_DEVICES = 8
MOST_NAMES = 3
NOTICEABLE_KW = 0.05


def site_faults(state: Summary) -> list[str]:
    """All that is wrong. Empty only for a healthy site."""
    ac = _ac(state)
    faults = [overload_fault(state)] if _is_overloaded(state) else []
    if state.dark:
        reasons = f" ({listed(ac.dark_reasons, MOST_NAMES)})" if ac.dark_reasons else ""
        where = listed(state.dark, MOST_NAMES) if ac.voltages_pu else "every bus"
        faults.append(f"DARK: {where}{reasons}")
    if ac.out_of_band:
        voltages = [f"{bus} at {ac.voltages_pu.get(bus, 0.0):.3f} pu" for bus in ac.out_of_band]
        faults.append(f"VOLTAGE OUTSIDE its band: {listed(voltages, MOST_NAMES)}")
    faults += [_beyond_limit(name, each) for name, each in ac.devices.items() if name in ac.beyond_limits]
    if _is_frequency_alarming(state):
        faults.append(f"FREQUENCY {state.frequency_hz:.2f} Hz")
    if ac.gateways and (unread := [gap.title for gap in ac.gateways.missing if gap.is_fault]):
        faults.append(f"NO READING of {listed(unread, MOST_NAMES)}")
    if ac.gateways and ac.gateways.troubles:
        faults.append(f"TROUBLE at {listed(ac.gateways.troubles, 1)}")
    if state.loops:
        faults.append(f"NO CONTROL: a loop through {listed(state.loops, MOST_NAMES)}")
    if state.ac and state.ac.agents_alone:
        faults.append(f"agents CUT OFF: {listed(state.ac.agents_alone, MOST_NAMES)}")
    if state.devices_stuck:
        faults.append(f"set-points NOT TAKEN at {listed(state.devices_stuck, MOST_NAMES)}")
    if state.agents_offline and state.phase != "waiting":
        faults.append(f"agent OFFLINE at {listed(state.agents_offline, MOST_NAMES)}")
    return faults


def site_summary(state: Summary) -> str:
    ac = _ac(state)
    figures = []
    if voltages_pu := ac.voltages_pu.values():
        figures.append(f"{min(voltages_pu):.3f} to {max(voltages_pu):.3f} pu")
    is_islanded = any(each.forming and each.kind != "grid" for each in ac.devices.values())
    if is_islanded and state.frequency_hz is not None and not _is_frequency_alarming(state):
        figures.append(f"{state.frequency_hz:.3f} Hz")
    if ac.gateways and ac.gateways.read_only:
        figures.append("READ-ONLY")
    if ac.curtailed_kw >= NOTICEABLE_KW:
        figures.append(f"{ac.curtailed_kw:.1f} kW curtailed")
    if ac.dimmed_kw >= NOTICEABLE_KW:
        figures.append(f"{ac.dimmed_kw:.1f} kW dimmed")
    return summary_line(state, overloaded=_is_overloaded(state), faults=site_faults(state), figures=figures)


def device_table(state: Summary, statuses: Mapping[str, Status]) -> Table:
    """Of many devices, the mains and those that are moved furthest from their wishes."""
    ac = _ac(state)
    numbers = [Column(name, justify="right") for name in ("wish kW", "set-point kW", "output kW", "kvar")]
    table = Table("device", "kind", *numbers, "", box=None, pad_edge=False)
    buses = {name: bus for bus, status in statuses.items() if status.ac for name in status.ac.devices}
    devices = list(ac.devices.items())
    if len(devices) > MOST_DEVICES:
        devices.sort(key=lambda item: _rank(item[1]))
    for name, each in devices[:MOST_DEVICES]:
        is_dark = buses.get(name) in state.dark or not ac.voltages_pu
        has_plan = each.online and each.kind != "grid" and not is_dark
        plan_kw = [each.wish_kw, each.setpoint_kw] if has_plan else [None, None]
        trouble = "dark" if is_dark else "stuck" if buses.get(name) in state.devices_stuck else ""
        trouble = "beyond its limit" if name in ac.beyond_limits else trouble
        table.add_row(
            printable(name),
            each.kind,
            *map(_power, [*plan_kw, each.p_kw, each.q_kvar]),
            ", ".join(filter(None, [trouble, device_note(each)])),
            style="red" if trouble else None,
        )
    unread = [gap for gap in ac.gateways.missing if gap.kind == "device"] if ac.gateways else []
    for gap in unread[:MOST_DEVICES]:
        note = printable(f"no reading: {gap.reason}")
        table.add_row(printable(gap.name), *[""] * 5, note, style="red" if gap.is_fault else None)
    if len(devices) > MOST_DEVICES:
        table.add_row(f"{len(devices) - MOST_DEVICES} more")
    return table


def _rank(device: DeviceReading) -> tuple[bool, float]:
    """Rounded, so that the rows keep still."""
    return device.kind != "grid", -round(abs(device.setpoint_kw - device.wish_kw), 1)


def _beyond_limit(name: str, mains: DeviceReading) -> str:
    if mains.p_kw > 0:
        return f"{name} imports {mains.p_kw:.1f} kW, BEYOND its limit of {mains.max_kw:g}"
    return f"{name} exports {-mains.p_kw:.1f} kW, BEYOND its limit of {abs(mains.min_kw):g}"


def _is_overloaded(state: Summary) -> bool:
    return (state.max_loading or 0.0) > OVERLOAD


def _is_frequency_alarming(state: Summary) -> bool:
    nominal_hz = _ac(state).nominal_frequency_hz
    return bool(is_alarming((state.frequency_hz or nominal_hz) - nominal_hz, nominal_hz=nominal_hz))


def _power(value: float | None) -> str:
    return "" if value is None else f"{round(value, 1) + 0.0:.1f}"


def _ac(state: Summary) -> AcSummary:
    assert state.ac
    return state.ac
