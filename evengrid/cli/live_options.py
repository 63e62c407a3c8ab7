"""The flags of the commands that use a broker or real devices, and running such a command until a signal."""

import asyncio
import signal
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Coroutine
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import Any

from evengrid.cli import numbers
from evengrid_broker.client.endpoint import (
    CA_FILE,
    DEFAULT_PORT,
    LOGIN_FILE,
    LOOPBACK,
    Endpoint,
    parse_endpoint,
)
from evengrid_broker.client.process import notify_systemd
from evengrid_grid.errors import EvengridError
from evengrid_grid.names import id_fault

_FINDS = f"by default, that of the grid that you are running, or else the one on port {DEFAULT_PORT}"
KEEP_MB = 2000.0
WRITE_HELP = "write to the devices; without this, only show what would be written"


def add_broker_options(parser: ArgumentParser, *, port: bool = False, finds: bool = False) -> None:
    """Add the flags that name a broker. With `finds`, the help says that a running grid is found without."""
    group = parser.add_argument_group("broker", _FINDS if finds else None)
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--broker", metavar="URL", help="an existing broker: mqtt://[user@]host[:port] or mqtts://"
    )
    if port:
        text = f"the broker's port on {LOOPBACK}" + ("" if finds else f" (default {DEFAULT_PORT})")
        where.add_argument("--port", dest="broker_port", type=numbers.port, metavar="N", help=text)
    group.add_argument("--login", type=Path, metavar="FILE", help="a JSON file with username and password")
    group.add_argument("--ca-file", type=Path, metavar="FILE", help="the CA that signed an mqtts:// broker")


def safe_id(text: str) -> str:
    if fault := id_fault(text):
        raise ArgumentTypeError(fault)
    return text


def add_grid_name_option(parser: ArgumentParser) -> None:
    text = "the grid's name, if several are running"
    parser.add_argument("--grid", dest="grid_name", type=safe_id, metavar="NAME", help=text)


def add_log_option(parser: ArgumentParser) -> None:
    parser.add_argument("--log-json", action="store_true", help="log one JSON object per line")


def add_health_option(parser: ArgumentParser) -> None:
    parser.add_argument("--health-file", type=Path, metavar="FILE", help="touch this file while all is well")


def endpoint_from(args: Namespace, folder: Path | None = None) -> Endpoint:
    """The broker that the flags name. A service's `folder` supplies a login or CA that no flag gives."""
    url = args.broker or f"{LOOPBACK}:{getattr(args, 'broker_port', None) or DEFAULT_PORT}"

    def beside(name: str) -> Path | None:
        return folder / name if folder and (folder / name).exists() else None

    ca_file = args.ca_file or (beside(CA_FILE) if url.startswith("mqtts:") else None)
    return parse_endpoint(url, ca_file, args.login or (None if "@" in url else beside(LOGIN_FILE)))


def run_until_signal(work: Coroutine[Any, Any, None]) -> int:
    """Run the work. Ctrl-C, SIGTERM and SIGHUP cancel it once, and let it clean up undisturbed."""

    async def guarded() -> None:
        task = asyncio.create_task(work)
        # Not `task.cancelling()`: an expiring timeout inside the work sets that too.
        cancel_once = cache(task.cancel)
        if sys.platform == "win32":
            signal.signal(signal.SIGINT, lambda *_: task.get_loop().call_soon_threadsafe(cancel_once))
        else:
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # respect nohup
                    task.get_loop().add_signal_handler(number, cancel_once)
        watchdog = asyncio.create_task(notify_systemd())
        with suppress(asyncio.CancelledError):
            await task
        watchdog.cancel()

    # The link needs add_reader, which the default loop on Windows lacks.
    # Work that an early Ctrl-C keeps from starting must be closed, or Python warns of it.
    with closing(work), asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(guarded())
    return 0


def add_device_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("real devices")
    text = "use the devices and meters that the site's file names, in place of the simulated plant"
    group.add_argument("--devices", action="store_true", help=text)
    group.add_argument("--write", action="store_true", help=WRITE_HELP)


def add_keep_option(parser: ArgumentParser) -> None:
    text = f"the most that a recording of real devices takes; old days are deleted (default {KEEP_MB:g})"
    parser.add_argument("--keep-mb", type=numbers.positive, default=KEEP_MB, metavar="MB", help=text)


def check_device_options(args: Namespace) -> None:
    if args.write and not args.devices:
        raise EvengridError("--write is for real devices; add --devices")
    if args.ocpp and not args.devices:
        raise EvengridError("--ocpp is for real chargers; add --devices")
    if args.remote and not args.write:
        raise EvengridError("--remote lets other programs command real devices; add --devices --write")
