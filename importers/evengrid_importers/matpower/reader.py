"""A MATPOWER `.m` or `.mat` file as a `SourceNetwork`."""

import math
import re

from evengrid_grid.errors import GridError
from evengrid_grid.files.text import MAX_BYTES, read_bytes, read_typed_text
from evengrid_grid.notes import listed
from evengrid_importers.formats import ImportSource
from evengrid_importers.matpower.case import BUS_TYPES, CaseRow, MatpowerCase, case_of, limit_kilo, tap_ratio
from evengrid_importers.matpower.extensions import (
    headings_of,
    is_in_service,
    ndgen_unit,
    read_extensions,
    storage_unit,
)
from evengrid_importers.matpower.mat_file import mat_case
from evengrid_importers.matpower.matlab import case_fields
from evengrid_importers.matpower.net_tables import electrical_tables
from evengrid_importers.options import ImportOptions
from evengrid_importers.parsed.net_tables import Element
from evengrid_importers.parsed.network import (
    AcData,
    GroupedNotes,
    SourceBranch,
    SourceNetwork,
    SourceNode,
    SourceUnit,
    VoltageRegulator,
    spread_voltages,
)
from evengrid_importers.parsed.two_port import TwoPort, coupling_of, stated_rating

_LIKE_RATINGS = re.compile(r"(?i)^branch_|rat(e|ing)|ampacit|i_?max|capacity|limit")
_LIKE_LOADS = re.compile(r"(?i)load|demand|^pd$")


def report_unread(case: MatpowerCase, network: SourceNetwork, options: ImportOptions) -> None:
    tables = {name: each for name, each in case.unread.items() if each and each.size > 1}
    shown = [f"mpc.{name} ({each.height} by {each.width})" for name, each in tables.items()]
    shown += [f"mpc.{name}" for name, each in case.unread.items() if each is None]
    if shown:
        network.caveat(f"not modelled, so left out with any power in them: {listed(shown, 40)}")

    loads = [f"mpc.{name}" for name in tables if _LIKE_LOADS.search(name)]
    if loads and not any(node.load_kw for node in network.nodes):
        raise GridError(
            f"no bus has any load, and {listed(loads)} is not read; put the loads into PD, in MW, "
            "with a last line such as mpc.bus(:, 3) = ..."
        )

    if options.gives_ratings or any(branch.capacity_kw for branch in network.branches):
        return
    unused = [name for name in ("RATE_B", "RATE_C") if any(each[name] for each in case.branches)]
    unused += case.unread_columns
    unused += [
        f"mpc.{name}"
        for name, each in tables.items()
        if _LIKE_RATINGS.search(name) and len(case.branches) in each.shape and "asym" not in name
    ]
    if unused:
        raise GridError(
            f"no branch has a rating, and {listed(unused)} is not read; if it is one, put it into RATE_A, in "
            "MVA, with a last line such as mpc.branch(:, 6) = ..., or else give --rating KW or --headroom F"
        )


ASSUMED_KV = 10.0
"""The voltage of a bus without BASE_KV. It changes the amperes and ohms, and no loading."""


def add_site_data(case: MatpowerCase, network: SourceNetwork, buses: list[CaseRow]) -> None:
    """Add a site's voltages, circuits and reactive powers. `buses` has the row of each node."""
    remarks = GroupedNotes(network)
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
    remarks.flush()


def _fill_node(node: SourceNode, bus: CaseRow) -> None:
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


def _fill_gen(unit: SourceUnit, gen: CaseRow, *, bus: CaseRow, network: SourceNetwork) -> None:
    unit.ac = AcData(min_kvar=limit_kilo(gen["QMIN"]), max_kvar=limit_kilo(gen["QMAX"]))
    is_held = bus["BUS_TYPE"] != BUS_TYPES["PQ"]
    if is_held and gen["VG"] <= 0:
        raise gen.fault("VG", f"must be a voltage in per unit, not {gen['VG']:g}")
    if is_held:
        unit.ac.voltage_pu = gen["VG"]
    if bus["BUS_TYPE"] == BUS_TYPES["PV"]:
        network.regulators.append(
            VoltageRegulator(element=unit.element, node=unit.node, voltage_pu=gen["VG"], unit=unit)
        )
    elif unit.kind != "external":
        unit.ac.q_kvar = 1000 * gen["QG"]


def read_script(source: ImportSource) -> SourceNetwork:
    script = _script_text(source) if source.suffix == ".m" else source.text
    case = case_of(case_fields(script))
    read_extensions(case, headings_of(script))
    return _network_of(case, source.options, name=source.path.stem)


def read_mat(source: ImportSource) -> SourceNetwork:
    case = mat_case(read_bytes(source.path, MAX_BYTES))
    read_extensions(case, headings={})
    return _network_of(case, source.options, name=source.path.stem)


def _script_text(source: ImportSource) -> str:
    """A `.m` file's text in any code page. Only comments and unused names can be other than ASCII."""
    encoding = source.options.encoding
    return read_typed_text(source.path, encoding, notes=[], errors="strict" if encoding else "replace")


def _network_of(case: MatpowerCase, options: ImportOptions, *, name: str) -> SourceNetwork:
    network = SourceNetwork(
        name=name, ac=options.ac, notes=["the file states no frequency: 50 Hz", *case.notes]
    )
    for text in case.caveats:
        network.caveat(text)
    buses = _Buses(case, network)
    _read_branches(case, buses, network)
    _read_gens(case, buses, network)
    _read_extension_units(case, buses, network)
    report_unread(case, network, options)
    if options.ac:
        add_site_data(case, network, buses.entries)
    network.electrical = electrical_tables(case, network)
    return network


