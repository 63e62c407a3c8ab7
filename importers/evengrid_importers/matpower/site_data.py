"""What a site needs of a MATPOWER case, added to the network that holds its active power."""

from evengrid_importers.matpower.case import Case, CaseField, limit_kilo, tap_ratio
from evengrid_importers.matpower.columns import BUS_TYPES
from evengrid_importers.network import AcData, Regulator, SourceNetwork, SourceNode, SourceUnit
from evengrid_importers.remarks import Remarks
from evengrid_importers.two_port import TwoPort
from evengrid_importers.voltage_levels import spread_voltages

ASSUMED_KV = 10.0
"""Per-unit data needs no voltage. It changes the amperes and ohms, and no loading."""


def add_site_data(case: Case, network: SourceNetwork, buses: list[CaseField]) -> None:
    """`buses` is by node."""
    remarks = Remarks(network)
    for node, bus in zip(network.nodes, buses, strict=True):
        _fill_node(node, bus)
    lines = [each for each in network.branches if not case.branches[int(each.element.key) - 1]["TAP"]]
    spread_voltages(network.nodes, lines)
    for node, bus in zip(network.nodes, buses, strict=True):
        node.voltage_kv = node.voltage_kv or ASSUMED_KV
        if not bus["BASE_KV"]:
            remarks.note(
                f"without BASE_KV, amperes and ohms are those of {node.voltage_kv:g} kV", node.element
            )
    base_kva = 1000 * case.base_mva
    for branch in network.branches:
        entry = case.branches[int(branch.element.key) - 1]
        if entry["TAP"] < 0:
            raise entry.fault("TAP", "must not be negative")
        branch.port = TwoPort(
            series_pu=complex(entry["BR_R"], entry["BR_X"]) / base_kva,
            shunt_pu=complex(entry["BR_G"], entry["BR_B"]) * base_kva,
            ratio=tap_ratio(entry),
            rated_kva=branch.capacity_kw,
        )
    if any(branch.capacity_kw for branch in network.branches):
        network.notes.append("RATE_A counts as the current that carries it at the nominal voltage")
    for unit in network.units:
        bus = buses[unit.node]
        if gen := case.gen_of(unit.element):
            _fill_gen(unit, gen, bus=bus, network=network)
        elif unit.kind == "external":
            unit.ac.voltage_pu = bus["VM"] or 1.0
    remarks.tell()


def _fill_node(node: SourceNode, bus: CaseField) -> None:
    if bus["BASE_KV"] < 0:
        raise bus.fault("BASE_KV", "must not be negative")
    node.voltage_kv = bus["BASE_KV"]
    node.load_kw = 1000 * bus["PD"]
    node.load_kvar = 1000 * bus["QD"]
    node.shunt_kva = 1000 * complex(bus["GS"], -bus["BS"])
    # A reference bus often has both limits at 1, whatever voltage its generator holds.
    if bus["VMIN"] != bus["VMAX"]:
        node.min_pu = bus["VMIN"] if bus["VMIN"] > 0 else None
        node.max_pu = bus["VMAX"] if 0 < bus["VMAX"] < 2 else None


def _fill_gen(unit: SourceUnit, gen: CaseField, *, bus: CaseField, network: SourceNetwork) -> None:
    unit.ac = AcData(min_kvar=limit_kilo(gen["QMIN"]), max_kvar=limit_kilo(gen["QMAX"]))
    is_held = bus["BUS_TYPE"] != BUS_TYPES["PQ"]
    if is_held and gen["VG"] <= 0:
        raise gen.fault("VG", f"must be a voltage in per unit, not {gen['VG']:g}")
    if is_held:
        unit.ac.voltage_pu = gen["VG"]
    if bus["BUS_TYPE"] == BUS_TYPES["PV"]:
        network.regulators.append(
            Regulator(element=unit.element, node=unit.node, voltage_pu=gen["VG"], unit=unit)
        )
    elif unit.kind != "external":
        unit.ac.q_kvar = 1000 * gen["QG"]
