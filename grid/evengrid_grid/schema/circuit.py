"""The pi model of a line or a transformer, which is all that a power flow needs of it."""

import math
from typing import NamedTuple

from evengrid_grid.schema import cables
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.tap_changer import TapChanger
from evengrid_grid.schema.vector_group import DEFAULT_VECTOR_GROUP, VectorGroup, vector_group_of

ROOT_3 = math.sqrt(3)
CABLE_ZERO_SEQUENCE = 4.0
"""A cable's zero-sequence impedance over its positive-sequence one, if its neutral is like its phases."""


class Circuit(NamedTuple):
    """An ideal transformer at the high end, then a pi section at the low end's voltage."""

    series_ohm: complex
    shunt_siemens: complex
    """The shunt admittance of both halves together."""
    ratio: float
    """The off-nominal turns ratio: that beyond the ratio of the buses' nominal voltages."""
    from_is_high: bool
    """Whether the from-bus is on the high side. True for a line, whose ends are alike."""
    from_rated_a: float
    to_rated_a: float
    capacity_kva: float
    """The apparent power that it may carry at the nominal voltage."""
    zero_ohm: complex
    """The zero-sequence series impedance. It and the fields that follow count on an unbalanced site alone."""
    neutral_rated_a: float
    """The current that the neutral may carry; for a transformer, at its low end."""
    max_unbalance_kva: float | None
    vector_group: VectorGroup | None = None
    """None for a cable."""


def circuit_of(line: SiteLine, *, from_kv: float, to_kv: float, frequency_hz: float) -> Circuit:
    """The line's circuit, with any tap changer at the position where it starts."""
    if not line.is_transformer:
        return _cable(line, voltage_kv=from_kv, frequency_hz=frequency_hz)
    circuit = _transformer(line, from_kv=from_kv, to_kv=to_kv)
    changer = line.tap_changer
    return tapped(circuit, changer, before=0, after=changer.position) if changer else circuit


def tapped(circuit: Circuit, changer: TapChanger, *, before: float, after: float) -> Circuit:
    """The circuit once its tap has moved. Its impedance is at the low side, and grows with those turns."""
    squared = (changer.turns(after) / changer.turns(before)) ** 2 if changer.side == "lv" else 1.0
    return circuit._replace(
        series_ohm=circuit.series_ohm * squared,
        zero_ohm=circuit.zero_ohm * squared,
        shunt_siemens=circuit.shunt_siemens / squared,
        ratio=circuit.ratio * changer.ratio(after) / changer.ratio(before),
    )


def _cable(line: SiteLine, *, voltage_kv: float, frequency_hz: float) -> Circuit:
    c_nf = line.c_nf or 0.0
    if line.r_ohm is not None and line.x_ohm is not None:
        series_ohm = complex(line.r_ohm, line.x_ohm)
    else:
        if line.mm2 and line.metal:
            kind = cables.by_cross_section(line.mm2, line.metal, voltage_kv)
        else:
            kind = cables.by_name(line.cable or "")
        length_km = (line.length_m or 0.0) / 1000
        warmer_k = 0.0 if line.conductor_c is None else line.conductor_c - 20
        r_ohm_per_km = kind.r_ohm_per_km * (1 + cables.OHM_GAIN_PER_KELVIN * warmer_k)
        series_ohm = length_km * complex(r_ohm_per_km, kind.x_ohm_per_km * frequency_hz / 50)
        if line.c_nf is None:
            c_nf = length_km * kind.c_nf_per_km
    shunt_siemens = complex((line.g_us or 0.0) * 1e-6, 2 * math.pi * frequency_hz * c_nf * 1e-9)
    rated_a = (line.rated_a or 0.0) * line.parallel
    return Circuit(
        series_ohm=series_ohm / line.parallel,
        shunt_siemens=shunt_siemens * line.parallel,
        ratio=1.0,
        from_is_high=True,
        from_rated_a=rated_a,
        to_rated_a=rated_a,
        capacity_kva=ROOT_3 * voltage_kv * rated_a,
        zero_ohm=_zero_ohm(line, usual_ohm=CABLE_ZERO_SEQUENCE * series_ohm / line.parallel),
        neutral_rated_a=(line.neutral_max_a or line.cable_a or line.fuse_a or 0.0) * line.parallel,
        max_unbalance_kva=line.max_unbalance_kva and line.max_unbalance_kva * line.parallel,
    )


def _zero_ohm(line: SiteLine, *, usual_ohm: complex) -> complex:
    return complex(
        usual_ohm.real if line.r0_ohm is None else line.r0_ohm / line.parallel,
        usual_ohm.imag if line.x0_ohm is None else line.x0_ohm / line.parallel,
    )


def _transformer(line: SiteLine, *, from_kv: float, to_kv: float) -> Circuit:
    assert line.rated_kva and line.vk_percent and line.vkr_percent is not None
    high_bus_kv = max(from_kv, to_kv)
    low_bus_kv = min(from_kv, to_kv)
    high_kv = line.hv_kv or high_bus_kv
    low_kv = line.lv_kv or low_bus_kv
    rated_kva = line.rated_kva * line.parallel
    base_ohm = 1000 * low_kv**2 / rated_kva
    leakage_pu = complex(line.vkr_percent, math.sqrt(line.vk_percent**2 - line.vkr_percent**2)) / 100
    iron_pu = (line.pfe_kw or 0.0) / line.rated_kva
    magnetising_pu = math.sqrt(max(((line.i0_percent or 0.0) / 100) ** 2 - iron_pu**2, 0.0))
    core_pu = complex(iron_pu, -magnetising_pu)
    # The core sits between the two halves of the leakage. This factor turns that T into the same pi.
    to_pi = 1 + leakage_pu * core_pu / 4
    high_rated_a = rated_kva / (ROOT_3 * high_kv)
    low_rated_a = rated_kva / (ROOT_3 * low_kv)
    from_is_high = from_kv > to_kv
    series_ohm = leakage_pu * to_pi * base_ohm
    group = vector_group_of(line.vector_group or DEFAULT_VECTOR_GROUP)
    return Circuit(
        series_ohm=series_ohm,
        shunt_siemens=core_pu / to_pi / base_ohm,
        ratio=(line.ratio or 1.0) * (high_kv / high_bus_kv) / (low_kv / low_bus_kv),
        from_is_high=from_is_high,
        from_rated_a=high_rated_a if from_is_high else low_rated_a,
        to_rated_a=low_rated_a if from_is_high else high_rated_a,
        capacity_kva=rated_kva,
        zero_ohm=_zero_ohm(line, usual_ohm=group.zero_sequence_factor * series_ohm),
        neutral_rated_a=line.neutral_max_a * line.parallel if line.neutral_max_a else low_rated_a,
        max_unbalance_kva=line.max_unbalance_kva and line.max_unbalance_kva * line.parallel,
        vector_group=group,
    )
