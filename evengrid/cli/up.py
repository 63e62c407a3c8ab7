"""`evengrid up`: run a microgrid live, with a broker, the plant and one agent per bus."""

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from evengrid.cli import numbers
from evengrid.cli.grid_options import add_grid_options, grid_from, own_law_from
from evengrid.cli.grid_source import locating_errors, print_notes
from evengrid.cli.live_options import (
    add_broker_options,
    add_device_options,
    add_keep_option,
    add_log_option,
    check_device_options,
    endpoint_from,
    run_until_signal,
)
from evengrid.cli.ocpp_options import access_from, add_ocpp_option
from evengrid.configuring.gateway_configs import (
    NO_GATEWAYS,
    Gateways,
    for_devices,
    gateway_configs,
    unsafe_fallback,
)
from evengrid.deploy.partition import MOST_SINGLE_AGENTS
from evengrid.deploy.services import DASHBOARD_PORT
from evengrid.live.logs import add_verbose_option, log_line
from evengrid.live.microgrid import Launch
from evengrid.live.session import run_live
from evengrid.live.view import TerminalView
from evengrid.runs.lasting import LastingRecording
from evengrid.runs.recording import recording
from evengrid.runs.run import Run, RunFacts
from evengrid_broker.client.endpoint import Login, read_login, write_login
from evengrid_broker.server.access import REMOTE, new_login
from evengrid_grid.errors import EvengridError


def add_arguments(parser: ArgumentParser) -> None:
    add_grid_options(parser)
    add_broker_options(parser, port=True)
    add_device_options(parser)
    add_ocpp_option(parser)
    text = "let programs with the login in this file set limits and schedules; a missing file is written"
    parser.add_argument("--remote", type=Path, metavar="FILE", help=text)
    parser.add_argument(
        "--embedded-broker",
        action="store_true",
        help="use evengrid's own broker even if Mosquitto is installed",
    )
    parser.add_argument(
        "--duration", type=numbers.positive, metavar="S", help="stop this long after all is ready"
    )
    parser.add_argument(
        "--no-scenario", action="store_true", help="hold the file's values until a command comes"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="record the run there")
    add_keep_option(parser)
    parser.add_argument("--no-dashboard", action="store_true", help="serve no web page")
    text = f"default {DASHBOARD_PORT}, or any free one"
    parser.add_argument("--dashboard-port", type=numbers.port, metavar="N", help=text)
    text = f"default 1 for up to {MOST_SINGLE_AGENTS} buses, then as many as suits the grid"
    parser.add_argument("--agents-per-process", type=numbers.count, metavar="N", help=text)
    add_log_option(parser)
    add_verbose_option(parser)


def _remote_login(path: Path) -> Login:
    if not path.exists():
        write_login(path, new_login(REMOTE))
    login = read_login(path)
    if login.username != REMOTE or not login.password:
        raise EvengridError(
            f"{path}: the login for outside commands has the username {REMOTE} and a password"
        )
    return login


def run(args: Namespace) -> int:
    check_device_options(args)
    grid = grid_from(args)
    gateways = NO_GATEWAYS
    if args.devices:
        with locating_errors(args.grid):
            grid = for_devices(grid)
            configs = gateway_configs(grid)
        ocpp = access_from(args, args.grid, grid.devices)
        gateways = Gateways(configs, writes=args.write, remote=bool(args.remote), ocpp=ocpp)
        print_notes(unsafe_fallback(grid))
    if args.broker and args.embedded_broker:
        raise EvengridError("--broker uses an existing broker and --embedded-broker starts one; choose one")
    if not args.broker and (args.login or args.ca_file):
        raise EvengridError("--login and --ca-file are for an existing broker; name it with --broker")
    if args.remote and (args.broker or args.embedded_broker):
        raise EvengridError("--remote needs the access rules of the Mosquitto that `up` starts itself")
    launch = Launch(
        broker=endpoint_from(args) if args.broker else None,
        port=args.broker_port,
        embedded=args.embedded_broker,
        play_scenario=not (args.no_scenario or args.devices),
        gateways=gateways,
        remote_login=_remote_login(args.remote) if args.remote else None,
        agents_per_process=args.agents_per_process,
        dashboard=not args.no_dashboard,
        dashboard_port=args.dashboard_port,
        own_law=own_law_from(args),
        verbose=args.verbose,
    )
    controller = args.controller or grid.control.law
    facts = RunFacts(
        mode="live", controller=controller, duration_s=args.duration, play_scenario=launch.play_scenario
    )
    record = Run(grid, facts)
    view = TerminalView(args.log_json)
    with ExitStack() as stack:
        on_frame = None
        lasting = None
        if args.out and args.devices:
            lasting = LastingRecording(grid, args.out, keep_mb=args.keep_mb, warn=partial(_warn, view))
            stack.enter_context(lasting.opened())
        elif args.out:
            on_frame = stack.enter_context(recording(record, args.out, forget=True))
        stack.enter_context(view.shown())
        return run_until_signal(
            run_live(record, launch, view, on_frame, login_file=args.login, lasting=lasting)
        )


def _warn(view: TerminalView, text: str) -> None:
    view.log(log_line(source="up", event="unrecorded", text=text, level="warning"))
