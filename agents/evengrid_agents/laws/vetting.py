"""A law's decision in the types that messages carry, so that it does the same simulated and live."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import msgspec

from evengrid_agents.laws.law import Decision
from evengrid_broker.protocol.messages import Droop, Notes
from evengrid_grid.errors import EvengridError, printable


def vetted(decision: Decision, bus: str) -> Decision:
    """Any kind of number will do, such as numpy's or a bool. Raises `EvengridError` for all else."""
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


def check_finite(decision: Decision, bus: str) -> None:
    """An infinite set-point is a way to ask for a limit."""
    if not math.isfinite(decision.rate_kw_per_s) or math.isnan(decision.setpoint_kw or 0.0):
        raise _fault(bus, "decided on a value that is not finite")
    if decision.droop_kw_per_hz is not None:
        _check_carried(decision.droop_kw_per_hz, Droop, bus, what="a droop_kw_per_hz")


def _made_plain(decision: Decision, bus: str) -> Decision:
    """A copy, since a law may go on changing the notes that it has returned."""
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
