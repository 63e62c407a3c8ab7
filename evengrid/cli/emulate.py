"""`evengrid emulate`: serve a site's simulated plant as SunSpec devices on loopback."""

import itertools
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections import defaultdict
from collections.abc import Callable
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
from evengrid.configuring.gateway_configs import with_real_timing
from evengrid.live.emulating import run_emulator
from evengrid.live.logs import log_to_stdout
from evengrid_broker.client.process import allow_connections, free_ports
from evengrid_gateway.emulator.addresses import is_on_loopback, on_loopback
from evengrid_gateway.emulator.console import QUIRKS, USAGE, check_quirk
from evengrid_gateway.emulator.core import Emulator
from evengrid_grid.errors import EvengridError, GridError
from evengrid_grid.files.grid_file import scenario_with_references, write_grid
from evengrid_grid.schema.site import Site
from evengrid_grid.systems import command_text

FIRST_PORT = 15020
HEADING = "Written by `evengrid emulate`, which replaces it. Its devices and meters are emulated."


def add_arguments(parser: ArgumentParser) -> None:
    parser.formatter_class = RawDescriptionHelpFormatter
    quirks = "".join(f"\n  {name:<16}{text}" for name, text in QUIRKS.items())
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
    if args.out or args.port is not None or not is_on_loopback(site):
        out = args.out or Path(f"{site.name}-emulated.yaml")
        _check_replaceable(out, args)
        site = on_loopback(site, _ports(args.port, site))
    emulator = Emulator(site, quirks, play=not args.no_scenario)

    def publish() -> str:
        """Write the site's file once the ports are bound, and return the command that uses it."""
        if out:
            scenario = None
            if reading.path:
                encoding = args.source_encoding
                scenario = scenario_with_references(reading.path, seen_from=out.parent, encoding=encoding)
            write_grid(site, out, HEADING, scenario=scenario)
        return command_text(["evengrid", "up", str(out or args.site), "--devices"])

    log_to_stdout(args.log_json)
    return run_until_signal(run_emulator(emulator, publish, duration_s=args.duration))


def _check_replaceable(out: Path, args: Namespace) -> None:
    refuse_to_replace(out, args.site)
    if out.is_file() and not out.read_bytes().startswith(f"# {HEADING}".encode()):
        raise GridError(
            "exists, and was not written by `evengrid emulate`; choose another with --out", file=str(out)
        )


def _ports(first: int | None, site: Site) -> Callable[[], int]:
    most = 2 * len(site.devices) + len(site.lines)
    if first == 0:
        return iter(free_ports(most)).__next__
    if (first or FIRST_PORT) + most > 2**16:
        raise EvengridError(f"this site may need {most} ports; give a lower --port")
    return itertools.count(first or FIRST_PORT).__next__
