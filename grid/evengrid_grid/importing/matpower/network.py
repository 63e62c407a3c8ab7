"""A MATPOWER case as a `Network`."""

import math

from evengrid_grid.importing.element import Element
from evengrid_grid.importing.matpower.case import Case, Entry
from evengrid_grid.importing.matpower.columns import BUS_TYPES
from evengrid_grid.importing.matpower.electrical import electrical_tables
from evengrid_grid.importing.network import Branch, Network, Node, Unit
from evengrid_grid.importing.ratings import coupling_of, stated_rating
from evengrid_grid.notes import listed

_NO_LIMIT_MW = 9_999


def matpower_network(case: Case, name: str) -> Network:
    network = Network(name, notes=["the file states no frequency: 50 Hz"])
    nodes, buses = _read_buses(case, network)

    def node(entry: Entry, column: str) -> int | None:
        if entry[column] not in nodes:
            raise entry.fault(column, f"is {entry[column]:g}, and there is no such bus")
        return nodes[entry[column]]

    for entry in case.branches:
        start = node(entry, "F_BUS")
        end = node(entry, "T_BUS")
        if entry["RATE_A"] < 0:
            raise entry.fault("RATE_A", "must not be negative")
        if start is not None and end is not None:
            mva = stated_rating(entry["RATE_A"])
            coupling_kw = coupling_of(1000 * case.base_mva, entry["BR_X"] * (entry["TAP"] or 1))
            closed = entry["BR_STATUS"] > 0
            shift_rad = math.radians(entry["SHIFT"])
            element = Element("branch", entry.key)
            network.branches.append(
                Branch(element, start, end, mva and 1000 * mva, coupling_kw, closed, shift_rad)
            )
    references = {i for i, bus in enumerate(buses) if bus["BUS_TYPE"] == BUS_TYPES["REF"]}
    idle = []
    for entry in case.gens:
        element = Element("gen", entry.key)
        if (at := node(entry, "GEN_BUS")) is None or entry["GEN_STATUS"] <= 0:
            idle.append(str(element))
            continue
        low, high = (1000 * mw if abs(mw) < _NO_LIMIT_MW else None for mw in (entry["PMIN"], entry["PMAX"]))
        if at in references:  # as in MATPOWER, the first generator there takes up the slack
            references.remove(at)
            network.units.append(
                Unit(element, at, "external", None, low, high, angle_rad=math.radians(buses[at]["VA"]))
            )
        else:
            network.units.append(Unit(element, at, "generator", 1000 * entry["PG"], low, high))
    if references and not any(unit.kind == "external" for unit in network.units):
        for at in sorted(references):
            network.units.append(Unit(network.nodes[at].element, at, "external", None))
            network.notes.append(
                f"reference {network.nodes[at].element} has no generator, and counts as the external grid"
            )
    if idle:
        network.notes.append(f"out of service, so left out: {listed(idle, 3)}")
    if case.others:
        network.notes.append(f"not modelled, so left out with any power in them: {listed(case.others, 40)}")
    network.electrical = electrical_tables(case, network)
    return network


def _read_buses(case: Case, network: Network) -> tuple[dict[float, int | None], list[Entry]]:
    """The node of each bus number, which is None for an isolated bus, and the entry of each node."""
    nodes: dict[float, int | None] = {}
    kept: list[Entry] = []
    isolated = []
    shunts = []
    for entry in case.buses:
        number = entry["BUS_I"]
        if number in nodes or not number.is_integer() or number < 0:
            raise entry.fault("BUS_I", f"must be a whole number that no other bus has, not {number:g}")
        if entry["BUS_TYPE"] not in BUS_TYPES.values():
            raise entry.fault("BUS_TYPE", f"must be 1, 2, 3 or 4, not {entry['BUS_TYPE']:g}")
        element = Element("bus", int(number))
        if entry["BUS_TYPE"] == BUS_TYPES["NONE"]:
            nodes[number] = None
            isolated.append(f"{element} with {1000 * entry['PD']:g} kW")
            continue
        nodes[number] = len(kept)
        kept.append(entry)
        network.nodes.append(Node(element, 1000 * (entry["PD"] + entry["GS"])))
        if entry["GS"]:
            shunts.append(str(element))
    if isolated:
        network.notes.append(f"marked as isolated, so left out: {listed(isolated)}")
    if shunts:
        network.notes.append(
            f"shunts count as the load that they draw at nominal voltage: {listed(shunts, 3)}"
        )
    return nodes, kept
