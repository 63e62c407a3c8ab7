"""What `evengrid dashboard` shows: a recorded run, or a running grid that it may have to find."""

import logging
import socket
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from evengrid.cli.grid_options import DEFAULT_GRID
from evengrid.cli.grid_source import read_source
from evengrid.cli.live_options import endpoint_from, run_until_signal
from evengrid.cli.running_grid import search_from, until_replaced
from evengrid.dashboard.access import Access
from evengrid.dashboard.listening import url_of
from evengrid.dashboard.live import LiveGrid
from evengrid.dashboard.recorded import RecordedRun
from evengrid.dashboard.server import serve
from evengrid.live.discovery import GridSearch
from evengrid.live.logs import log_to_stdout
from evengrid.live.running_grids import RunningGrid, grid_in
from evengrid.runs.recording import read_run
from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.client.process import HealthFile
from evengrid_grid.errors import EvengridError
from evengrid_grid.schema.grid import AnyGrid
from evengrid_importers.sources import read_grid

log = logging.getLogger("evengrid.dashboard")


@dataclass(frozen=True)
class Server:
    """The dashboard's port and access rules, which outlast each grid that it shows."""

    listener: socket.socket
    access: Access
    health: HealthFile

    async def show(self, source: LiveGrid | RecordedRun, what: str) -> None:
        url = url_of(self.listener)
        log.info(f"showing {what} at {url}", extra={"event": "listening", "values": {"url": url}})
        with self.listener.dup() as listener:  # it is closed with the source, and the port stays ours
            await serve(source, listener, self.access, self.health)


def show_recorded(args: Namespace, server: Server) -> int:
    source = RecordedRun(read_run(Path(args.grid)))
    log_to_stdout(args.log_json)
    return run_until_signal(server.show(source, f"the recorded run of {source.grid.name}"))


def show_live(args: Namespace, server: Server) -> int:
    given = None if args.grid is None else read_source(args.grid, args)
    if given and args.grid_name not in (None, given.name):
        raise EvengridError(
            f"{args.grid} is the grid {given.name!r}, not {args.grid_name!r}; leave out --grid"
        )
    log_to_stdout(args.log_json)
    return run_until_signal(_show_live(args, given, server))


async def _show_live(args: Namespace, given: AnyGrid | None, server: Server) -> None:
    folder = Path(args.grid).parent if given and Path(args.grid).is_file() else None
    search = search_from(args, name=given.name if given else None, folder=folder)
    default = search.default if search else endpoint_from(args, folder)
    if search:
        found = await search.own_choice()
    else:
        found = None if given else await _own_grid_on(default, name=args.grid_name)
    while True:
        grid = given or _grid_of(found, args)
        endpoint = search.endpoint_of(found) if search and found else default
        source = LiveGrid(grid, endpoint)
        work = server.show(source, f"{grid.name} on {endpoint.url}")
        found = await until_replaced(work, search, source.operator, url=endpoint.url, any_name=not found)


async def _own_grid_on(endpoint: Endpoint, *, name: str | None) -> RunningGrid | None:
    grids = await GridSearch(default=endpoint, tell=log.info).own_grids()
    there = [each for each in grids if each.url == endpoint.url and name in (None, each.name)]
    return there[0] if len(there) == 1 else None


def _grid_of(found: RunningGrid | None, args: Namespace) -> AnyGrid:
    """Read the grid from the running plant's own file, which has all that `up`'s flags have changed."""
    advice = "give its file: evengrid dashboard FILE"
    if not found:
        if args.grid_name not in (None, DEFAULT_GRID):
            raise EvengridError(
                f"no grid of yours named {args.grid_name!r} is running; start it, or {advice}"
            )
        return read_source(DEFAULT_GRID, args)
    if not found.grid_file:
        raise EvengridError(f"{found.name} is still starting; try again, or {advice}")
    try:
        return grid_in(found.container, found.grid_file) if found.container else read_grid(found.grid_file)
    except EvengridError as error:
        raise EvengridError(f"{found.name} is running, but {error}; {advice}") from None
