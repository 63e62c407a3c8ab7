"""A MATPOWER case as a `SourceNetwork`."""

import math

from evengrid_grid.notes import listed
from evengrid_importers.element import Element
from evengrid_importers.matpower.case import Case, CaseField, limit_kilo, tap_ratio
from evengrid_importers.matpower.columns import BUS_TYPES
from evengrid_importers.matpower.electrical import electrical_tables
from evengrid_importers.matpower.extension_units import is_in_service, ndgen_unit, storage_unit
from evengrid_importers.matpower.site_data import add_site_data
from evengrid_importers.matpower.unread import tell_unread
from evengrid_importers.network import SourceBranch, SourceNetwork, SourceNode, SourceUnit
from evengrid_importers.options import ImportOptions
from evengrid_importers.ratings import coupling_of, stated_rating


def matpower_network(case: Case, options: ImportOptions, *, name: str) -> SourceNetwork:
    network = SourceNetwork(
        name=name, ac=options.ac, notes=["the file states no frequency: 50 Hz", *case.notes]
    )
    for text in case.caveats:
        network.caveat(text)
    buses = _Buses(case, network)
    _read_branches(case, buses, network)
    _read_gens(case, buses, network)
    _read_extension_units(case, buses, network)
    tell_unread(case, network, options)
    if options.ac:
        add_site_data(case, network, buses.entries)
    network.electrical = electrical_tables(case, network)
    return network


class _Buses:
    """Where each bus number is among the network's nodes."""

    def __init__(self, case: Case, network: SourceNetwork) -> None:
        self._nodes: dict[float, int | None] = {}
        self.entries: list[CaseField] = []
        """By node."""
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

    def node(self, entry: CaseField, column: str) -> int | None:
        """None if that bus is isolated."""
        number = entry[column]
        if number not in self._nodes:
            raise entry.fault(column, f"is {number:g}, and there is no such bus")
        return self._nodes[number]


def _read_branches(case: Case, buses: _Buses, network: SourceNetwork) -> None:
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


def _read_gens(case: Case, buses: _Buses, network: SourceNetwork) -> None:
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
        min_kw = limit_kilo(entry["PMIN"])
        max_kw = limit_kilo(entry["PMAX"])
        if node in unserved_references:  # as in MATPOWER, the first generator there takes up the slack
            unserved_references.remove(node)
            angle_rad = math.radians(buses.entries[node]["VA"])
            unit = SourceUnit(
                element=element,
                node=node,
                kind="external",
                p_kw=None,
                min_kw=min_kw,
                max_kw=max_kw,
                angle_rad=angle_rad,
            )
        else:
            p_kw = 1000 * entry["PG"]
            unit = SourceUnit(
                element=element, node=node, kind="generator", p_kw=p_kw, min_kw=min_kw, max_kw=max_kw
            )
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


def _read_extension_units(case: Case, buses: _Buses, network: SourceNetwork) -> None:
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
