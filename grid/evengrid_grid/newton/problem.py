"""A bus's own data as the solve takes it. `solve` uses the same, and so finds the same optimum."""

import math
from typing import NamedTuple

from msgspec import Struct

from evengrid_grid.devices.nameplate import Nameplate
from evengrid_grid.newton.device_block import Terms
from evengrid_grid.newton.line_block import Branch
from evengrid_grid.numeric import Num, Positive, Real, Span, clamp
from evengrid_grid.state import DeviceReading, DeviceSetPoint

# The law aims this far inside each limit, so that rounding leaves nothing beyond it.
LOADING_MARGIN = 1e-5
VOLTAGE_MARGIN_PU = 2e-6
POWER_MARGIN = 1e-5
"""As a share of the devices' sizes together."""
RESERVE = 0.05
"""Of its rating, the device that holds an island's voltage keeps this much free each way."""
CHARGE_KEPT = 0.02
TAPER_OVER = 0.05
"""In an island a battery slows down over this much charge, and stops `CHARGE_KEPT` short of full or empty.
If it stopped at once, the others might not carry what it leaves."""
NO_RATING = 1e3
BLACK_STARTS = 20


class OwnLine(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True, kw_only=True):
    """A line as a pi section at this end's voltage. The figures need only be roughly right."""

    name: str
    r_ohm: Real
    x_ohm: Real
    g_siemens: Real = 0.0
    b_siemens: Real = 0.0
    """Of both halves together, like `g_siemens`."""
    ratio: Positive = 1.0
    """A transformer's, beyond that of the nominal voltages: the neighbour's side over this side."""
    far_rated_a: Positive
    """The other end's rating, as a current on this side."""
    lowest_pu: Real = 0.0
    highest_pu: Real = 2.0
    """With this bus between the two, all behind the line is safe at its fallback."""
    leads_to_former: bool = False
    """A device that can hold an island is beyond the line."""


class Flow(NamedTuple):
    """What a bus meters of itself and of its line to its parent."""

    export_kw: Num
    export_kvar: Num
    loading: Num
    """At the worse end."""
    voltage_pu: Num


class BusData(NamedTuple):
    voltage_kv: Num
    shunt_kw: Num
    shunt_kvar: Num
    rated_a: Num
    """Of its end of the line to its parent."""
    is_controllable: Num


def branch_of(bus: BusData, line: OwnLine, flow: Flow, *, band_pu: Span, loading_margin: Num) -> Branch:
    """`band_pu` is what to aim for, with any margin."""
    base_kva_ohm = 1000 * bus.voltage_kv**2
    kva_per_a = math.sqrt(3) * bus.voltage_kv
    return Branch(
        r_pu_per_kva=line.r_ohm / base_kva_ohm,
        x_pu_per_kva=line.x_ohm / base_kva_ohm,
        half_shunt_kw=line.g_siemens * base_kva_ohm / 2,
        half_shunt_kvar=-line.b_siemens * base_kva_ohm / 2,
        bus_shunt_kw=bus.shunt_kw,
        bus_shunt_kvar=bus.shunt_kvar,
        turns=line.ratio**2,
        capacity_kva=kva_per_a * bus.rated_a,
        far_capacity_kva=kva_per_a * line.far_rated_a,
        lowest_pu=band_pu.low,
        highest_pu=band_pu.high,
        loading_margin=loading_margin,
        is_controllable=bus.is_controllable,
        export_kw=flow.export_kw,
        export_kvar=flow.export_kvar,
        voltage_pu=flow.voltage_pu,
        loading=flow.loading,
    )


def terms_of(device: Nameplate, reading: DeviceReading, *, on_mains: bool, leads: bool) -> Terms | None:
    """None if it has nothing to offer. It `leads` if it holds the voltage."""
    size_kva = device.rated_kva or -reading.min_kw
    if device.kind == "grid" or not reading.online or size_kva <= 0:
        return None
    range_kw = Span(low=reading.min_kw, high=reading.max_kw)
    range_kvar = kvar_range(device, reading)
    rated_kva = device.rated_kva or NO_RATING * size_kva
    if leads:
        range_kw = _narrowed(range_kw, RESERVE * rated_kva)
        range_kvar = _narrowed(range_kvar, RESERVE * rated_kva)
        rated_kva *= 1 - RESERVE
    if reading.soc is not None and not on_mains:
        lowest_kw = reading.min_kw * clamp((1 - CHARGE_KEPT - reading.soc) / TAPER_OVER, 0.0, 1.0)
        highest_kw = reading.max_kw * clamp((reading.soc - CHARGE_KEPT) / TAPER_OVER, 0.0, 1.0)
        range_kw = Span(low=clamp(lowest_kw, *range_kw), high=clamp(highest_kw, *range_kw))
    return Terms(
        wish_kw=clamp(reading.wish_kw, *range_kw),
        min_kw=range_kw.low,
        max_kw=range_kw.high,
        wish_kvar=clamp(reading.wish_kvar, *range_kvar),
        min_kvar=range_kvar.low,
        max_kvar=range_kvar.high,
        rated_kva=rated_kva,
        size_kva=size_kva,
        cost_per_kwh=device.cost_per_kwh,
        kvar_per_kw=device.kvar_per_kw,
        metered_kw=reading.p_kw,
        metered_kvar=reading.q_kvar if device.rated_kva else 0.0,
    )


def kvar_range(device: Nameplate, reading: DeviceReading) -> Span:
    able = reading.abilities or device
    if able.min_kvar < able.max_kvar:
        return Span(low=able.min_kvar, high=able.max_kvar)
    if reading.forming:
        return Span(low=-device.rated_kva, high=device.rated_kva)
    return Span(low=reading.wish_kvar, high=reading.wish_kvar)


def setpoint_for(reading: DeviceReading, *, p_kw: float, q_kvar: float) -> DeviceSetPoint:
    """What is at its wish is left free, so that it goes on following the wish."""
    return DeviceSetPoint(
        p_kw=None if p_kw == reading.wish_kw else p_kw + 0.0,
        q_kvar=None if q_kvar == reading.wish_kvar else q_kvar + 0.0,
    )


def black_start(device: Nameplate, reading: DeviceReading, *, attempt: int) -> DeviceSetPoint:
    """A dark island comes back most easily if the devices that cannot hold it do the least that they can.

    If it stays dark it may need its PV, so each further attempt allows that a little more, round and round.
    """
    if device.can_form:
        return DeviceSetPoint()
    if device.kind == "pv":
        return DeviceSetPoint(p_kw=device.rated_kva * (attempt % BLACK_STARTS) / BLACK_STARTS)
    return DeviceSetPoint(p_kw=clamp(0.0, reading.min_kw, reading.max_kw))


def _narrowed(span: Span, by: float) -> Span:
    by = min(by, (span.high - span.low) / 2)
    return Span(low=span.low + by, high=max(span.high - by, span.low + by))
