"""Recognising a grid's tables, and reading them."""

from evengrid_grid.importing.given import Given
from evengrid_grid.importing.network import Network

OPTIONS = ("tables", "columns", "units", "voltage_kv", "base_mva", "slack")


def is_tables(given: Given) -> bool:
    return given.path.is_dir() or bool(given.tables)


def read(given: Given) -> Network:
    from evengrid_grid.importing.csv_tables.network import tables_network

    return tables_network(given)
