"""Validation of a law's decision, so that it fits the messages and acts alike simulated and live."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import msgspec

from evengrid_agents.laws.law import Decision
from evengrid_broker.protocol.messages import Droop, Notes
from evengrid_grid.errors import EvengridError, printable
from evengrid_grid.numeric import clamp
from evengrid_grid.state import DeviceSetPoint

_BEYOND_ANY_LIMIT = 1e15


def vetted(decision: Decision, bus: str) -> Decision:
    """The decision with plain floats for numpy's numbers or bools. Raises `EvengridError` for other types."""
    if not isinstance(decision, Decision):
        raise _fault(bus, f"returned {type(decision).__name__} in place of a Decision")
    is_plain = (
        type(decision.rate_kw_per_s) is float
        and type(decision.wake_s) is float
        and (decision.setpoint_kw is None or type(decision.setpoint_kw) is float)
        and decision.droop_kw_per_hz is None
        and decision.notes == {}
    )
    return decision if is_plain else _made_plain(decision, bus)


def vetted_devices(decision: Decision, bus: str, known: Collection[str]) -> dict[str, DeviceSetPoint]:
    """The decision's device set-points as plain floats. `known` holds the ids of the bus's devices."""
    if not isinstance(decision.devices, Mapping):
        raise _fault(bus, f"gave {_shown(decision.devices)} as its devices, not a mapping by id")
    if decision.setpoint_kw is not None or decision.rate_kw_per_s:
        raise _fault(bus, "gave set-points both for the whole bus and for its devices")
    plain = {}
    for name, setpoint in decision.devices.items():
        if name not in known:
            raise _fault(bus, f"gave a set-point to {_shown(name)}, which is no device of that bus")
        if not isinstance(setpoint, DeviceSetPoint):
            raise _fault(bus, f"gave {_shown(setpoint)} to {name}, in place of a DeviceSetPoint")
        current_a = _power(setpoint.current_a, bus, what=f"current_a of {name}")
        plain[name] = DeviceSetPoint(
            p_kw=_power(setpoint.p_kw, bus, what=f"p_kw of {name}"),
            q_kvar=_power(setpoint.q_kvar, bus, what=f"q_kvar of {name}"),
            current_a=current_a and max(current_a, 0.0),
        )
    return plain


def _power(value: object, bus: str, *, what: str) -> float | None:
    """A device's power as a bounded float. A law may give an infinite one to ask for the limit."""
    if value is None:
        return None
    number = value if type(value) is float else _number(value, bus, what=what)
    if math.isnan(number):
        raise _fault(bus, f"gave nan as {what}")
    return clamp(number, -_BEYOND_ANY_LIMIT, _BEYOND_ANY_LIMIT)


def check_finite(decision: Decision, bus: str) -> None:
    """Raise unless the rate, set-point and droop can be used. An infinite set-point asks for the limit."""
    if not math.isfinite(decision.rate_kw_per_s) or math.isnan(decision.setpoint_kw or 0.0):
        raise _fault(bus, "decided on a value that is not finite")
    if decision.droop_kw_per_hz is not None:
        _check_carried(decision.droop_kw_per_hz, Droop, bus, what="a droop_kw_per_hz")


def _made_plain(decision: Decision, bus: str) -> Decision:
    """A copy of the decision with plain floats. A law may go on changing the notes that it has returned."""
    if not isinstance(decision.notes, Mapping):
        raise _fault(bus, f"gave {_shown(decision.notes)} as its notes, not a mapping by neighbour")
    plain = replace(
        decision,
        rate_kw_per_s=_number(decision.rate_kw_per_s, bus, what="rate_kw_per_s"),
        wake_s=_number(decision.wake_s, bus, what="wake_s"),
        notes={name: _notes(notes, bus, name) for name, notes in decision.notes.items() if notes is not None},
    )
    if decision.setpoint_kw is not None:
        plain.setpoint_kw = _number(decision.setpoint_kw, bus, what="setpoint_kw")
    if decision.droop_kw_per_hz is not None:
        plain.droop_kw_per_hz = _number(decision.droop_kw_per_hz, bus, what="droop_kw_per_hz")
    return plain


def _notes(notes: Any, bus: str, neighbour: str) -> dict[str, float]:
    if not isinstance(notes, Mapping):
        raise _fault(bus, f"gave {_shown(notes)} as its notes for {neighbour}, not a mapping of numbers")
    plain = {}
    for key, value in notes.items():
        number = value if type(value) is float else _number(value, bus, what=f"the note {_shown(key)}")
        if not math.isfinite(number):
            raise _fault(bus, f"gave {number} as the note {_shown(key)}, which must be finite")
        plain[str(key)] = number
    _check_carried(plain, Notes, bus, what=f"notes for {neighbour}")
    return plain


def _number(value: Any, bus: str, *, what: str) -> float:
    # Text that reads as a number is no number, and float() would drop an imaginary part with a warning.
    if not isinstance(value, str | bytes | complex):
        try:
            return float(value)
        except (TypeError, ValueError, OverflowError):
            pass
    raise _fault(bus, f"gave {_shown(value)} as {what}, which must be one number")


def _check_carried(value: object, kind: Any, bus: str, *, what: str) -> None:
    try:
        msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        raise _fault(bus, f"gave {what} that no message can carry: {error}") from None


def _shown(value: object) -> str:
    return printable(repr(value)[:60])


def _fault(bus: str, cause: str) -> EvengridError:
    return EvengridError(f"the control law of bus {bus} {cause}")
