"""A hybrid inverter, whose AC power is that of its PV and its battery together."""

from collections.abc import Sequence

from msgspec.structs import replace

from evengrid_gateway.modbus.registers import decode, decode_text
from evengrid_gateway.readings import RawReading
from evengrid_gateway.sunspec.model_chain import LARGEST_EXPONENT, ModelAddress, ModelBlock
from evengrid_gateway.sunspec.models import TRACKERS

BATTERY_POWER_MODELS = (802, TRACKERS)
# Model 160 has a header, and then a module for each DC input. Offsets count from the start of each.
_SCALE_AT = 4
_FIRST_MODULE_AT = 10
_MODULE_SIZE = 20
_LABEL = slice(1, 9)
_POWER_AT = 11
_SIGNS = {"stcha": -1.0, "stdischa": 1.0}
"""The labels of the two modules by which Fronius gives a battery's charging and discharging power."""


def has_pv(chain: Sequence[ModelAddress]) -> bool:
    return any(location.model == TRACKERS for location in chain)


def battery_kw(block: ModelBlock) -> float | None:
    """Returns the battery's own power from one of `BATTERY_POWER_MODELS`, if that gives it."""
    if block.location.model != TRACKERS:
        watts = block.value("W")
        return None if watts is None else watts / 1000
    words = block.words
    exponent = decode(words[_SCALE_AT:][:1], "int16", block.word_order)
    counts = {}
    for start in range(_FIRST_MODULE_AT, len(words) - _POWER_AT, _MODULE_SIZE):
        module = words[start:]
        if sign := _SIGNS.get(decode_text(module[_LABEL]).lower().rstrip("0123456789 ")):
            # The direction that is idle may read as not implemented.
            counts[sign] = decode(module[_POWER_AT:][:1], "uint16", block.word_order) or 0.0
    if len(counts) < len(_SIGNS) or exponent is None or abs(exponent) > LARGEST_EXPONENT:
        return None
    return float(sum(sign * count for sign, count in counts.items()) * 10.0**exponent / 1000)


def share_of(whole: RawReading, battery_kw: float, *, role: str, is_shared: bool) -> RawReading:
    """Returns the PV's or the battery's part of a reading. Reactive power is the PV's, if that is read."""
    pv_kw = max(whole.p_kw - battery_kw, 0.0)
    if role == "pv":
        return replace(whole, p_kw=pv_kw, currents_a=())
    q_kvar = 0.0 if is_shared else whole.q_kvar
    return replace(whole, p_kw=whole.p_kw - pv_kw, q_kvar=q_kvar, currents_a=())
