"""Where the public grid feeds tables that do not mark it."""

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.notes import Caveat
from evengrid_importers.csv_tables.bus_list import BusList
from evengrid_importers.element import Element
from evengrid_importers.network import SourceNetwork, SourceUnit
from evengrid_importers.options import ImportOptions


def add_the_mains(
    network: SourceNetwork, buses: BusList, options: ImportOptions, *, may_be_an_island: bool
) -> None:
    """`may_be_an_island` is for tables in evengrid's own words, where no `external` means none."""
    if options.slack is not None:
        node = buses.named(options.slack)
        if node is None:
            names = [_name(network, i) for i in range(len(network.nodes))]
            raise GridError(f"--slack: unknown bus {options.slack!r}{suggestion(options.slack, names)}")
        marked = [unit for unit in network.units if unit.kind == "external"]
        if marked and all(unit.node != node for unit in marked):
            cause = f"the tables mark bus {_name(network, marked[0].node)} as the external grid"
            raise GridError(f"--slack: {cause}; to overrule that, add --column HEADING=ignore")
        if not marked:
            _connect(network, node)
        return
    supplied = {unit.node for unit in network.units if unit.kind != "load"}
    supplied |= {node for bus in options.suppliers if (node := buses.named(bus)) is not None}
    if options.island or any(unit.kind == "external" for unit in network.units):
        return
    if supplied and may_be_an_island:
        return
    root = _root(network)
    if root is None and not supplied:
        raise GridError(
            "nothing supplies this grid; name the bus of the public grid with --slack BUS, "
            "or add a supplier with --supplier BUS=KW"
        )
    if root is None or (root in supplied and not _has_only_fixed_infeed(network, root, options)):
        if not options.suppliers:
            cause = "no bus is marked as the external grid, so this is an island"
            network.notes.append(Caveat(f"{cause}; if it is none, add --slack BUS"))
        return
    _connect(network, root)
    name = _name(network, root)
    network.notes.append(
        Caveat(
            f"no bus is marked as the external grid, so it is put at bus {name}, where the lines start; "
            f"confirm that with --slack '{name}', or name another"
        )
    )


def _has_only_fixed_infeed(network: SourceNetwork, root: int, options: ImportOptions) -> bool:
    """Such as PV on the substation's roof, which cannot be what supplies the feeder."""
    if _name(network, root) in options.suppliers:
        return False
    return all(unit.max_kw is None or unit.kind == "pv" for unit in network.units if unit.node == root)


def _root(network: SourceNetwork) -> int | None:
    """The one bus that no closed line runs to."""
    ends = {branch.end for branch in network.branches if branch.closed}
    roots = [node for node in range(len(network.nodes)) if node not in ends]
    return roots[0] if len(roots) == 1 else None


def _connect(network: SourceNetwork, node: int) -> None:
    element = Element("grid at" if network.ac else "supplier at", _name(network, node))
    network.units.insert(0, SourceUnit(element=element, node=node, kind="external", p_kw=None))


def _name(network: SourceNetwork, node: int) -> str:
    element = network.nodes[node].element
    return element.name or str(element.key)
