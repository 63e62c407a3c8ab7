"""What delivers power at OpenDSS's buses: generators, PV systems and storage."""

import math

import numpy as np

from evengrid_importers.opendss.feeder import DssFeeder
from evengrid_importers.opendss.loads import phase_shares_of
from evengrid_importers.opendss.shapes import LoadShapes, Powers, Values
from evengrid_importers.parsed.net_tables import Element
from evengrid_importers.parsed.network import AcData, SourceUnit, curtailable_kind

_HOLDS_ITS_VOLTAGE = 3


def read_units(feeder: DssFeeder, shapes: LoadShapes) -> None:
    for element in feeder.each("generator", "pvsystem", "storage"):
        _add_unit(feeder, shapes, element)


def _add_unit(feeder: DssFeeder, shapes: LoadShapes, element: Element) -> None:
    shares = phase_shares_of(feeder, element)
    if shares is None:
        return
    ac = AcData(rated_kva=feeder.number("kva"), phases=tuple(sorted(shares)) or None)
    unit = SourceUnit(element=element, node=feeder.nodes()[0], kind="pv", p_kw=None, ac=ac)
    series_kva = None
    if element.table == "storage":
        _fill_storage(feeder, unit)
    elif element.table == "generator":
        series_kva = _fill_generator(feeder, shapes, unit)
    else:
        series_kva = _fill_pv(feeder, shapes, unit)
    if series_kva is not None:
        if series_kva.real.min() < 0:
            feeder.remarks.caveat("where a shape makes a generator draw power, it is idle", element)
        ac.profile_kw = np.maximum(series_kva.real, 0.0).tolist()
        ac.profile_kvar = series_kva.imag.tolist() if (series_kva.imag != ac.q_kvar).any() else None
    if unit.kind == "pv" and not feeder.network.ac:
        unit.kind = "generator"
        unit.max_profile_kw = ac.profile_kw
        unit.p_kw = max([unit.p_kw or 0.0, *(ac.profile_kw or ())])
    feeder.network.units.append(unit)


def _fill_generator(feeder: DssFeeder, shapes: LoadShapes, unit: SourceUnit) -> Powers | None:
    generators = feeder.circuit.Generators
    generators.Name = unit.element.name
    power_kva = complex(generators.kW, generators.kvar)
    if generators.Model == _HOLDS_ITS_VOLTAGE and feeder.circuit.Solution.Converged:
        feeder.remarks.caveat(
            "what holds a voltage keeps its reactive power at the script's own loads", unit.element
        )
        power_kva = complex(power_kva.real, -sum(feeder.active.Powers[1::2]))
    elif generators.Model != 1 and feeder.network.ac:
        feeder.remarks.caveat(
            "generators that depend on the voltage deliver their nominal power", unit.element
        )
    unit.p_kw = power_kva.real
    unit.ac.q_kvar = power_kva.imag
    shape = shapes.named(feeder.text(shapes.mode)) if feeder.text("status") != "fixed" else None
    if not shape:
        unit.kind = "generator"
        return None
    unit.ac.device_kind = curtailable_kind(unit.element.name)
    feeder.remarks.note("a generator's shape is the most that it can deliver", unit.element)
    return shape.scaled_kva(power_kva)


def _fill_pv(feeder: DssFeeder, shapes: LoadShapes, unit: SourceUnit) -> Powers | None:
    """Fill in the PV system's present output, and return what its shapes make it deliver."""
    systems = feeder.circuit.PVSystems
    systems.Name = unit.element.name
    present_kw = systems.kW
    unit.p_kw = present_kw
    unit.ac.q_kvar = systems.kvar
    _read_reactive_limits(feeder, unit.ac)
    shape = shapes.named(feeder.text(shapes.mode))
    if not shape:
        return None
    rated_kva = feeder.number("kva")
    peak_kw = feeder.number("pmpp")
    most_kw = peak_kw * feeder.number("%pmpp") / 100
    least_kw = rated_kva * feeder.number("%cutin") / 100
    power_factor = feeder.number("pf")
    panel_kw = peak_kw * feeder.number("irradiance") * shape.active
    temperatures = np.full_like(panel_kw, feeder.number("temperature"))
    heat_curve = feeder.text("p-tcurve")
    efficiency_curve = feeder.text("effcurve")
    # From here on, OpenDSS tells of shapes and curves, and no longer of the PV system.
    if name := feeder.text(f"t{shapes.mode}"):
        temperatures = shapes.temperatures(name)
    panel_kw *= _curve(feeder, heat_curve, temperatures)
    series_kw = np.minimum(panel_kw * _curve(feeder, efficiency_curve, panel_kw / rated_kva), most_kw)
    series_kw[panel_kw < least_kw] = 0.0
    series_kvar = np.full_like(series_kw, unit.ac.q_kvar)
    kvar_per_kw = math.copysign(math.tan(math.acos(min(abs(power_factor), 1.0))), power_factor)
    if math.isclose(unit.ac.q_kvar, kvar_per_kw * present_kw, rel_tol=1e-6):  # it keeps its power factor
        series_kvar = kvar_per_kw * series_kw
    room_kw = np.sqrt(np.maximum(rated_kva**2 - series_kvar**2, 0.0))
    return np.asarray(np.minimum(series_kw, room_kw) + 1j * series_kvar, dtype=np.complex128)


def _curve(feeder: DssFeeder, name: str, inputs: Values) -> Values:
    """An XY curve's values, or 1 without a curve."""
    if not name:
        return np.ones_like(inputs)
    curves = feeder.circuit.XYCurves
    curves.Name = name
    distinct, places = np.unique(inputs, return_inverse=True)
    values = []
    for each in distinct:
        curves.x = each
        values.append(curves.y)
    return np.array(values)[places]


def _fill_storage(feeder: DssFeeder, unit: SourceUnit) -> None:
    rated_kw = feeder.number("kwrated")
    reserve = feeder.number("%reserve") / 100
    unit.kind = "storage"
    unit.p_kw = 0.0 if feeder.text("state") == "idling" else feeder.number("kw")
    unit.min_kw = -rated_kw
    unit.max_kw = rated_kw
    unit.ac.q_kvar = feeder.number("kvar")
    # Only the energy above the reserve can be used.
    if reserve < 1:
        unit.ac.capacity_kwh = feeder.number("kwhrated") * (1 - reserve)
        unit.ac.soc = min(max((feeder.number("%stored") / 100 - reserve) / (1 - reserve), 0.0), 1.0)
    unit.ac.efficiency = math.sqrt(feeder.number("%effcharge") * feeder.number("%effdischarge")) / 100
    _read_reactive_limits(feeder, unit.ac)
    if feeder.number("%idlingkw"):
        feeder.remarks.note("not modelled: idling losses", unit.element)
    if any(map(feeder.text, ("daily", "yearly", "duty"))):
        feeder.remarks.caveat("storage keeps its present power, whatever its shape", unit.element)


def _read_reactive_limits(feeder: DssFeeder, ac: AcData) -> None:
    """Take an inverter's reactive limits, unless they are OpenDSS's default, which is its whole rating."""
    if feeder.number("kvarmax") < feeder.number("kva"):
        ac.max_kvar = feeder.number("kvarmax")
        ac.min_kvar = -feeder.number("kvarmaxabs")
