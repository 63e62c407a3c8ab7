"""Recognising pandapower's files, and reading its JSON."""

import re
from typing import Any, NoReturn

from evengrid_grid.errors import GridError
from evengrid_grid.importing.given import Given
from evengrid_grid.importing.network import Network
from evengrid_grid.importing.pandapower.old_layout import RESAVE


def is_json_net(given: Given) -> bool:
    return bool(re.match(r"\s*\{", given.text) and re.search(r'"_class"\s*:\s*"pandapowerNet"', given.text))


def read(given: Given) -> Network:
    from evengrid_grid.importing.pandapower.network import pandapower_network
    from evengrid_grid.importing.pandapower.tables import tables_of_json

    return pandapower_network(tables_of_json(given.text), given.options, name=given.path.stem)


def is_pickle(given: Given) -> bool:
    return given.suffix in (".p", ".pkl", ".pickle")


def refuse_pickle(_: Given) -> NoReturn:
    raise GridError("a pickle can run code, so it is not read; save the net with pandapower.to_json")


def refuse_old_layout(document: dict[str, Any]) -> None:
    """The oldest files do not name their class, and show only in their keys."""
    if "buses" not in document and {"bus", "line", "ext_grid"} <= document.keys():
        raise GridError(RESAVE)
