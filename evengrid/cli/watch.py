"""evengrid watch"""

import asyncio
from argparse import ArgumentParser, Namespace
from contextlib import suppress

from evengrid.cli import numbers
from evengrid.cli.broker_options import (
    add_broker_options,
    add_grid_name_option,
    add_log_option,
    endpoint_from,
    run_until_signal,
)
from evengrid.live.logs import log_line
from evengrid.live.operator import Heard, Operator, find_grid
from evengrid.live.session import keep_drawing
from evengrid.live.state_clock import clock_of
from evengrid.live.view import View
from evengrid_broker.protocol.telemetry import Notice, Reply
from evengrid_grid.errors import EvengridError

SILENCE_S = 3.0


def add_arguments(parser: ArgumentParser) -> None:
    add_grid_name_option(parser)
    parser.add_argument("--duration", type=numbers.positive, metavar="S", help="stop after this long")
    add_broker_options(parser, port=True)
    add_log_option(parser)


def run(args: Namespace) -> int:
    view = View(args.log_json)
    with view.shown():
        return run_until_signal(_watch(args, view))


async def _watch(args: Namespace, view: View) -> None:
    def tell(message: Heard) -> None:
        if isinstance(message, Notice):
            line = log_line(
                "plant", message.kind, message.text, "warning" if message.kind == "fault" else "info"
            )
            if operator.state and (clock := clock_of(operator.state)).is_shown:
                line["clock_time"] = clock.stamp(message.t_s)
                line["text"] = (
                    message.text if args.log_json else f"at {clock.moment(message.t_s)}: {message.text}"
                )
            view.log(line)
        elif isinstance(message, Reply) and not message.accepted:
            view.log(log_line("plant", "refused", f"refused {message.topic}: {message.reason}", "warning"))

    endpoint = endpoint_from(args)
    operator = Operator(
        endpoint, args.grid or await find_grid(endpoint), ["state", "status/+", "event", "reply"]
    )
    operator.listeners.append(tell)
    async with operator.running():
        try:
            await operator.until(lambda: operator.state, SILENCE_S)
        except TimeoutError:
            raise EvengridError(
                f"no grid named {operator.topics.grid!r} is running on {endpoint.url}"
            ) from None
        with suppress(TimeoutError):
            async with asyncio.timeout(args.duration):
                await keep_drawing(view, operator)
