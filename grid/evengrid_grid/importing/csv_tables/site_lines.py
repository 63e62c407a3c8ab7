"""What a site needs of the lines table: each row's circuit, and the voltage of every bus."""

import math
from dataclasses import replace

from evengrid_grid.errors import GridError
from evengrid_grid.files.tables import Record
from evengrid_grid.importing.csv_tables.columns import HeadedTable
from evengrid_grid.importing.csv_tables.layouts import AS_IN_A_SITE
from evengrid_grid.importing.network import Network, Node
from evengrid_grid.importing.two_port import TwoPort, base_ohm, kva_of
from evengrid_grid.importing.voltage_levels import spread_voltages
from evengrid_grid.model.building import build_part
from evengrid_grid.model.site.circuit import circuit_of
from evengrid_grid.model.site.lines import SiteLine


def add_circuits(network: Network, *, buses: HeadedTable, lines: HeadedTable) -> None:
    _settle_voltages(network, lines)
    for node, record in zip(network.nodes, buses.sheet.records, strict=True):
        if not node.voltage_kv:
            raise buses.fault(
                record,
                "vn_kv",
                "--ac needs the bus's voltage: give it in kV, in a column vn_kv of either table",
            )
    for branch, record in zip(network.branches, lines.sheet.records, strict=True):
        ends = {"start": network.nodes[branch.start], "end": network.nodes[branch.end]}
        branch.port = _port(lines, record, **ends, frequency_hz=network.frequency_hz)


def _settle_voltages(network: Network, lines: HeadedTable) -> None:
    cables = []
    for branch, record in zip(network.branches, lines.sheet.records, strict=True):
        if lines.number(record, "rated_kva"):
            continue
        cables.append(branch)
        if voltage_kv := lines.number(record, "vn_kv", least=0):
            for node in (network.nodes[branch.start], network.nodes[branch.end]):
                node.voltage_kv = node.voltage_kv or voltage_kv
                if not math.isclose(node.voltage_kv, voltage_kv):
                    cause = f"is {voltage_kv:g} kV, but {node.element} is at {node.voltage_kv:g} kV"
                    raise lines.fault(record, "vn_kv", cause)
    spread_voltages(network.nodes, cables)


def _port(lines: HeadedTable, record: Record, *, start: Node, end: Node, frequency_hz: float) -> TwoPort:
    line = _site_line(lines, record)
    voltages = f"{start.element} at {start.voltage_kv:g} kV and {end.element} at {end.voltage_kv:g} kV"
    if line.is_transformer == math.isclose(start.voltage_kv, end.voltage_kv):
        cause = f"a line joins {voltages}; a transformer takes rated_kva, vk_percent and vkr_percent"
        if line.is_transformer:
            cause = f"a transformer joins {voltages}; a cable's rating goes under max_a or capacity_kva"
        raise lines.fault(record, "rated_kva", cause)
    circuit = circuit_of(line, from_kv=start.voltage_kv, to_kv=end.voltage_kv, frequency_hz=frequency_hz)
    ohm = base_ohm(min(start.voltage_kv, end.voltage_kv))
    ratings_kva = [lines.rating(record, "capacity_kva")]
    for name in ("max_a", "fuse_a"):
        if current_a := lines.rating(record, name):
            if line.is_transformer:
                raise lines.fault(record, name, "a transformer's ends differ in current; rate it in kVA")
            ratings_kva.append(kva_of(current_a=current_a, voltage_kv=start.voltage_kv))
    if line.is_transformer or (line.cable and not lines.rating(record, "max_a")):
        ratings_kva.append(circuit.capacity_kva)
    port = TwoPort(
        series_pu=circuit.series_ohm / ohm, shunt_pu=circuit.shunt_siemens * ohm, ratio=circuit.ratio
    )
    port = replace(port, rated_kva=min(filter(None, ratings_kva), default=None))
    return port if circuit.from_is_high else port.turned()


def _site_line(lines: HeadedTable, record: Record) -> SiteLine:
    """For its impedance, which is stated and checked as in a site's file."""
    numbers = {name: lines.number(record, name) for name in AS_IN_A_SITE}
    is_transformer = bool(numbers["rated_kva"])
    # A spreadsheet may hold 0 where a column does not apply.
    zero_counts = ("vkr_percent",) if is_transformer else ("r_ohm", "x_ohm")
    keys: dict[str, object] = {
        name: value for name, value in numbers.items() if value or (value == 0 and name in zero_counts)
    }
    keys |= {name: text for name in ("cable", "metal") if (text := lines.text(record, name))}
    if not (is_transformer or "cable" in keys):
        keys["max_a"] = 1  # its rating is read apart, since the options may supply it
    try:
        return build_part(SiteLine, {"from": "start", "to": "end"} | keys)
    except GridError as error:
        raise lines.fault(record, str(error.path[0]) if error.path else "", error.cause) from None
