"""The devices and lines of a site as a bus knows them."""

from evengrid_grid.devices.nameplate import Nameplate
from evengrid_grid.devices.parts import Converter, FlexibleLoad, SiteDevice
from evengrid_grid.newton.problem import LineParameters
from evengrid_grid.schema.circuit import Circuit


def own_device(device: SiteDevice) -> Nameplate:
    span = device.kvar_range if isinstance(device, Converter) else None
    return Nameplate(
        kind=device.kind,
        cost_per_kwh=device.cost_per_kwh,
        rated_kva=device.rated_kva if isinstance(device, Converter) else 0.0,
        min_kvar=span.low if span else 0.0,
        max_kvar=span.high if span else 0.0,
        kvar_per_kw=device.kvar_per_kw if isinstance(device, FlexibleLoad) else 0.0,
        can_form=device.can_form,
        response_s=device.response_s,
        ramp_kw_per_s=device.ramp_kw_per_s,
        fallback_kw=None if device.fallback_kw is None else abs(device.fallback_kw),
    )


def own_line(
    name: str, circuit: Circuit, *, is_from_end: bool, own_kv: float, far_kv: float
) -> LineParameters:
    is_high_end = is_from_end == circuit.from_is_high
    ratio = 1 / circuit.ratio if is_high_end else circuit.ratio
    turns = far_kv / own_kv * ratio
    # The circuit is at the low end's voltage.
    factor = 1 / turns**2 if is_high_end else 1.0
    return LineParameters(
        name=name,
        r_ohm=circuit.series_ohm.real * factor,
        x_ohm=circuit.series_ohm.imag * factor,
        g_siemens=circuit.shunt_siemens.real / factor,
        b_siemens=circuit.shunt_siemens.imag / factor,
        ratio=ratio,
        far_rated_a=(circuit.to_rated_a if is_from_end else circuit.from_rated_a) * turns,
    )
