"""Recognising PyPSA's export, and reading it."""

import re

from evengrid_grid.files.table_files import TableFile
from evengrid_grid.files.tables import plain_key
from evengrid_importers.given import Given
from evengrid_importers.network import SourceNetwork

_COMPONENTS = ("buses", "lines", "transformers", "loads", "generators", "storage_units", "network")
_TELLING = frozenset(["v_nom", "s_nom", "p_set", "p_nom"])
_WITH_UNIT = re.compile(r"(.*_)?(kw|mw|kva|mva|kv|ohm|amps|a|ka)")
_PLAIN = re.compile(r"|name|bus[01]?|carrier|type|control|active|sign|length|[rxybg]|(v|q|s|sub|num)_.*")
"""PyPSA's own columns, among which no load or rating can hide."""


def is_export(given: Given) -> bool:
    """Tables that borrow some of its names, but keep loads or ratings their own way, are the user's own."""
    options = given.options
    if options.names_tables or options.columns or options.units or options.voltage_kv:
        return False
    tables = {table.name.casefold(): table for table in given.tables}
    if "buses" not in tables or (given.suffix == ".csv" and given.path.stem.casefold() not in _COMPONENTS):
        return False
    keys = {name: _keys(tables[name]) if name in tables else set() for name in _COMPONENTS}
    every = set().union(*keys.values())
    if "pypsa_version" in every:
        return True
    if "bus0" not in every or every.isdisjoint(_TELLING) or any(map(_WITH_UNIT.fullmatch, every)):
        return False
    has_loads = "p_set" in keys["loads"] or "loads-p_set" in tables
    doubtful = set() if has_loads else keys["loads"] | keys["buses"]
    doubtful |= set() if keys["lines"] & {"s_nom", "type"} else keys["lines"]
    return all(map(_PLAIN.fullmatch, doubtful))


def read(given: Given) -> SourceNetwork:
    from evengrid_importers.pypsa.network import pypsa_network

    return pypsa_network(given)


def _keys(table: TableFile) -> set[str]:
    rows = (set(map(plain_key, cells)) for cells in table.top_rows())
    return next((keys for keys in rows if keys & {"name", "bus", "bus0", *_TELLING}), set())
