"""Recognising a MATPOWER case, and reading it."""

import re

from evengrid_grid.errors import GridError
from evengrid_grid.files.text import read_typed_text
from evengrid_grid.importing.given import Given
from evengrid_grid.importing.network import Network


def is_m_file(given: Given) -> bool:
    return given.suffix == ".m"


def sets_buses(given: Given) -> bool:
    if given.suffix in (".yaml", ".yml", ".json"):
        return False
    return bool(re.search(r"(?m)^[ \t]*mpc\.bus\b", given.text))


def read(given: Given) -> Network:
    from evengrid_grid.importing.matpower.case import read_case
    from evengrid_grid.importing.matpower.network import matpower_network

    script = _in_any_code_page(given) if is_m_file(given) else given.text
    return matpower_network(read_case(script), given.path.stem, ac=given.options.ac)


def _in_any_code_page(given: Given) -> str:
    """Outside comments and names, which are not used, a case is ASCII: a wrong guess needs no note."""
    encoding = given.options.encoding
    try:
        return read_typed_text(given.path, encoding, notes=[])
    except GridError:
        return read_typed_text(given.path, encoding or "latin-1", notes=[])
