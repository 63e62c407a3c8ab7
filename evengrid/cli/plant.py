"""`evengrid plant`: run the simulated plant alone, or the monitor of real devices."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from evengrid.cli import numbers
from evengrid.cli.grid_options import add_grid_options, grid_from
from evengrid.cli.grid_source import locating_errors
from evengrid.cli.live_options import (
    add_broker_options,
    add_health_option,
    add_log_option,
    endpoint_from,
    run_until_signal,
)
from evengrid.live.logs import log_to_stdout
from evengrid_broker.client.process import HealthFile
from evengrid_plant.shell import PlantShell


def add_arguments(parser: ArgumentParser) -> None:
    add_grid_options(parser)
    add_broker_options(parser)
    parser.add_argument(
        "--no-scenario", action="store_true", help="leave the loads alone until a command comes"
    )
    text = "simulate nothing, and report to operators what the gateways of real devices read"
    parser.add_argument("--devices", action="store_true", help=text)
    text = "with --devices: take commands from whoever the broker's access rules let send them"
    parser.add_argument("--remote", action="store_true", help=text)
    text = "start the clock after this long even if agents are missing (default 60)"
    parser.add_argument("--wait", type=numbers.non_negative, default=60.0, metavar="S", help=text)
    add_log_option(parser)
    add_health_option(parser)


def run(args: Namespace) -> int:
    grid = grid_from(args)
    source = Path(args.grid)
    endpoint = endpoint_from(args, source.parent if source.is_file() else None)
    log_to_stdout(args.log_json)
    health = HealthFile(args.health_file)
    if args.devices:
        # A simulated plant needs none of this, and starts sooner without.
        from evengrid.configuring.gateway_configs import for_devices, uplinks_of
        from evengrid_gateway.monitor.shell import MonitorShell

        with locating_errors(args.grid):
            site = for_devices(grid)
        monitor = MonitorShell(
            site, uplinks_of(site), endpoint, wait_s=args.wait, health=health, remote=args.remote
        )
        return run_until_signal(monitor.run())
    shell = PlantShell(grid, endpoint, play=not args.no_scenario, wait_s=args.wait, health=health)
    return run_until_signal(shell.run())