class _Buses:
    """Where each bus number is among the network's nodes."""

    def __init__(self, case: MatpowerCase, network: SourceNetwork) -> None:
        self._nodes: dict[float, int | None] = {}
        self.entries: list[CaseRow] = []
        """The row of mpc.bus of each node."""
        isolated = []
        shunts = []
        for entry in case.buses:
            number = entry["BUS_I"]
            if number in self._nodes or not number.is_integer() or number < 0:
                raise entry.fault("BUS_I", f"must be a whole number that no other bus has, not {number:g}")
            if entry["BUS_TYPE"] not in BUS_TYPES.values():
                raise entry.fault("BUS_TYPE", f"must be 1, 2, 3 or 4, not {entry['BUS_TYPE']:g}")
            element = Element("bus", int(number))
            if entry["BUS_TYPE"] == BUS_TYPES["NONE"]:
                self._nodes[number] = None
                isolated.append(f"{element} with {1000 * entry['PD']:g} kW")
                continue
            self._nodes[number] = len(self.entries)
            self.entries.append(entry)
            network.nodes.append(SourceNode(element, load_kw=1000 * (entry["PD"] + entry["GS"])))
            if entry["GS"]:
                shunts.append(str(element))
        if isolated:
            network.caveat(f"marked as isolated, so left out: {listed(isolated)}")
        if shunts and not network.ac:
            network.notes.append(
                f"shunts count as the load that they draw at nominal voltage: {listed(shunts, 3)}"
            )

    def node(self, entry: CaseRow, column: str) -> int | None:
        """The node of the bus that a column names, or None if that bus is isolated."""
        number = entry[column]
        if number not in self._nodes:
            raise entry.fault(column, f"is {number:g}, and there is no such bus")
        return self._nodes[number]


def _read_branches(case: MatpowerCase, buses: _Buses, network: SourceNetwork) -> None:
    for entry in case.branches:
        start = buses.node(entry, "F_BUS")
        end = buses.node(entry, "T_BUS")
        if entry["RATE_A"] < 0:
            raise entry.fault("RATE_A", "must not be negative")
        if start is None or end is None:
            continue
        rating_mva = stated_rating(entry["RATE_A"])
        x_pu = entry["BR_X"] * tap_ratio(entry)
        network.branches.append(
            SourceBranch(
                element=entry.element,
                start=start,
                end=end,
                capacity_kw=None if rating_mva is None else 1000 * rating_mva,
                coupling_kw=coupling_of(base_kw=1000 * case.base_mva, reactance=x_pu),
                closed=entry["BR_STATUS"] > 0,
                shift_rad=math.radians(entry["SHIFT"]),
            )
        )


def _read_gens(case: MatpowerCase, buses: _Buses, network: SourceNetwork) -> None:
    unserved_references = {
        node for node, bus in enumerate(buses.entries) if bus["BUS_TYPE"] == BUS_TYPES["REF"]
    }
    idle = []
    stopped: dict[int, Element] = {}
    for entry in case.gens:
        element = entry.element
        node = buses.node(entry, "GEN_BUS")
        if node is None or entry["GEN_STATUS"] <= 0:
            idle.append(str(element))
            if node is not None:
                stopped[node] = element
            continue
        unit = SourceUnit(element=element, node=node, kind="generator", p_kw=None)
        unit.min_kw = limit_kilo(entry["PMIN"])
        unit.max_kw = limit_kilo(entry["PMAX"])
        if node in unserved_references:  # as in MATPOWER, the first generator there takes up the slack
            unserved_references.remove(node)
            unit.kind = "external"
            unit.angle_rad = math.radians(buses.entries[node]["VA"])
        else:
            unit.p_kw = 1000 * entry["PG"]
        network.units.append(unit)
    for node in sorted(unserved_references & stopped.keys()):
        bus = network.nodes[node].element
        network.lose_external(f"{stopped[node]} at the reference {bus} is out of service")
    if not any(unit.kind == "external" for unit in network.units):
        for node in sorted(unserved_references - stopped.keys()):
            element = network.nodes[node].element
            network.units.append(SourceUnit(element=element, node=node, kind="external", p_kw=None))
            network.notes.append(f"reference {element} has no generator, and counts as the external grid")
    if idle:
        network.notes.append(f"out of service, so left out: {listed(idle, 3)}")


def _read_extension_units(case: MatpowerCase, buses: _Buses, network: SourceNetwork) -> None:
    idle = []
    for row in (*case.ndgens, *case.storage):
        is_storage = row.matrix == "storage"
        node = buses.node(row, "storage_bus" if is_storage else "gen_bus")
        if node is None or not is_in_service(row):
            idle.append(str(row.element))
        elif is_storage:
            network.units.append(storage_unit(row, node))
        else:
            network.units.append(ndgen_unit(row, node, gens_before=len(case.gens), ac=network.ac))
    if case.ndgens:
        network.notes.append("the generators in mpc.ndgen deliver pref, and can be curtailed to zero")
    if case.storage:
        network.notes.append("mpc.storage is read without its r, x and standing losses")
    if idle:
        network.notes.append(f"out of service, so left out: {listed(idle, 3)}")
