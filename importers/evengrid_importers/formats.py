"""The formats of other tools: how each is recognised, and which reader takes it.

A new format is a folder here, and an entry in `FORMATS`. The folder's `reader` module is loaded
for every grid, so it imports the rest of its folder only inside `read`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from evengrid_importers.csv_tables import reader as csv_tables
from evengrid_importers.given import Given
from evengrid_importers.matpower import reader as matpower
from evengrid_importers.network import SourceNetwork
from evengrid_importers.pandapower import reader as pandapower
from evengrid_importers.pypsa import reader as pypsa
from evengrid_importers.simbench import reader as simbench


def _never(_: object) -> bool:
    return False


@dataclass(frozen=True, kw_only=True)
class Format:
    read: Callable[[Given], SourceNetwork]
    by_code: Callable[[str], bool] = _never
    """Asked of a name that is no file."""
    by_path: Callable[[Given], bool] = _never
    """Asked before the file is opened, since it may be a folder or not text."""
    by_text: Callable[[Given], bool] = _never
    """Asked if no format knows the path."""
    takes: tuple[str, ...] = ()
    """Of the options that are not for every format."""


# Where two formats would answer the same question with yes, the earlier one wins.
FORMATS = (
    Format(by_code=simbench.is_code, read=simbench.read),
    Format(by_path=simbench.is_csv_folder, read=simbench.read_csv_folder),
    Format(by_path=pandapower.is_workbook, read=pandapower.read_workbook, takes=("columns",)),
    Format(by_path=pypsa.is_export, read=pypsa.read, takes=("slack", "snapshot")),
    Format(by_path=csv_tables.is_tables, read=csv_tables.read, takes=csv_tables.OPTIONS),
    Format(by_path=matpower.is_mat_file, read=matpower.read_mat),
    Format(by_path=pandapower.is_pickle, read=pandapower.refuse_pickle),
    Format(by_text=pandapower.is_json_net, read=pandapower.read, takes=("columns",)),
    Format(by_path=matpower.is_m_file, by_text=matpower.sets_buses, read=matpower.read),
)


def format_of_code(name: str) -> Format | None:
    return next((each for each in FORMATS if each.by_code(name)), None)


def format_of_file(given: Given) -> Format | None:
    """None leaves it to be read as a grid file."""
    for each in FORMATS:
        if each.by_path(given):
            return each
    return next((each for each in FORMATS if each.by_text(given)), None)


def refuse_foreign(document: dict[str, Any]) -> None:
    """For YAML or JSON that no format has taken, and that still is no grid file."""
    pandapower.refuse_old_layout(document)
