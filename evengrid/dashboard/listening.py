"""The web server's socket."""

import errno
import ipaddress
import socket

from evengrid.deploy.services import DASHBOARD_PORT
from evengrid_broker.client.endpoint import LOOPBACK
from evengrid_grid.errors import EvengridError


def listen(address: str, port: int | None) -> socket.socket:
    """Open the socket. A port that was asked for must be free; if the default is taken, any other will do."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    wanted = DASHBOARD_PORT if port is None else port
    try:
        return socket.create_server((address, wanted), family=family)
    except TypeError:  # what socket raises for a name that it cannot encode
        raise EvengridError(f"cannot listen on {address!r}: it is not an address") from None
    except OSError as error:
        # Windows denies access to a port that another program, Hyper-V or WSL has reserved.
        is_reserved = port is None and error.errno == errno.EACCES
        if error.errno != errno.EADDRINUSE and not is_reserved:
            is_unknown = not error.errno or error.errno < 0
            cause = "unknown host name" if is_unknown else str(error.strerror).partition(" (while")[0]
            raise EvengridError(f"cannot listen on port {wanted} of {address!r}: {cause}") from None
    if port is None:
        return listen(address, 0)
    raise EvengridError(f"port {port} on {address} is already in use; choose another with --port")


def url_of(listener: socket.socket) -> str:
    """The address to open on this machine."""
    host, port = listener.getsockname()[:2]
    if ipaddress.ip_address(host).is_unspecified:
        host = "::1" if ":" in host else LOOPBACK
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
