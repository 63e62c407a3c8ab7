"""evengrid dashboard"""

import logging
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
from evengrid.cli.grid_options import DEFAULT_GRID
from evengrid.cli.grid_source import add_source_options, read_source
from evengrid.dashboard.access import TOKEN_VARIABLE, access_for, read_token
from evengrid.dashboard.listening import listen, url_of
from evengrid.deploy.services import DASHBOARD_PORT
from evengrid.live.logs import log_to_stdout
from evengrid_broker.client.endpoint import LOOPBACK
from evengrid_broker.client.health import HealthFile
from evengrid_grid.errors import EvengridError

log = logging.getLogger("evengrid.dashboard")


def add_arguments(parser: ArgumentParser) -> None:
    text = f"the file or example of a running grid, or the folder of a recorded run (default {DEFAULT_GRID})"
    parser.add_argument("grid", nargs="?", default=DEFAULT_GRID, metavar="GRID|RUN", help=text)
    group = parser.add_argument_group("web server")
    text = f"the page's port (default {DASHBOARD_PORT}, or any free one)"
    group.add_argument("--port", type=numbers.port, metavar="N", help=text)
    text = f"default {LOOPBACK}; any address beyond loopback needs a token"
    group.add_argument("--listen", default=LOOPBACK, metavar="ADDRESS", help=text)
    text = f"ask every client for the token in this file (or in ${TOKEN_VARIABLE})"
    group.add_argument("--token-file", type=Path, metavar="FILE", help=text)
    text = "in a container whose port only the host's loopback reaches: need no token"
    group.add_argument("--published-on-loopback", action="store_true", help=text)
    add_broker_options(parser)
    add_source_options(parser)
    add_log_option(parser)
    add_health_option(parser)


def run(args: Namespace) -> int:
    access = access_for(args.listen, read_token(args.token_file), args.published_on_loopback)
    with listen(args.listen, args.port) as listener:
        # These take a while to import. A browser that comes meanwhile waits instead of being refused.
        from evengrid.dashboard.live import LiveGrid
        from evengrid.dashboard.recorded import RecordedRun
        from evengrid.dashboard.server import serve
        from evengrid.runs.recording import read_run

        path = Path(args.grid)
        source: LiveGrid | RecordedRun
        if not path.is_dir():
            endpoint = endpoint_from(args, path.parent if path.is_file() else None)
            source = LiveGrid(read_source(args.grid, args), endpoint)
            what = f"{source.grid.name} on {endpoint.url}"
        elif args.broker or args.login or args.ca_file:
            raise EvengridError(f"{path} is a folder, and a recorded run needs no broker; give a grid file")
        else:
            source = RecordedRun(read_run(path))
            what = f"the recorded run of {source.grid.name}"
        log_to_stdout(args.log_json)
        url = url_of(listener)
        log.info(f"showing {what} at {url}", extra={"event": "listening", "values": {"url": url}})
        return run_until_signal(serve(source, listener, access, HealthFile(args.health_file)))
