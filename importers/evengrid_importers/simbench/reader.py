"""Recognising a SimBench code or folder, and reading its grid."""

from evengrid_importers.given import Given
from evengrid_importers.network import SourceNetwork
from evengrid_importers.simbench.codes import net_of_code, simbench_code


def is_code(name: str) -> bool:
    return simbench_code(name) is not None


def is_csv_folder(given: Given) -> bool:
    nodes = [table for table in given.tables if table.name.casefold() == "node" and not table.workbook]
    is_meant = given.path.is_dir() or given.path.stem.casefold() in ("node", "line", "load")
    return is_meant and any({"id", "vmR"} <= set(cells) for table in nodes for cells in table.top_rows())


def read_csv_folder(given: Given) -> SourceNetwork:
    from evengrid_importers.pandapower.network import pandapower_network
    from evengrid_importers.pandapower.tables import tables_of_net
    from evengrid_importers.simbench.csv_folder import net_of_tables

    net = net_of_tables(given.tables, decimal=given.options.decimal, notes=given.notes)
    folder = given.tables[0].path.resolve().parent
    return pandapower_network(tables_of_net(net), given.options, name=folder.name)


def read(given: Given) -> SourceNetwork:
    from evengrid_importers.pandapower.network import pandapower_network
    from evengrid_importers.pandapower.tables import tables_of_net

    code = simbench_code(given.name) or ""
    return pandapower_network(tables_of_net(net_of_code(code)), given.options, name=code)
