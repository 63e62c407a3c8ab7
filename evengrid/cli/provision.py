"""evengrid provision"""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

from evengrid.cli.grid_source import read_aloud
from evengrid.configuring.settings import with_settings
from evengrid.deploy.compose import provision
from evengrid_grid.errors import GridError
from evengrid_grid.importing.options import ImportOptions


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("grid", metavar="GRID")
    parser.add_argument(
        "--into", type=Path, required=True, metavar="DIR", help="where the volumes are mounted"
    )


def run(args: Namespace) -> int:
    grid = read_aloud(args.grid, ImportOptions()).grid
    try:
        grid = with_settings(grid, law=os.environ.get("EVENGRID_CONTROLLER") or None)
    except GridError as error:
        raise GridError(error.cause, file="EVENGRID_CONTROLLER") from None
    provision(grid, args.into)
    print(f"{grid.name} under {grid.control.law}: {len(grid.buses)} buses have their files and logins")
    return 0
