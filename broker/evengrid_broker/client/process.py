"""What a long-running client needs of its process: tasks, threads, a health file, ports and descriptors."""

import asyncio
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


@asynccontextmanager
async def task_group() -> AsyncIterator[asyncio.TaskGroup]:
    """Raises the first failure itself, since an exception group would reach the user as a traceback."""
    try:
        async with asyncio.TaskGroup() as tasks:
            yield tasks
    except BaseExceptionGroup as errors:
        raise errors.exceptions[0] from None


async def in_thread(work: Callable[[], Result]) -> Result:
    """Not asyncio.to_thread: a dead network would fill its few threads, and an exit would wait for them."""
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
    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._next_s = float("-inf")

    def beat(self, now_s: float) -> None:
        if self._path and now_s >= self._next_s:
            self._next_s = now_s + 1.0
            with suppress(OSError):  # a full disk fails the check, and must not stop the control
                self._path.touch()


def claim_port(wanted: int | None, default: int, flag: str) -> int:
    """A port that is free now. One that was asked for must be; the default gives way to any other."""
    try:
        return _probe(default if wanted is None else wanted)
    except OSError as error:
        if wanted is None:
            return _probe(0)
        why = "is not open to this user" if isinstance(error, PermissionError) else "is already in use"
        raise EvengridError(f"port {wanted} on {LOOPBACK} {why}; choose another with {flag}") from None


def free_ports(count: int) -> list[int]:
    """All different, and free now."""
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def _probe(port: int) -> int:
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
