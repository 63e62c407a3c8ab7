"""`evengrid probe`: read a device's make, ratings, readings and controls."""

import asyncio
import json
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any, get_args

from evengrid.cli import numbers
from evengrid.live.probe_report import probe_data, probe_text, template_data, template_text
from evengrid_gateway.adapters import RegisterAdapter
from evengrid_gateway.entries import RegisterEntry, SunSpecEntry
from evengrid_gateway.modbus.address import MODBUS_PORT, ModbusAddress, Parity, split_address
from evengrid_gateway.modbus.connection import Connections, silence_pymodbus
from evengrid_gateway.modbus.registers import WordOrder
from evengrid_gateway.readings import DeviceError, RawReading, Unreachable
from evengrid_gateway.sunspec.probe import ProbeResult, probe_device
from evengrid_gateway.templates import SHIPPED, with_template
from evengrid_grid.errors import EvengridError
from evengrid_grid.files.device_templates import is_template_file, read_template
from evengrid_grid.schema.building import build_part

USUAL_UNITS = (1, 126, 71, 200)
"""The Modbus unit ids to try: that of most makes, SMA's, Kostal's, and a Fronius meter's."""


def _address(text: str) -> dict[str, object]:
    if re.fullmatch(r"(?i)/.+|COM\d+", text):
        return {"serial": text}
    try:
        return split_address(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def add_arguments(parser: ArgumentParser) -> None:
    text = f"the port is {MODBUS_PORT} if left out; or a serial port, such as /dev/ttyUSB0 or COM3"
    parser.add_argument("address", type=_address, metavar="HOST:PORT", help=text)
    text = f"the Modbus unit id; by default the first of {', '.join(map(str, USUAL_UNITS))} that answers"
    parser.add_argument("--unit", type=int, metavar="N", help=text)
    parser.add_argument("--timeout", type=numbers.positive, metavar="S", help="for each request (default 2)")
    text = "pause after connecting, for a device that needs it"
    parser.add_argument("--connect-wait", type=numbers.non_negative, metavar="S", help=text)
    parser.add_argument(
        "--word-order", choices=get_args(WordOrder), help="of 32-bit values (default high-first)"
    )
    text = "where the SunSpec map starts, if not at 40000, 0 or 50000"
    parser.add_argument("--base", metavar="N", help=text)
    text = f"read a device that is not SunSpec, by a .yaml file or one of {', '.join(SHIPPED)}"
    parser.add_argument("--template", metavar="NAME", help=text)
    text = "rtu for a converter that passes the frames of RS-485 on as they are (default tcp)"
    parser.add_argument("--framing", choices=("tcp", "rtu"), help=text)
    parser.add_argument("--baud", type=int, metavar="N", help="of a serial port (default 9600)")
    parser.add_argument("--parity", choices=get_args(Parity), help="of a serial port (default none)")
    parser.add_argument("--stop-bits", type=int, choices=(1, 2), help="of a serial port (default 1)")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: Namespace) -> int:
    given = {
        "unit": args.unit,
        "timeout_s": args.timeout,
        "connect_wait_s": args.connect_wait,
        "word_order": args.word_order,
        **{key: getattr(args, key) for key in ("base", "framing", "baud", "parity", "stop_bits", "template")},
    }
    keys = args.address | {key: each for key, each in given.items() if each is not None}
    if args.template:
        return _run_with_template(keys, as_json=args.json)
    entry = build_part(SunSpecEntry, keys)
    entry, found = asyncio.run(_probe(entry, USUAL_UNITS if args.unit is None else (args.unit,)))
    print(json.dumps(probe_data(entry, found), indent=1) if args.json else probe_text(entry, found))
    return 0


def _run_with_template(keys: dict[str, Any], *, as_json: bool) -> int:
    name = keys["template"]
    template = read_template(Path(name), None, []) if is_template_file(name) else name
    entry = build_part(RegisterEntry, with_template(keys | {"template": template}))
    if not entry.p_kw or (not entry.rated_kw and any(each.unit == "percent" for each in entry.p_kw)):
        raise EvengridError(f"the template {name} gives no power in kW to read")
    sample = asyncio.run(_read(entry.in_kw(0.0)))
    print(
        json.dumps(template_data(entry, keys, sample), indent=1)
        if as_json
        else template_text(entry, keys, sample)
    )
    return 0


def _unreachable(address: ModbusAddress) -> EvengridError:
    if address.host:
        return EvengridError(
            f"cannot connect to {address.socket}; is Modbus TCP on, and no other program connected?"
        )
    return EvengridError(f"cannot open {address.socket}; is it there, open to this user, and not in use?")


async def _read(entry: RegisterEntry) -> RawReading:
    silence_pymodbus()
    connections = Connections(may_write=False)
    try:
        return await RegisterAdapter(entry, connections.port_of(entry), rated_kw=0.0).read(0.0)
    except Unreachable:
        raise _unreachable(entry) from None
    except DeviceError as error:
        raise EvengridError(
            f"{entry.where} gives no reading ({error}); check --unit and the template"
        ) from None
    finally:
        connections.close()


async def _probe(entry: SunSpecEntry, units: tuple[int, ...]) -> tuple[SunSpecEntry, ProbeResult]:
    silence_pymodbus()
    connections = Connections(may_write=False)
    failures = []
    try:
        for unit in units:
            tried = entry.model_copy(update={"unit": unit})
            try:
                return tried, await probe_device(connections.port_of(tried), tried)
            except Unreachable:
                raise _unreachable(entry) from None
            except DeviceError as error:
                failures.append(f"unit {unit}: {error}")
    finally:
        connections.close()
    raise EvengridError(
        f"no SunSpec device answers at {entry.socket} ({'; '.join(failures)}); check --unit and --base, and "
        "that no other program is connected; a device that is not SunSpec needs --template"
    )
