"""`evengrid watch`: follow a running grid in the terminal, also across its restarts."""

import asyncio
import math
import sys
from argparse import ArgumentParser, Namespace
from contextlib import suppress

from evengrid.cli import numbers
from evengrid.cli.live_options import (
    add_broker_options,
    add_grid_name_option,
    add_log_option,
    run_until_signal,
)
from evengrid.cli.running_grid import GridConnection, search_from, target_from, until_replaced
from evengrid.live.logs import log_line
from evengrid.live.operator import GridMessage, Operator
from evengrid.live.session import keep_drawing
from evengrid.live.view import TerminalView
from evengrid.views.text.live import clock_of
from evengrid_broker.protocol.telemetry import Notice, Reply
from evengrid_grid.errors import EvengridError

SILENCE_S = 3.0
UNATTENDED_S = 10.0
"""How long to wait for a grid to be started, unless a person is there to end the wait."""


def add_arguments(parser: ArgumentParser) -> None:
    add_grid_name_option(parser)
    parser.add_argument("--duration", type=numbers.positive, metavar="S", help="stop after this long")
    add_broker_options(parser, port=True, finds=True)
    add_log_option(parser)


def run(args: Namespace) -> int:
    view = TerminalView(args.log_json)
    with view.shown():
        return run_until_signal(_watch(args, view))


async def _watch(args: Namespace, view: TerminalView) -> None:
    search = search_from(args)
    is_attended = sys.stdout.isatty() and args.duration is None
    target = await target_from(args, search, patience_s=math.inf if is_attended else UNATTENDED_S)
    with suppress(TimeoutError):
        async with asyncio.timeout(None) as limit:
            while True:
                operator = _operator(target, view, as_json=args.log_json)
                work = _follow(operator, target, view, limit, duration_s=args.duration)
                successor = await until_replaced(work, search, operator, url=target.endpoint.url)
                assert search
                target = GridConnection(name=successor.name, endpoint=search.endpoint_of(successor))
                view.log(
                    log_line("watch", "moved", f"{successor.name} has been started anew, on {successor.url}")
                )


async def _follow(
    operator: Operator,
    target: GridConnection,
    view: TerminalView,
    limit: asyncio.Timeout,
    *,
    duration_s: float | None,
) -> None:
    """Draw one grid until cancelled. The duration counts from the first grid's first summary."""
    async with operator.running():
        try:
            await operator.until(lambda: operator.state, SILENCE_S)
        except TimeoutError:
            raise EvengridError(
                f"no grid named {target.name!r} is running on {target.endpoint.url}"
            ) from None
        if duration_s and limit.when() is None:
            limit.reschedule(asyncio.get_running_loop().time() + duration_s)
        await keep_drawing(view, operator)


def _operator(target: GridConnection, view: TerminalView, *, as_json: bool) -> Operator:
    def tell(message: GridMessage) -> None:
        if isinstance(message, Notice):
            line = log_line(
                "plant", message.kind, message.text, "warning" if message.kind == "fault" else "info"
            )
            if operator.state and (clock := clock_of(operator.state)).is_shown:
                line["clock_time"] = clock.stamp(message.t_s)
                line["text"] = message.text if as_json else f"at {clock.moment(message.t_s)}: {message.text}"
            view.log(line)
        elif isinstance(message, Reply) and not message.accepted:
            view.log(log_line("plant", "refused", f"refused {message.topic}: {message.reason}", "warning"))

    operator = Operator(target.endpoint, target.name, ["state", "status/+", "event", "reply"])
    operator.listeners.append(tell)
    return operator
