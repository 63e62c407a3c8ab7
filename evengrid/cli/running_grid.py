"""The running grid that an operator's flags mean."""

import asyncio
import sys
from argparse import Namespace
from collections.abc import Coroutine
from pathlib import Path
from typing import Any, NamedTuple

from evengrid.cli.live_options import endpoint_from
from evengrid.live.discovery import PATIENCE_S, GridSearch
from evengrid.live.operator import Operator, find_grid
from evengrid.live.running_grids import RunningGrid
from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.client.process import task_group
from evengrid_grid.errors import printable


class GridConnection(NamedTuple):
    name: str
    endpoint: Endpoint


def search_from(args: Namespace, *, name: str | None = None, folder: Path | None = None) -> GridSearch | None:
    """The search for a running grid that the flags ask for, or None if one of them names the broker."""
    if args.broker or getattr(args, "broker_port", None) is not None:
        return None
    return GridSearch(
        # The default port has no TLS, so a CA is for a broker that is found.
        default=endpoint_from(Namespace(broker=None, login=args.login, ca_file=None), folder),
        tell=lambda note: print(f"evengrid: note: {printable(note)}", file=sys.stderr),
        name=name or args.grid_name,
        login_file=args.login,
        ca_file=args.ca_file,
    )


async def target_from(
    args: Namespace, search: GridSearch | None, *, patience_s: float = PATIENCE_S
) -> GridConnection:
    if search:
        grid = await search.find(patience_s=patience_s)
        return GridConnection(name=grid.name, endpoint=search.endpoint_of(grid))
    endpoint = endpoint_from(args)
    return GridConnection(name=args.grid_name or await find_grid(endpoint), endpoint=endpoint)


async def until_replaced(
    work: Coroutine[Any, Any, None],
    search: GridSearch | None,
    operator: Operator,
    *,
    url: str,
    any_name: bool = False,
) -> RunningGrid:
    """Do endless `work` until this user starts the grid anew, and return that. With no search, never end."""
    async with task_group() as tasks:
        task = tasks.create_task(work)
        successor = await (
            search.successor(operator, url, any_name=any_name) if search else asyncio.Future[RunningGrid]()
        )
        task.cancel()
    return successor
