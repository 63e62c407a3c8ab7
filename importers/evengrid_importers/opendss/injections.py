"""What draws or delivers power at OpenDSS's buses: loads, shunts, generators, PV and storage."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from evengrid_grid.phases import NOMINAL_PHASORS, PHASES, PhaseName
from evengrid_importers.opendss.feeder import PHASE_OF_NODE, Feeder
from evengrid_importers.opendss.shapes import LoadShapes, ShapeSeries, Values
from evengrid_importers.parsed.net_tables import Element
from evengrid_importers.parsed.network import AcData, SourceNode, SourceUnit, curtailable_kind
from evengrid_importers.parsed.phase_loads import (
    BETWEEN_PHASES,
    PHASES_SUMMED,
    add_phase_loads,
    shares_between,
)
from evengrid_importers.parsed.two_port import base_ohm

Powers = NDArray[np.complex128]

_CONSTANT_POWER = (1, 6)
_HOLDS_ITS_VOLTAGE = 3


def read_injections(feeder: Feeder, shapes: LoadShapes) -> None:
    loads = _Loads(feeder, shapes)
    for element in feeder.each("load"):
        loads.add_load(element)
    for element in feeder.each("capacitor", "reactor", "line"):
        if len(set(feeder.nodes())) == 1:
            loads.add_shunt(element)
    loads.store_profiles()
    for element in feeder.each("generator", "pvsystem", "storage"):
        _add_unit(feeder, shapes, element)


class _Loads:
    def __init__(self, feeder: Feeder, shapes: LoadShapes) -> None:
        self._feeder = feeder
        self._shapes = shapes
        self._profiles_kva: dict[int, dict[PhaseName | None, Powers]] = defaultdict(dict)
        """Each node's profile on each phase, and under None its balanced one."""

    def add_load(self, element: Element) -> None:
        feeder = self._feeder
        shares = _shares(feeder, element)
        if shares is None:
            return
        status = feeder.text("status")
        power_kva = complex(feeder.number("kw"), feeder.number("kvar"))
        if status == "variable":
            power_kva *= feeder.circuit.Solution.LoadMult
        if feeder.network.ac and int(feeder.number("model")) not in _CONSTANT_POWER:
            feeder.remarks.caveat("loads that depend on the voltage draw their nominal power", element)
        elif feeder.network.ac:
            feeder.remarks.note("loads keep their power beyond vminpu and vmaxpu too", element)
        shape = self._shapes.named(feeder.text(self._shapes.mode)) if status != "fixed" else None
        self._draw(feeder.nodes()[0], shares, power_kva, _shaped_kva(power_kva, shape) if shape else None)

    def add_shunt(self, element: Element) -> None:
        """Add what a capacitor or a reactor draws at the nominal voltage."""
        feeder = self._feeder
        node = feeder.nodes()[0]
        phases = [PHASE_OF_NODE.get(number) for terminal in feeder.conductors() for number in terminal]
        if not any(phases):
            feeder.remarks.note("a neutral's earthing is left out", element)
            return
        target = feeder.network.nodes[node]
        voltages_pu = np.array([NOMINAL_PHASORS[PHASES.index(each)] if each else 0 for each in phases])
        each_kva = (
            voltages_pu
            * np.conj(feeder.admittances_siemens() @ voltages_pu)
            * base_ohm(target.voltage_kv)
            / 3
        )
        drawn_kva = {
            phase: complex(each_kva[[each == phase for each in phases]].sum().round(9)) for phase in PHASES
        }
        total_kva = sum(drawn_kva.values())
        if not feeder.network.ac:
            self._draw(node, {}, total_kva.real, None)
        elif _are_even(drawn_kva.values()) or not feeder.network.keeps_phases:
            target.shunt_kva += total_kva
        else:
            feeder.remarks.caveat("a shunt on one or two phases draws its nominal power", element)
            self._draw(
                node, {phase: kva / total_kva for phase, kva in drawn_kva.items() if kva}, total_kva, None
            )

    def _draw(
        self, node: int, shares: dict[PhaseName, complex], power_kva: complex, series_kva: Powers | None
    ) -> None:
        """Add a load, which is balanced if it has no shares. One without a series is held."""
        target = self._feeder.network.nodes[node]
        add_phase_loads(target, {phase: share * power_kva for phase, share in shares.items()})
        if not shares:
            target.load_kw += power_kva.real
            target.load_kvar += power_kva.imag
        if series_kva is None:
            series_kva = np.full(len(self._shapes.times_s), power_kva, dtype=complex)
        parts: dict[PhaseName | None, complex] = {**shares} or {None: 1}  # type: ignore[dict-item]
        for phase, share in parts.items():
            self._profiles_kva[node][phase] = self._profiles_kva[node].get(phase, 0) + share * series_kva

    def store_profiles(self) -> None:
        for node, by_phase in self._profiles_kva.items() if len(self._shapes.times_s) else ():
            target: SourceNode = self._feeder.network.nodes[node]
            for phase, series_kva in by_phase.items():
                if phase:
                    target.phase_profiles_kva[phase] = series_kva.tolist()
                else:
                    target.load_profile_kw = series_kva.real.tolist()
                    target.load_profile_kvar = series_kva.imag.tolist()


