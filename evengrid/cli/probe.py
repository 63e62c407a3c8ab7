"""`evengrid probe`: read a SunSpec device's make, ratings, readings and controls."""

import asyncio
import json
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import get_args

from evengrid.cli import numbers
from evengrid.live.probe_report import probe_data, probe_text
from evengrid_gateway.modbus.registers import WordOrder
from evengrid_gateway.modbus.tcp import TcpConnection, TcpPort, silence_pymodbus
from evengrid_gateway.point_map import MODBUS_PORT, SunSpecEntry, split_address
from evengrid_gateway.readings import DeviceError, Unreachable
from evengrid_gateway.sunspec.adapter import ProbeResult, probe_device
from evengrid_grid.errors import EvengridError
from evengrid_grid.schema.building import build_part

USUAL_UNITS = (1, 126, 71, 200)
"""The Modbus unit ids to try: that of most makes, SMA's, Kostal's, and a Fronius meter's."""


def _address(text: str) -> dict[str, object]:
    try:
        return split_address(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "address", type=_address, metavar="HOST:PORT", help=f"the port is {MODBUS_PORT} if left out"
    )
    text = f"the Modbus unit id; by default the first of {', '.join(map(str, USUAL_UNITS))} that answers"
    parser.add_argument("--unit", type=int, metavar="N", help=text)
    parser.add_argument("--timeout", type=numbers.positive, metavar="S", help="for each request (default 2)")
    text = "pause after connecting, for a device that needs it"
    parser.add_argument("--connect-wait", type=numbers.non_negative, metavar="S", help=text)
    parser.add_argument(
        "--word-order", choices=get_args(WordOrder), help="of 32-bit values (default high-first)"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: Namespace) -> int:
    given = {
        "unit": args.unit,
        "timeout_s": args.timeout,
        "connect_wait_s": args.connect_wait,
        "word_order": args.word_order,
    }
    entry = build_part(
        SunSpecEntry, args.address | {key: each for key, each in given.items() if each is not None}
    )
    entry, found = asyncio.run(_probe(entry, USUAL_UNITS if args.unit is None else (args.unit,)))
    print(json.dumps(probe_data(entry, found), indent=1) if args.json else probe_text(entry, found))
    return 0


async def _probe(entry: SunSpecEntry, units: tuple[int, ...]) -> tuple[SunSpecEntry, ProbeResult]:
    silence_pymodbus()
    connection = TcpConnection(entry.host, entry.port, connect_wait_s=entry.connect_wait_s)
    failures = []
    try:
        for unit in units:
            try:
                found = await probe_device(
                    TcpPort(host=connection, unit=unit, timeout_s=entry.timeout_s), entry.word_order
                )
            except Unreachable:
                raise EvengridError(
                    f"cannot connect to {entry.socket}; is Modbus TCP on, and no other program connected?"
                ) from None
            except DeviceError as error:
                failures.append(f"unit {unit}: {error}")
            else:
                return entry.model_copy(update={"unit": unit}), found
    finally:
        connection.close()
    raise EvengridError(
        f"no SunSpec device answers at {entry.socket} ({'; '.join(failures)}); check --unit, and that "
        "no other program is connected"
    )
