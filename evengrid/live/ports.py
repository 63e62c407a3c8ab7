"""Loopback ports and the descriptor limit."""

import socket
import sys
from contextlib import ExitStack

from evengrid_broker.client.endpoint import LOOPBACK
from evengrid_grid.errors import EvengridError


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
