"""Finding Mosquitto, and its configuration."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath

MAX_PACKET_BYTES = 4 * 2**20
# Packages put the broker where a user's PATH often does not look.
_USUAL_PLACES = ("/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin")


@dataclass(frozen=True)
class Listener:
    """A listener either admits anonymous operators in the clear, or demands TLS and a password."""

    port: int
    address: str = ""
    secured: bool = False


def find_mosquitto() -> str | None:
    return shutil.which("mosquitto") or shutil.which("mosquitto", path=os.pathsep.join(_USUAL_PLACES))


def mosquitto_conf(folder: PurePath, listeners: Sequence[Listener], *, stay_root: bool = False) -> str:
    """`folder` holds passwords and acl, and broker.pem and broker.key if a listener is secured."""
    rows = [
        "per_listener_settings true",
        "persistence false",
        "# Without this, the second of two messages in a row waits 40 ms.",
        "set_tcp_nodelay true",
        f"max_packet_size {MAX_PACKET_BYTES}",
        "max_queued_messages 20000",
        "log_dest stderr",
        "log_type error",
        "log_type warning",
    ]
    if stay_root:  # else it would become a user that cannot read the private folder
        rows.append("user root")
    for listener in listeners:
        rows += [
            "",
            f"listener {listener.port} {listener.address}".rstrip(),
            f"allow_anonymous {'false' if listener.secured else 'true'}",
            f"password_file {folder / 'passwords'}",
            f"acl_file {folder / 'acl'}",
        ]
        if listener.secured:
            rows += [f"certfile {folder / 'broker.pem'}", f"keyfile {folder / 'broker.key'}"]
    return "\n".join([*rows, ""])
