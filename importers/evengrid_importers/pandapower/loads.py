"""What draws power at pandapower's buses, for a site: loads, motors, shunts, wards and DC lines."""

import math
import re

from evengrid_importers.pandapower.elements import NetContext, dc_draws_kw, drawn_kw, limits_kw, power_kvar
from evengrid_importers.pandapower.profiles import added
from evengrid_importers.parsed.net_tables import Element, Row
from evengrid_importers.parsed.network import (
    AcData,
    LoadModel,
    SourceBranch,
    SourceUnit,
    VoltageRegulator,
    inner_node,
)
from evengrid_importers.parsed.phase_loads import add_phase_loads
from evengrid_importers.parsed.two_port import TwoPort, base_ohm

_CHARGER_OR_HEAT_PUMP = re.compile(r"(HLS|APLS|Air|Soil)_")
"""SimBench's profiles of chargers at home and at work, and of air-source and ground-source heat pumps."""
MOST_KVAR_PER_KW = 50


def read_site_loads(net: NetContext) -> None:
    for row, node in net.working("load", "asymmetric_load", "motor"):
        power_kva = complex(drawn_kw(row, net.kv[node]), _drawn_kvar(row))
        if row.table == "load":
            net.network.nodes[node].load_models += (_load_model(row),)
        if row.table == "load" and _is_flexible(net, row, power_kva):
            _add_flexible(net, row, node, power_kva)
        elif by_phase_kva := net.by_phase_kva(row):
            add_phase_loads(net.network.nodes[node], by_phase_kva)
        else:
            net.draw(row, node, power_kva)
    for row, node in net.working("shunt"):
        net.network.nodes[node].shunt_kva += _shunt_kva(net, row, net.kv[node])
    for row, node in net.working("ward", "xward"):
        net.draw(row, node, _kva(row, "ps_mw", "qs_mvar"))
        net.network.nodes[node].shunt_kva += _kva(row, "pz_mw", "qz_mvar")
        if row.table == "xward":
            _add_inner_source(net, row, node)
    for row, start in net.working("dcline", column="from_bus"):
        end = net.node(row, "to_bus")
        if end is not None:
            _add_converters(net, row, {"from": start, "to": end})


def _is_flexible(net: NetContext, row: Row, power_kva: complex) -> bool:
    if not (row.flag("controllable", default=False) or _is_chosen(net, row)):
        return False
    if power_kva.real < 0 or abs(power_kva.imag) > MOST_KVAR_PER_KW * power_kva.real:
        net.remarks.note("controllable loads that feed in, or are all reactive, stay fixed", row.element)
        return False
    return True


def _is_chosen(net: NetContext, row: Row) -> bool:
    return net.options.flexible and bool(_CHARGER_OR_HEAT_PUMP.match(row.text("profile")))


def _add_flexible(net: NetContext, row: Row, node: int, power_kva: complex) -> None:
    limits = limits_kw(row)
    floor_kw = limits.min_kw
    if floor_kw is None or floor_kw < 0:
        floor_kw = net.options.floor_kw if _is_chosen(net, row) else 0.0
        net.remarks.note(
            f"controllable loads without a minimum may be dimmed to {floor_kw:g} kW", row.element
        )
    unit = SourceUnit(
        element=row.element,
        node=node,
        kind="load",
        p_kw=-power_kva.real,
        min_kw=None if limits.max_kw is None else -limits.max_kw,
        max_kw=-floor_kw,
        ac=AcData(q_kvar=-power_kva.imag),
    )
    if limits.max_kw is not None and limits.max_kw < power_kva.real:
        net.remarks.caveat("a load's maximum is raised to the demand that the file gives", row.element)
    net.network.units.append(unit)
    if net.profiles and (series_kw := net.profiles.series(row, power_kva.real)):
        demands_kw = net.split_off_negative(node, series_kw, drawing=True)
        unit.ac.profile_kw = [-each for each in demands_kw]
        # The device has one power factor. What the reactive profile has beyond that stays at the bus.
        kvar_per_kw = power_kva.imag / power_kva.real if power_kva.real else 0.0
        series_kvar = net.profiles.series_or_held(row, power_kva.imag, reactive=True)
        rest_kvar = [kvar - kw * kvar_per_kw for kvar, kw in zip(series_kvar, demands_kw, strict=True)]
        target = net.network.nodes[node]
        target.load_profile_kvar = added(target.load_profile_kvar, rest_kvar)


def _shunt_kva(net: NetContext, row: Row, bus_kv: float) -> complex:
    step = row.number("step", default=1)
    rated_kva = _kva(row, "p_mw", "q_mvar") * step
    if row.flag("step_dependency_table", default=False):
        key = row.number("id_characteristic_table")
        steps = net.tables["shunt_characteristic_table"]
        found = [
            each for each in steps if each.number("id_characteristic") == key and each.number("step") == step
        ]
        if not found:
            raise row.fault("step", f"shunt_characteristic_table has no step {step:g} for it")
        rated_kva = _kva(found[0], "p_mw", "q_mvar")
    return rated_kva * (bus_kv / row.positive("vn_kv", default=bus_kv)) ** 2


def _add_inner_source(net: NetContext, row: Row, node: int) -> None:
    """Add the voltage source that an extended ward has behind its impedance."""
    network = net.network
    voltage_kv = net.kv[node]
    inner = len(network.nodes)
    network.nodes.append(inner_node(Element("xward", row.key, f"xward {row.key} source"), voltage_kv))
    port = TwoPort(series_pu=complex(row.number("r_ohm"), row.number("x_ohm")) / base_ohm(voltage_kv))
    network.branches.append(
        SourceBranch(
            element=row.element, start=node, end=inner, capacity_kw=None, coupling_kw=None, port=port
        )
    )
    network.regulators.append(
        VoltageRegulator(element=row.element, node=inner, voltage_pu=row.positive("vm_pu"))
    )


def _add_converters(net: NetContext, row: Row, nodes: dict[str, int]) -> None:
    net.remarks.note("DC lines count as a fixed load at one end and a fixed infeed at the other", row.element)
    for end, load_kw in dc_draws_kw(row).items():
        net.draw(row, nodes[end], load_kw)
        column = f"vm_{end}_pu"
        net.network.regulators.append(
            VoltageRegulator(
                element=row.element, node=nodes[end], voltage_pu=row.positive(column), column=column
            )
        )


def _kva(row: Row, active: str, reactive: str) -> complex:
    return 1000 * complex(row.number(active, default=0), row.number(reactive, default=0))


def _drawn_kvar(row: Row) -> float:
    if row.table != "motor":
        return power_kvar(row)
    power_factor = row.positive("cos_phi")
    if power_factor > 1:
        raise row.fault("cos_phi", f"must be at most 1, not {power_factor:g}")
    return abs(drawn_kw(row, bus_kv=1.0)) * math.tan(math.acos(power_factor))


def _load_model(row: Row) -> LoadModel:
    def shares(kind: str) -> complex:
        both = row.number(f"const_{kind}_percent", default=0)  # as it was before version 3.1
        active = row.number(f"const_{kind}_p_percent", default=both)
        return complex(active, row.number(f"const_{kind}_q_percent", default=both)) / 100

    return LoadModel(by_current=shares("i"), by_impedance=shares("z"))
