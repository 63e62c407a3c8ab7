"""Reading the GRID argument."""

from argparse import ArgumentParser, Namespace

from evengrid_grid.model import Grid
from evengrid_grid.reading import read_grid


def add_source_options(parser: ArgumentParser) -> None:
    """Flags that say how to read GRID. A grid file needs none."""


def read_source(source: str, args: Namespace) -> Grid:
    return read_grid(source)
