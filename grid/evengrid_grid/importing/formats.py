"""Which reader takes which kind of source."""

from pathlib import Path

from evengrid_grid.importing.assembly import Imported, assemble
from evengrid_grid.importing.csv_tables.network import table_paths, tables_network
from evengrid_grid.importing.matpower.case import read_case
from evengrid_grid.importing.matpower.network import matpower_network
from evengrid_grid.importing.options import ImportOptions
from evengrid_grid.importing.pandapower.network import pandapower_network
from evengrid_grid.importing.pandapower.tables import tables_of_json
from evengrid_grid.importing.simbench.codes import tables_of_code


def import_as(kind: str, path: Path, text: str, options: ImportOptions) -> Imported:
    """`text` is the file's content, or the SimBench code."""
    if kind == "tables":
        network = tables_network(*table_paths(path, options.lines), options)
    elif kind == "matpower":
        network = matpower_network(read_case(text), path.stem)
    elif kind == "simbench":
        network = pandapower_network(tables_of_code(text), options, text)
    else:
        network = pandapower_network(tables_of_json(text), options, path.stem)
    return assemble(network, options)
