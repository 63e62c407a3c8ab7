"""Recognising a grid's tables, and reading them."""

from evengrid_importers.given import Given
from evengrid_importers.network import SourceNetwork

OPTIONS = ("tables", "columns", "units", "voltage_kv", "base_mva", "slack")


def is_tables(given: Given) -> bool:
    return given.path.is_dir() or bool(given.tables)


def read(given: Given) -> SourceNetwork:
    from evengrid_importers.csv_tables.network import tables_network

    return tables_network(given)
