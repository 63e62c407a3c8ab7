"""evengrid inject"""

from argparse import ArgumentParser, Namespace

from evengrid.cli import numbers
from evengrid.cli.broker_options import (
    add_broker_options,
    add_grid_name_option,
    endpoint_from,
    run_until_signal,
    safe_id,
)
from evengrid.live.operator import Operator, find_grid
from evengrid_grid.errors import EvengridError, printable


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("bus", type=safe_id, metavar="BUS")
    parser.add_argument(
        "load_kw", type=numbers.finite, metavar="KW", help="the bus's new load; positive consumes"
    )
    parser.add_argument(
        "--ramp", type=numbers.non_negative, default=0.0, metavar="S", help="get there over this time"
    )
    add_grid_name_option(parser)
    add_broker_options(parser, port=True)


def run(args: Namespace) -> int:
    return run_until_signal(_inject(args))


async def _inject(args: Namespace) -> None:
    endpoint = endpoint_from(args)
    async with Operator(endpoint, args.grid or await find_grid(endpoint), ["reply"]).running() as operator:
        reply = await operator.command(["load", args.bus], {"load_kw": args.load_kw, "ramp_s": args.ramp})
    if not reply.accepted:
        raise EvengridError(f"the plant refused: {printable(reply.reason)}")
    print(printable(reply.reason))