def _shares(feeder: Feeder, element: Element) -> dict[PhaseName, complex] | None:
    """The active element's share on each phase. Empty if it counts as balanced, and None if it is dead."""
    phases = [PHASE_OF_NODE.get(number) for number in feeder.conductors()[0]]
    count = feeder.active.NumPhases
    if feeder.active.IsOpen(1, 0):
        feeder.remarks.caveat("open, so left out", element)
        return None
    reaching = feeder.phases_at[feeder.nodes()[0]]
    is_delta = feeder.text("conn") == "delta"
    shares: dict[PhaseName, complex] = defaultdict(complex)
    is_between = False
    for k in range(count):
        ends = sorted(
            {each for each in (phases[k], phases[(k + 1) % len(phases) if is_delta else -1]) if each}
        )
        if not ends or (reaching and not reaching.issuperset(ends)):
            feeder.remarks.caveat("on a phase that does not reach their bus, so left out", element)
            return None
        is_between |= len(ends) == 2
        for phase, share in (shares_between(*ends) if len(ends) == 2 else {ends[0]: 1}).items():
            shares[phase] += share / count
    if len(shares) == 3 and _are_even(shares.values()):
        return {}
    if not feeder.network.keeps_phases:
        feeder.remarks.caveat(PHASES_SUMMED, element)
        return {}
    if is_between:
        two_phases = "a device between two phases is on both against the neutral, with 13% less current"
        feeder.remarks.caveat(BETWEEN_PHASES if element.table == "load" else two_phases, element)
    return dict(shares)


def _are_even(values: Iterable[complex]) -> bool:
    first, *others = values
    return all(cmath.isclose(first, each, rel_tol=1e-6, abs_tol=1e-12) for each in others)


def _shaped_kva(power_kva: complex, shape: ShapeSeries) -> Powers:
    if not shape.is_actual:
        reactive = shape.active if shape.reactive is None else shape.reactive
        return power_kva.real * shape.active + 1j * power_kva.imag * reactive
    kvar_per_kw = power_kva.imag / power_kva.real if power_kva.real else 0.0
    return shape.active + 1j * (kvar_per_kw * shape.active if shape.reactive is None else shape.reactive)


def _add_unit(feeder: Feeder, shapes: LoadShapes, element: Element) -> None:
    shares = _shares(feeder, element)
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


def _fill_generator(feeder: Feeder, shapes: LoadShapes, unit: SourceUnit) -> Powers | None:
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
    return _shaped_kva(power_kva, shape)


def _fill_pv(feeder: Feeder, shapes: LoadShapes, unit: SourceUnit) -> Powers | None:
    """Fill in the PV system's present output, and return what its shapes make it deliver."""
    systems = feeder.circuit.PVSystems
    systems.Name = unit.element.name
    unit.p_kw = systems.kW
    unit.ac.q_kvar = systems.kvar
    _read_reactive_limits(feeder, unit.ac)
    shape = shapes.named(feeder.text(shapes.mode))
    if not shape:
        return None
    numbers = {
        key: feeder.number(key)
        for key in ("pmpp", "%pmpp", "irradiance", "temperature", "kva", "%cutin", "pf")
    }
    names = {key: feeder.text(key) for key in ("effcurve", "p-tcurve", f"t{shapes.mode}")}
    follows_power = bool(unit.p_kw) and math.isclose(
        abs(unit.ac.q_kvar / (unit.p_kw or 1)), math.tan(math.acos(abs(numbers["pf"]))), rel_tol=1e-6
    )
    if name := names[f"t{shapes.mode}"]:
        temperatures = shapes.temperatures(name)
    else:
        temperatures = np.full(len(shape.active), numbers["temperature"])
    panel_kw = (
        numbers["pmpp"]
        * numbers["irradiance"]
        * shape.active
        * _curve(feeder, names["p-tcurve"], temperatures)
    )
    series_kw = panel_kw * _curve(feeder, names["effcurve"], panel_kw / numbers["kva"])
    series_kw[panel_kw < numbers["%cutin"] / 100 * numbers["kva"]] = 0.0
    series_kw = np.minimum(series_kw, numbers["pmpp"] * numbers["%pmpp"] / 100)
    series_kvar = (
        series_kw * unit.ac.q_kvar / (unit.p_kw or 1)
        if follows_power
        else np.full_like(series_kw, unit.ac.q_kvar)
    )
    room_kw = np.sqrt(np.maximum(numbers["kva"] ** 2 - series_kvar**2, 0.0))
    return np.minimum(series_kw, room_kw) + 1j * series_kvar


def _curve(feeder: Feeder, name: str, inputs: Values) -> Values:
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


def _fill_storage(feeder: Feeder, unit: SourceUnit) -> None:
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


def _read_reactive_limits(feeder: Feeder, ac: AcData) -> None:
    """Take an inverter's reactive limits, unless they are OpenDSS's default, which is its whole rating."""
    if feeder.number("kvarmax") < feeder.number("kva"):
        ac.max_kvar = feeder.number("kvarmax")
        ac.min_kvar = -feeder.number("kvarmaxabs")
