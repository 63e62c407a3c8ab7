"""`evengrid record`: keep a lasting recording of a site that runs on real devices."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from evengrid.cli.grid_source import locating_errors, read_printing_notes
from evengrid.cli.live_options import (
    add_broker_options,
    add_keep_option,
    add_log_option,
    endpoint_from,
    run_until_signal,
)
from evengrid.configuring.gateway_configs import for_devices
from evengrid.live.logs import log_to_stdout
from evengrid.live.operator import Operator
from evengrid.live.recorder import DeviceRecorder
from evengrid.runs.lasting import LastingRecording
from evengrid_importers.options import ImportOptions

log = logging.getLogger("evengrid.record")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("site", metavar="SITE", help="the file of the site that is running")
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="DIR", help="where to record")
    add_keep_option(parser)
    add_broker_options(parser, port=True)
    add_log_option(parser)


def run(args: Namespace) -> int:
    grid = read_printing_notes(args.site, ImportOptions()).grid
    with locating_errors(args.site):
        site = for_devices(grid)
    operator = Operator(endpoint_from(args, Path(args.site).parent), site.name)
    log_to_stdout(args.log_json)
    recording = LastingRecording(site, args.out, keep_mb=args.keep_mb, warn=log.warning)
    DeviceRecorder(recording, operator)
    with recording.opened():
        log.info(f"recording {site.name} into {args.out}", extra={"event": "started"})
        return run_until_signal(operator.link.run())
