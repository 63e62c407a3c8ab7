"""Recognising pandapower's files, and reading its JSON and its Excel file."""

import re
from typing import Any, NoReturn

from evengrid_grid.errors import GridError
from evengrid_importers.given import Given
from evengrid_importers.net_tables import NetTables
from evengrid_importers.network import SourceNetwork
from evengrid_importers.pandapower.old_layout import RESAVE


def is_json_net(given: Given) -> bool:
    return bool(re.match(r"\s*\{", given.text) and re.search(r'"_class"\s*:\s*"pandapowerNet"', given.text))


def read(given: Given) -> SourceNetwork:
    from evengrid_importers.pandapower.tables import tables_of_json

    return _network(tables_of_json(given.text), given)


def is_workbook(given: Given) -> bool:
    titles = {table.title for table in given.tables}
    if "bus" not in titles or given.options.tables:
        return False
    buses = next(table for table in given.tables if table.title == "bus")
    is_as_saved = any(cells[:3] == ["", "name", "vn_kv"] for cells in buses.top_rows())
    return "dtypes" in titles or (is_as_saved and "ext_grid" in titles)


def read_workbook(given: Given) -> SourceNetwork:
    from evengrid_importers.pandapower.workbook import tables_of_workbook

    workbook = given.tables[0].workbook
    assert workbook
    return _network(tables_of_workbook(workbook), given)


def _network(tables: NetTables, given: Given) -> SourceNetwork:
    from evengrid_importers.pandapower.load_column import name_idle_loads, take_loads_from
    from evengrid_importers.pandapower.network import pandapower_network

    take_loads_from(tables, given.options.columns)
    network = pandapower_network(tables, given.options, name=given.path.stem)
    name_idle_loads(tables, network)
    return network


def is_pickle(given: Given) -> bool:
    return given.suffix in (".p", ".pkl", ".pickle")


def refuse_pickle(_: Given) -> NoReturn:
    raise GridError("a pickle can run code, so it is not read; save the net with pandapower.to_json")


def refuse_old_layout(document: dict[str, Any]) -> None:
    """The oldest files do not name their class, and show only in their keys."""
    if "buses" not in document and {"bus", "line", "ext_grid"} <= document.keys():
        raise GridError(RESAVE)
