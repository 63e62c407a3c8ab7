"""A running grid of the paper's model in the terminal, from the plant's state alone."""

from collections.abc import Mapping

from rich.table import Table

from evengrid.live.state_text import SAME_LOADING, overload_fault, summary_line
from evengrid_broker.protocol.telemetry import Status, Summary
from evengrid_grid.errors import printable
from evengrid_grid.limits import is_alarming
from evengrid_grid.notes import listed

MOST_SUPPLIERS = 8
MOST_NAMES = 3


def grid_faults(state: Summary) -> list[str]:
    """All that is wrong. Empty only for a healthy grid."""
    faults = [overload_fault(state)] if _is_overloaded(state) else []
    if state.lost_synchronism:
        faults.append(f"LOST SYNCHRONISM across {listed(state.lost_synchronism)}")
    if state.dark:
        faults.append(f"dark: {listed(state.dark, 5)}")
    if state.lacking_kw:
        faults.append(f"SUPPLY SHORT by {state.lacking_kw:.1f} kW")
    if state.surplus_kw:
        faults.append(f"SUPPLY TOO HIGH by {state.surplus_kw:.1f} kW")
    if beyond := [f"{bus} by {excess_kw:+.2f} kW" for bus, excess_kw in state.beyond_limits_kw.items()]:
        faults.append(f"suppliers BEYOND LIMITS: {listed(beyond, MOST_NAMES)}")
    if _is_frequency_alarming(state):
        faults.append(f"FREQUENCY {state.frequency_hz:.2f} Hz")
    if state.loops:
        faults.append(f"NO CONTROL: a loop through {listed(state.loops, MOST_NAMES)}")
    if state.devices_stuck:
        faults.append(f"set-points NOT TAKEN at {listed(state.devices_stuck, 5)}")
    return faults


def grid_summary(state: Summary) -> str:
    figures = []
    if state.worst_line and state.worst_line != state.max_line:
        figures.append(f"worst controllable {state.worst_loading:.3f} on {state.worst_line}")
    elif not state.worst_line and state.worst_loading is not None:
        figures.append("no controllable line")
    if state.frequency_hz is not None and not _is_frequency_alarming(state):
        figures.append(f"{state.frequency_hz:.3f} Hz")
    return summary_line(state, overloaded=_is_overloaded(state), faults=grid_faults(state), figures=figures)


def supplier_table(state: Summary, statuses: Mapping[str, Status]) -> Table:
    """Of many suppliers, those beyond their limits come first."""
    table = Table(
        "supplier", "set-point kW", "output kW", "estimate", "average", "", box=None, pad_edge=False
    )
    buses = list(state.setpoints_kw)
    if len(buses) > MOST_SUPPLIERS:
        buses.sort(key=lambda bus: bus not in state.beyond_limits_kw)
    for bus in buses[:MOST_SUPPLIERS]:
        status = None if bus in state.agents_offline else statuses.get(bus)
        numbers = (status.estimate, status.average) if status else (None, None)
        excess_kw = state.beyond_limits_kw.get(bus, 0.0)
        table.add_row(
            printable(bus),
            f"{state.setpoints_kw[bus]:12.2f}",
            f"{state.outputs_kw[bus]:z9.2f}" if bus in state.outputs_kw else "",
            *("" if n is None else f"{n:7.3f}" for n in numbers),
            _note(status, excess_kw),
            style="red" if excess_kw else None,
        )
    if len(buses) > MOST_SUPPLIERS:
        table.add_row(f"{len(buses) - MOST_SUPPLIERS} more")
    return table


def _note(status: Status | None, excess_kw: float) -> str:
    if not status:
        return "agent offline"
    if status.device_stuck:
        return "stuck"
    if excess_kw:
        return "ABOVE max" if excess_kw > 0 else "BELOW min"
    return f"at {status.saturation}" if status.saturation else ""


def _is_overloaded(state: Summary) -> bool:
    """A line that is held at its rating is not."""
    return (state.max_loading or 0.0) > 1 + SAME_LOADING


def _is_frequency_alarming(state: Summary) -> bool:
    nominal_hz = state.nominal_frequency_hz
    if not nominal_hz or state.frequency_hz is None:
        return False
    return bool(is_alarming(state.frequency_hz - nominal_hz, nominal_hz=nominal_hz))
