"""`evengrid provision`: write each container's configuration and secrets. Compose runs this."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

from evengrid.cli.grid_source import locating_errors, read_printing_notes
from evengrid.configuring.gateway_configs import NO_GATEWAYS, Gateways, for_devices, gateway_configs
from evengrid.configuring.settings import with_settings
from evengrid.deploy.compose import provision
from evengrid_grid.errors import GridError
from evengrid_importers.options import ImportOptions


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("grid", metavar="GRID")
    parser.add_argument(
        "--into", type=Path, required=True, metavar="DIR", help="where the volumes are mounted"
    )
    parser.add_argument("--devices", action="store_true", help="for a gateway to real devices too")
    parser.add_argument("--remote", action="store_true", help="with --devices: for outside commands too")


def run(args: Namespace) -> int:
    grid = read_printing_notes(args.grid, ImportOptions()).grid
    try:
        grid = with_settings(grid, law=os.environ.get("EVENGRID_CONTROLLER") or None)
    except GridError as error:
        raise GridError(error.cause, file="EVENGRID_CONTROLLER") from None
    gateways = NO_GATEWAYS
    if args.devices:
        with locating_errors(args.grid):
            grid = for_devices(grid)
            gateways = Gateways(gateway_configs(grid), remote=args.remote)
    provision(grid, args.into, gateways)
    print(f"{grid.name} under {grid.control.law}: {len(grid.buses)} buses have their files and logins")
    return 0
