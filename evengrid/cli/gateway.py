"""`evengrid gateway`: join the real devices of some buses to their agents."""

from argparse import ArgumentParser, Namespace
from ipaddress import ip_address
from pathlib import Path

from evengrid.cli.grid_source import locating_errors, print_notes, read_printing_notes
from evengrid.cli.live_options import (
    WRITE_HELP,
    add_broker_options,
    add_health_option,
    add_log_option,
    endpoint_from,
    run_until_signal,
    safe_id,
)
from evengrid.cli.ocpp_options import access_from, add_ocpp_option
from evengrid.live.logs import log_to_stdout
from evengrid_broker.client.process import HealthFile, allow_connections
from evengrid_gateway.config import GATEWAY_FILE, GatewayConfig, read_gateway_config
from evengrid_gateway.ocpp.access import ACCESS_FILE, read_access
from evengrid_gateway.point_map import ocpp_ids_of
from evengrid_gateway.shell import GatewayShell
from evengrid_grid.errors import EvengridError
from evengrid_importers.options import ImportOptions


def add_arguments(parser: ArgumentParser) -> None:
    text = f"a gateway's folder from `evengrid deploy --devices`, or its {GATEWAY_FILE}, or a site's file"
    parser.add_argument("source", metavar="FOLDER|SITE", help=text)
    parser.add_argument(
        "--buses",
        type=lambda text: [safe_id(each.strip()) for each in text.split(",")],
        metavar="A,B",
        help="of a site's file, serve only these buses",
    )
    parser.add_argument("--write", action="store_true", help=WRITE_HELP)
    text = "give the devices back to their own control, with no limit from evengrid, and end"
    parser.add_argument("--release", action="store_true", help=text)
    add_ocpp_option(parser)
    text = "the IP address at which chargers dial in, in place of that file's; a container needs 0.0.0.0"
    parser.add_argument("--ocpp-listen", type=ip_address, metavar="ADDRESS", help=text)
    add_broker_options(parser)
    add_log_option(parser)
    add_health_option(parser)


def run(args: Namespace) -> int:
    path = Path(args.source)
    path = path / GATEWAY_FILE if path.is_dir() else path
    if path.name.lower() != GATEWAY_FILE:
        config = _config_from_site(args.source, args.buses)
        ocpp = access_from(args, args.source, config.devices)
    elif args.buses:
        raise EvengridError(f"--buses is for a site's file; {path} already names its buses")
    else:
        config = read_gateway_config(path)
        ids = ocpp_ids_of(config.devices)
        ocpp = read_access(args.ocpp or path.with_name(ACCESS_FILE), ids) if ids else None
    if ocpp and args.ocpp_listen:
        ocpp = ocpp.model_copy(update={"listen": str(args.ocpp_listen)})
    endpoint = endpoint_from(args, path.parent if path.is_file() else None)
    allow_connections(len(config.lines) + 2 * len(config.devices))
    log_to_stdout(args.log_json)
    health = HealthFile(args.health_file)
    shell = GatewayShell(
        config, endpoint, writes=args.write or args.release, health=health, releases=args.release, ocpp=ocpp
    )
    return run_until_signal(shell.run())


def _config_from_site(source: str, buses: list[str] | None) -> GatewayConfig:
    # A gateway that has its folder needs none of this, and starts sooner without.
    from evengrid.configuring.gateway_configs import for_devices, gateway_configs, unsafe_fallback

    grid = read_printing_notes(source, ImportOptions()).grid
    with locating_errors(source):
        site = for_devices(grid)
        (config,) = gateway_configs(site, [buses] if buses else None)
    print_notes(unsafe_fallback(site))
    return config
