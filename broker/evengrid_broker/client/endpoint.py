"""Where a broker is and how to sign in to it."""

import json
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import unquote, urlsplit

from evengrid_grid.errors import EvengridError
from evengrid_grid.files.text import read_text

DEFAULT_PORT = 1883
DEFAULT_TLS_PORT = 8883
LOOPBACK = "127.0.0.1"
# The names of these two files in a service's folder.
LOGIN_FILE = "login.json"
CA_FILE = "ca.pem"
KEEP_TRYING_VARIABLE = "EVENGRID_KEEP_TRYING"
STRICT_VARIABLE = "EVENGRID_TLS_STRICT"


class BrokerError(EvengridError):
    """The broker cannot be started, reached or signed in to."""


@dataclass(frozen=True)
class Login:
    username: str
    password: str = field(repr=False)


@dataclass(frozen=True)
class Endpoint:
    host: str = LOOPBACK
    port: int = DEFAULT_PORT
    tls: bool = False
    ca_file: Path | None = None
    login: Login | None = None
    keeps_trying: bool = False
    """Whether even a first refusal is retried, as in a process that `up` has restarted."""
    is_strict: bool = True
    """Whether the strict X.509 rules hold, which Python applies from 3.13 on."""

    @property
    def url(self) -> str:
        """The broker's URL without the login, so that it is safe to print."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    def signed_in(self, login: Login | None) -> "Endpoint":
        return replace(self, login=login or self.login)


def parse_endpoint(url: str, ca_file: Path | None = None, login_file: Path | None = None) -> Endpoint:
    """Read mqtt://[user@]host[:port] or mqtts://. A user's password may be in EVENGRID_PASSWORD."""
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        port = parts.port
        host = parts.hostname or ""
        if parts.scheme not in ("mqtt", "mqtts") or not host.encode("idna") or port == 0:
            raise ValueError
    except ValueError:
        # The URL is not quoted because it may hold a password.
        raise BrokerError("the broker's URL must look like mqtt://host:1883 or mqtts://host:8883") from None
    tls = parts.scheme == "mqtts"
    login = None
    if ca_file and not tls:
        raise BrokerError("a CA file needs an mqtts:// broker; mqtt:// is not encrypted")
    if login_file:
        login = read_login(login_file)
    elif parts.username:
        password = unquote(parts.password) if parts.password else os.environ.get("EVENGRID_PASSWORD", "")
        login = Login(username=unquote(parts.username), password=password)
    default_port = DEFAULT_TLS_PORT if tls else DEFAULT_PORT
    return Endpoint(
        host=host,
        port=port or default_port,
        tls=tls,
        ca_file=ca_file,
        login=login,
        keeps_trying=_flag_from_environment(KEEP_TRYING_VARIABLE, default=False),
        is_strict=_flag_from_environment(STRICT_VARIABLE, default=True),
    )


def _flag_from_environment(variable: str, *, default: bool) -> bool:
    value = os.environ.get(variable, "").strip()
    if value not in ("", "0", "1"):
        raise BrokerError(f"{variable} must be 0 or 1, not {value!r}")
    return value == "1" if value else default


def read_login(path: Path) -> Login:
    try:
        match json.loads(read_text(path)):
            case {"username": str(username), "password": str(password)}:
                return Login(username=username, password=password)
    except (ValueError, RecursionError):
        pass
    raise BrokerError(f'{path}: a login file holds {{"username": "...", "password": "..."}}')


def write_secret(path: Path, text: str) -> None:
    """Write a file that only its owner can read, from its first byte on."""
    path.unlink(missing_ok=True)
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(text.encode())


def write_login(path: Path, login: Login) -> None:
    write_secret(path, json.dumps({"username": login.username, "password": login.password}))
