"""A circuit in the keys of a site's lines.

Most circuits are one cable or one transformer. A site has no transformer between equal voltages, and
none with a negative reactance or with capacitance. Those become stages in a row, with a bus between.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from evengrid_importers.two_port import TwoPort, base_ohm, kva_of

RATIO_STAGE_SHARE = 1e-4
"""Of the impedance: what a stage gets that is there only for its ratio."""
_ROUNDING = 1e-9


class Stage(NamedTuple):
    keys: dict[str, float]
    """Of its line."""
    end_kv: float
    end_kva: complex = 0j
    """A shunt that the line cannot hold, for each of its two buses."""


def stages_of(port: TwoPort, *, start_kv: float, end_kv: float, frequency_hz: float) -> list[Stage]:
    """`port` has a rating, and no negative resistance."""
    if math.isclose(start_kv, end_kv):
        inner_kv = start_kv / 2
        has_core = port.shunt_pu.imag < 0 or not math.isclose(port.start_rated_pu, port.end_rated_pu)
        is_transformer = has_core and _nameplate(port, start_kv=inner_kv, end_kv=end_kv) is not None
        if math.isclose(port.ratio, 1) and not is_transformer:
            return [_cable(port, end_kv, frequency_hz)]
    elif keys := _nameplate(port, start_kv=start_kv, end_kv=end_kv):
        return [Stage(keys, end_kv)]
    else:
        inner_kv = end_kv
    assert port.rated_kva
    inner_rated_pu = port.start_rated_pu / port.ratio
    # Within 100% of short-circuit voltage, however high the rating.
    share_pu = RATIO_STAGE_SHARE * min(abs(port.series_pu), inner_rated_pu**2 / port.rated_kva)
    # In the whole's own direction where it can be, so that the rest is a transformer if the whole is.
    series_pu = share_pu * (port.series_pu / abs(port.series_pu) if port.series_pu.imag >= 0 else 1j)
    ratio_stage = replace(port, series_pu=series_pu, shunt_pu=0j, end_rated_pu=inner_rated_pu)
    rest = replace(port, series_pu=port.series_pu - series_pu, ratio=1.0, start_rated_pu=inner_rated_pu)
    keys = _nameplate(ratio_stage, start_kv=start_kv, end_kv=inner_kv)
    assert keys
    return [
        Stage(keys, inner_kv),
        *stages_of(rest, start_kv=inner_kv, end_kv=end_kv, frequency_hz=frequency_hz),
    ]


def _cable(port: TwoPort, voltage_kv: float, frequency_hz: float) -> Stage:
    assert port.allowed_pu
    ohm = base_ohm(voltage_kv)
    held_pu = complex(max(port.shunt_pu.real, 0.0), max(port.shunt_pu.imag, 0.0))
    keys = {
        "max_a": port.allowed_pu / kva_of(current_a=1, voltage_kv=voltage_kv),
        "r_ohm": max(port.series_pu.real, 0.0) * ohm,
        "x_ohm": port.series_pu.imag * ohm,
    }
    optional = {
        "c_nf": 1e9 * held_pu.imag / ohm / (math.tau * frequency_hz),
        "g_us": 1e6 * held_pu.real / ohm,
    }
    keys |= {key: value for key, value in optional.items() if value}
    return Stage(keys, voltage_kv, end_kva=(port.shunt_pu - held_pu).conjugate() * port.parallel / 2)


def _nameplate(port: TwoPort, *, start_kv: float, end_kv: float) -> dict[str, float] | None:
    """None if no transformer has this circuit."""
    if start_kv < end_kv:
        return _nameplate(port.turned(), start_kv=end_kv, end_kv=start_kv)
    assert port.rated_kva
    to_pi = 1 + port.series_pu * port.shunt_pu / 4
    base_pu = port.end_rated_pu**2 / port.rated_kva
    leakage_pu = port.series_pu / to_pi / base_pu
    core_pu = port.shunt_pu * to_pi * base_pu
    if abs(leakage_pu) > 1 or not (_is_passive(leakage_pu) and _is_passive(core_pu.conjugate())):
        return None
    keys = {
        "rated_kva": port.rated_kva,
        "vk_percent": 100 * abs(leakage_pu),
        "vkr_percent": 100 * _real_part(leakage_pu),
    }
    ratio = port.ratio * port.end_rated_pu / port.start_rated_pu
    if not math.isclose(ratio, 1):
        keys["ratio"] = ratio
    if not math.isclose(port.start_rated_pu, 1):
        keys["hv_kv"] = port.start_rated_pu * start_kv
    if not math.isclose(port.end_rated_pu, 1):
        keys["lv_kv"] = port.end_rated_pu * end_kv
    if core_pu:
        keys |= {"pfe_kw": _real_part(core_pu) * port.rated_kva, "i0_percent": 100 * abs(core_pu)}
    return keys


def _is_passive(value: complex) -> bool:
    """Resistive and inductive, as an impedance."""
    return min(value.real, value.imag) >= -_ROUNDING * abs(value)


def _real_part(value: complex) -> float:
    return value.real if value.real > _ROUNDING * abs(value) else 0.0
