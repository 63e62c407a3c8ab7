"""`evengrid dashboard`: serve the web page of a running grid or a recorded run."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from evengrid.cli import numbers
from evengrid.cli.grid_options import DEFAULT_GRID
from evengrid.cli.grid_source import add_source_options
from evengrid.cli.live_options import (
    add_broker_options,
    add_grid_name_option,
    add_health_option,
    add_log_option,
)
from evengrid.dashboard.access import TOKEN_VARIABLE, access_for, read_token
from evengrid.dashboard.listening import listen
from evengrid.deploy.services import DASHBOARD_PORT
from evengrid_broker.client.endpoint import LOOPBACK
from evengrid_broker.client.process import HealthFile
from evengrid_grid.errors import EvengridError


def add_arguments(parser: ArgumentParser) -> None:
    text = (
        "the file or example of a running grid, or the folder of a recorded run "
        f"(default: the grid that you are running, or else {DEFAULT_GRID})"
    )
    parser.add_argument("grid", nargs="?", metavar="GRID|RUN", help=text)
    add_grid_name_option(parser)
    group = parser.add_argument_group("web server")
    text = f"the page's port (default {DASHBOARD_PORT}, or any free one)"
    group.add_argument("--port", type=numbers.port, metavar="N", help=text)
    text = f"default {LOOPBACK}; any address beyond loopback needs a token"
    group.add_argument("--listen", default=LOOPBACK, metavar="ADDRESS", help=text)
    text = f"ask every client for the token in this file (or in ${TOKEN_VARIABLE})"
    group.add_argument("--token-file", type=Path, metavar="FILE", help=text)
    text = "in a container whose port only the host's loopback reaches: need no token"
    group.add_argument("--published-on-loopback", action="store_true", help=text)
    add_broker_options(parser, finds=True)
    add_source_options(parser)
    add_log_option(parser)
    add_health_option(parser)


def run(args: Namespace) -> int:
    access = access_for(args.listen, read_token(args.token_file), args.published_on_loopback)
    with listen(args.listen, args.port) as listener:
        # These take a while to import. A browser that comes meanwhile waits instead of being refused.
        from evengrid.cli.dashboard_sources import Server, show_live, show_recorded

        server = Server(listener=listener, access=access, health=HealthFile(args.health_file))
        is_recorded = args.grid is not None and Path(args.grid).is_dir()
        if is_recorded and (args.broker or args.login or args.ca_file or args.grid_name):
            raise EvengridError(
                f"{Path(args.grid)} is a folder, and a recorded run needs no broker; give a grid file"
            )
        return show_recorded(args, server) if is_recorded else show_live(args, server)
