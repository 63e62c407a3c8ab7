"""`evengrid emulate`: serve a site's simulated plant as SunSpec devices and OCPP chargers, on loopback."""

import itertools
import time
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from evengrid.cli import numbers
from evengrid.cli.grid_source import (
    add_source_options,
    locating_errors,
    read_printing_notes,
    refuse_to_replace,
    source_options,
)
from evengrid.cli.live_options import add_log_option, run_until_signal
from evengrid.cli.ocpp_options import access_path_of
from evengrid.configuring.gateway_configs import with_real_timing
from evengrid.live.emulating import run_emulator
from evengrid.live.logs import log_to_stdout
from evengrid_broker.client.process import allow_connections, free_ports
from evengrid_gateway.emulator.addresses import is_on_loopback, on_loopback
from evengrid_gateway.emulator.console import QUIRKS, USAGE, check_quirk
from evengrid_gateway.emulator.core import Emulator
from evengrid_gateway.ocpp.access import OcppAccess, new_access, read_access, write_access_file
from evengrid_gateway.point_map import ocpp_ids_of
from evengrid_grid.errors import EvengridError, GridError
from evengrid_grid.files.grid_file import scenario_with_references, write_grid
from evengrid_grid.schema.site import Site
from evengrid_grid.systems import command_text

FIRST_PORT = 15020
HEADING = "Written by `evengrid emulate`, which replaces it. Its devices and meters are emulated."


def add_arguments(parser: ArgumentParser) -> None:
    parser.formatter_class = RawDescriptionHelpFormatter
    quirks = "".join(f"\n  {name:<20}{text}" for name, text in QUIRKS.items())
    parser.epilog = f"While it runs, {USAGE}.\n\nquirks:{quirks}"
    parser.add_argument("site", metavar="SITE", help="a site's file, or an example such as farm")
    text = "where to write the site with the emulator's addresses (default NAME-emulated.yaml)"
    parser.add_argument("-o", "--out", type=Path, metavar="FILE", help=text)
    text = f"the first of the ports (default {FIRST_PORT}); 0 picks free ones"
    parser.add_argument("--port", type=numbers.port, metavar="N", help=text)
    text = "give every device a quirk, or only that line's meter or that device; may be repeated"
    parser.add_argument("--quirk", action="append", default=[], metavar="[NAME=]QUIRK", help=text)
    parser.add_argument("--no-scenario", action="store_true", help="hold the file's values until one is set")
    parser.add_argument("--duration", type=numbers.positive, metavar="S", help="stop after this long")
    add_log_option(parser)
    add_source_options(parser)


def run(args: Namespace) -> int:
    quirks: dict[str, set[str]] = defaultdict(set)
    for text in args.quirk:
        name, _, quirk = text.rpartition("=")
        check_quirk(quirk)
        quirks[name].add(quirk)
    reading = read_printing_notes(args.site, source_options(args))
    with locating_errors(args.site):
        site = with_real_timing(reading.grid)
    allow_connections(3 * (len(site.lines) + len(site.devices)))
    out = None
    ocpp = _access_at(access_path_of(args.site), site)
    dials_loopback = bool(ocpp and ocpp.is_on_loopback) or not ocpp_ids_of(site.devices)
    if args.out or args.port is not None or not (is_on_loopback(site) and dials_loopback):
        out = args.out or Path(f"{site.name}-emulated.yaml")
        _check_replaceable(out, args)
        next_port = _ports(args.port, site)
        site = on_loopback(site, next_port)
        ocpp = _emulated_access(access_path_of(out), site, next_port, args)
    emulator = Emulator(site, quirks, play=not args.no_scenario, utc_s=time.time())

    def publish() -> str:
        """Write the site's file once the ports are bound, and return the command that uses it."""
        if out:
            scenario = None
            if reading.path:
                encoding = args.source_encoding
                scenario = scenario_with_references(reading.path, seen_from=out.parent, encoding=encoding)
            write_grid(site, out, HEADING, scenario=scenario)
            if ocpp:
                write_access_file(access_path_of(out), ocpp, heading=HEADING)
        return command_text(["evengrid", "up", str(out or args.site), "--devices"])

    log_to_stdout(args.log_json)
    return run_until_signal(run_emulator(emulator, publish, duration_s=args.duration, ocpp=ocpp))


def _access_at(path: Path, site: Site) -> OcppAccess | None:
    ids = ocpp_ids_of(site.devices)
    return read_access(path, ids) if ids and path.is_file() else None


def _emulated_access(
    path: Path, site: Site, next_port: Callable[[], int], args: Namespace
) -> OcppAccess | None:
    """Keeps an earlier run's passwords, which a running gateway still holds. It never copies real ones."""
    ids = ocpp_ids_of(site.devices)
    if not ids:
        return None
    _check_replaceable(path, args)
    earlier = None
    with suppress(GridError):
        earlier = _access_at(path, site)
    return OcppAccess(port=next_port(), passwords=(earlier or new_access(ids)).passwords)


def _check_replaceable(out: Path, args: Namespace) -> None:
    refuse_to_replace(out, args.site)
    if out.is_file() and not out.read_bytes().startswith(f"# {HEADING}".encode()):
        raise GridError(
            "exists, and was not written by `evengrid emulate`; choose another with --out", file=str(out)
        )


def _ports(first: int | None, site: Site) -> Callable[[], int]:
    most = 2 * len(site.devices) + len(site.lines) + 1
    if first == 0:
        return iter(free_ports(most)).__next__
    if (first or FIRST_PORT) + most > 2**16:
        raise EvengridError(f"this site may need {most} ports; give a lower --port")
    return itertools.count(first or FIRST_PORT).__next__
