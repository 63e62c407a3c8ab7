"""Recognising a MATPOWER case, and reading it."""

import re

from evengrid_grid.errors import GridError
from evengrid_grid.files.text import MAX_BYTES, read_bytes, read_typed_text
from evengrid_importers.given import Given
from evengrid_importers.network import SourceNetwork


def is_m_file(given: Given) -> bool:
    return given.suffix == ".m"


def is_mat_file(given: Given) -> bool:
    return given.suffix == ".mat"


def sets_buses(given: Given) -> bool:
    if given.suffix in (".yaml", ".yml", ".json"):
        return False
    return bool(re.search(r"(?m)^[ \t]*mpc\.bus\b", given.text))


def read(given: Given) -> SourceNetwork:
    from evengrid_importers.matpower.case import case_of
    from evengrid_importers.matpower.extensions import headings_of, read_extensions
    from evengrid_importers.matpower.matlab import case_fields
    from evengrid_importers.matpower.network import matpower_network

    script = _in_any_code_page(given) if is_m_file(given) else given.text
    case = case_of(case_fields(script))
    read_extensions(case, headings_of(script))
    return matpower_network(case, given.options, name=given.path.stem)


def read_mat(given: Given) -> SourceNetwork:
    from evengrid_importers.matpower.extensions import read_extensions
    from evengrid_importers.matpower.mat_file import mat_case
    from evengrid_importers.matpower.network import matpower_network

    case = mat_case(read_bytes(given.path, MAX_BYTES))
    read_extensions(case, headings={})
    return matpower_network(case, given.options, name=given.path.stem)


def _in_any_code_page(given: Given) -> str:
    """Outside comments and names, which are not used, a case is ASCII: a wrong guess needs no note."""
    encoding = given.options.encoding
    try:
        return read_typed_text(given.path, encoding, notes=[])
    except GridError:
        return read_typed_text(given.path, encoding or "latin-1", notes=[])
