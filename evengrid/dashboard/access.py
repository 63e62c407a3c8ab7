"""Who may use the dashboard.

Any web page can make its visitor's browser send requests to loopback. The Origin header gives away
such a page, unless it has pointed its own host name at 127.0.0.1; the Host header gives that away.
"""

import base64
import ipaddress
import os
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from evengrid_grid.errors import EvengridError
from evengrid_grid.files.text import read_text

TOKEN_VARIABLE = "EVENGRID_DASHBOARD_TOKEN"
SHORTEST_TOKEN = 16
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Access:
    """The token that a request needs, if any, and whether its Host header must name loopback."""

    token: str | None = None
    loopback_names_only: bool = True

    def refusal(self, headers: Mapping[str, str]) -> str | None:
        """Why a request is refused, or None if it comes from the dashboard's own page or from a script."""
        host = headers.get("Host", "")
        named = _HOST.fullmatch(host)
        if self.loopback_names_only and not (named and is_loopback(named[1] or named[2])):
            return "this dashboard answers only as localhost or 127.0.0.1"
        origin = headers.get("Origin")
        if origin is not None and origin.lower() not in (f"http://{host.lower()}", f"https://{host.lower()}"):
            return "requests from another origin are refused"
        return None

    def signed_in(self, authorization: str) -> bool:
        """Whether the header holds the token: as a bearer token, or as the password of any user."""
        if self.token is None:
            return True
        scheme, _, offered = authorization.partition(" ")
        try:
            if scheme.lower() == "basic":
                offered = base64.b64decode(offered).decode().partition(":")[2]
            return scheme.lower() in ("basic", "bearer") and secrets.compare_digest(offered, self.token)
        except (ValueError, TypeError):  # not base64, or not ASCII
            return False


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def read_token(file: Path | None) -> str | None:
    if not (file or os.environ.get(TOKEN_VARIABLE)):
        return None
    token = (read_text(file) if file else os.environ[TOKEN_VARIABLE]).strip()
    if len(token) < SHORTEST_TOKEN or not re.fullmatch(r"[!-~]+", token):
        raise EvengridError(
            f"{file or TOKEN_VARIABLE}: a token is {SHORTEST_TOKEN} or more ASCII characters without "
            "spaces; `openssl rand -hex 24` makes one"
        )
    return token


def access_for(address: str, token: str | None, published_on_loopback: bool) -> Access:
    local = published_on_loopback or is_loopback(address)
    if not (local or token):
        raise EvengridError(
            f"listening on {address!r} lets other machines switch lines, so it needs a token: "
            f"give --token-file FILE or set {TOKEN_VARIABLE}"
        )
    return Access(token, loopback_names_only=published_on_loopback or not token)
