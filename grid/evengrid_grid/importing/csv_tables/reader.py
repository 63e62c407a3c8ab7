"""Recognising CSV tables, and reading them."""

from evengrid_grid.importing.given import Given
from evengrid_grid.importing.network import Network


def is_tables(given: Given) -> bool:
    return given.path.is_dir() or given.suffix in (".csv", ".tsv") or given.options.lines is not None


def read(given: Given) -> Network:
    from evengrid_grid.importing.csv_tables.network import tables_network
    from evengrid_grid.importing.csv_tables.pairing import table_paths

    return tables_network(table_paths(given.path, given.options.lines), given.options)
