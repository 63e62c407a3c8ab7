"""evengrid plant"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from evengrid.cli import numbers
from evengrid.cli.broker_options import (
    add_broker_options,
    add_health_option,
    add_log_option,
    endpoint_from,
    run_until_signal,
)
from evengrid.cli.grid_options import add_grid_options, grid_from
from evengrid.live.logs import log_to_stdout
from evengrid_broker.client.health import HealthFile
from evengrid_plant.shell import PlantShell


def add_arguments(parser: ArgumentParser) -> None:
    add_grid_options(parser)
    add_broker_options(parser)
    parser.add_argument(
        "--no-scenario", action="store_true", help="leave the loads alone until a command comes"
    )
    text = "start the clock after this long even if agents are missing (default 60)"
    parser.add_argument("--wait", type=numbers.non_negative, default=60.0, metavar="S", help=text)
    add_log_option(parser)
    add_health_option(parser)


def run(args: Namespace) -> int:
    grid = grid_from(args)
    source = Path(args.grid)
    endpoint = endpoint_from(args, source.parent if source.is_file() else None)
    log_to_stdout(args.log_json)
    shell = PlantShell(
        grid, endpoint, play=not args.no_scenario, wait_s=args.wait, health=HealthFile(args.health_file)
    )
    return run_until_signal(shell.run())
