"""Recognising a SimBench code, and reading its grid."""

from evengrid_grid.importing.given import Given
from evengrid_grid.importing.network import Network
from evengrid_grid.importing.simbench.codes import net_of_code, simbench_code


def is_code(name: str) -> bool:
    return simbench_code(name) is not None


def read(given: Given) -> Network:
    from evengrid_grid.importing.pandapower.network import pandapower_network
    from evengrid_grid.importing.pandapower.tables import tables_of_net

    code = simbench_code(given.name) or ""
    return pandapower_network(tables_of_net(net_of_code(code)), given.options, name=code)
