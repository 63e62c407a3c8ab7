"""What a long-running client needs of its process: tasks, threads, a health file, ports and descriptors."""

import asyncio
import os
import re
import socket
import sys
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import TypeVar

from evengrid_broker.client.endpoint import LOOPBACK
from evengrid_grid.errors import EvengridError

Result = TypeVar("Result")
WATCHDOG_EVERY_S = 5.0


@asynccontextmanager
async def task_group() -> AsyncIterator[asyncio.TaskGroup]:
    """A task group that raises its first failure alone, since a group would reach the user as a traceback."""
    try:
        async with asyncio.TaskGroup() as tasks:
            yield tasks
    except BaseExceptionGroup as errors:
        raise errors.exceptions[0] from None


async def in_thread(work: Callable[[], Result]) -> Result:
    """Run blocking work in a daemon thread of its own.

    With asyncio.to_thread, a dead network would fill the few threads, and an exit would wait for them.
    """
    outcome: Future[Result] = Future()

    def run() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(work())
            except Exception as error:
                outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)


class HealthFile:
    """A file whose age tells a container's health check whether the process is doing its job."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._next_s = float("-inf")

    def beat(self, now_s: float) -> None:
        if self._path and now_s >= self._next_s:
            self._next_s = now_s + 1.0
            with suppress(OSError):  # a full disk fails the check, and must not stop the control
                self._path.touch()


async def notify_systemd() -> None:
    """Under a unit of `Type=notify`, report the start, and then that the event loop still turns."""
    address = os.environ.pop("NOTIFY_SOCKET", "")  # children must not speak for this process
    if not address or sys.platform == "win32":
        return
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.setblocking(False)
        while True:
            with suppress(OSError):
                manager.sendto(b"READY=1\nWATCHDOG=1", re.sub("^@", "\0", address))
            await asyncio.sleep(WATCHDOG_EVERY_S)


def claim_port(wanted: int | None, default: int, flag: str) -> int:
    """Return a loopback port that is free now: `wanted` or an error, else `default` or any other."""
    try:
        return _bind_once(default if wanted is None else wanted)
    except OSError as error:
        if wanted is None:
            return _bind_once(0)
        why = "is not open to this user" if isinstance(error, PermissionError) else "is already in use"
        raise EvengridError(f"port {wanted} on {LOOPBACK} {why}; choose another with {flag}") from None


def free_ports(count: int) -> list[int]:
    """Return this many different loopback ports that are free now."""
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def _bind_once(port: int) -> int:
    with socket.create_server((LOOPBACK, port)) as server:
        _, bound_port = server.getsockname()
        return int(bound_port)


def allow_connections(count: int) -> None:
    """Raise the limit on open files, which child processes inherit."""
    if sys.platform == "win32":
        return
    import resource

    needed = count + 256
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
    except (OSError, ValueError):
        raise EvengridError(
            f"this grid needs {needed} open files, but the limit is {hard}; raise ulimit -n"
        ) from None
