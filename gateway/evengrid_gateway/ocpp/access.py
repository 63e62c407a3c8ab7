"""The file that says where chargers dial in, and with which passwords. It stays apart from the site's file,
which is copied to every operator."""

import base64
import hmac
import ipaddress
import json
import secrets
import ssl
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from evengrid_broker.client.endpoint import LOOPBACK, write_secret
from evengrid_grid.errors import GridError
from evengrid_grid.fields import Part
from evengrid_grid.files.text import read_text
from evengrid_grid.files.yaml_json import line_of, parse_document
from evengrid_grid.notes import listed
from evengrid_grid.schema.building import build_part

ACCESS_FILE = "ocpp.yaml"
CERTIFICATE_FILE = "ocpp.pem"
KEY_FILE = "ocpp.key"
ACCESS_FILES = (ACCESS_FILE, CERTIFICATE_FILE, KEY_FILE)
OCPP_PORT = 9000
LEAST_PASSWORD = 8
HEADING = "Where the chargers dial in, and their passwords. Keep it private."
_LAYOUT = "it must be YAML with a line `ID: 'PASSWORD'` for each charger under `passwords:`"


def an_address(text: str) -> str:
    try:
        return str(ipaddress.ip_address(text))
    except ValueError:
        raise ValueError("must be one of this machine's IP addresses, or 0.0.0.0 for all") from None


class OcppAccess(Part):
    listen: Annotated[str, AfterValidator(an_address)] = LOOPBACK
    """The IP address at which chargers dial in. By default it is loopback, which none can reach."""
    port: Annotated[int, Field(ge=1, le=65535)] = OCPP_PORT
    """The TCP port."""
    certificate: str | None = None
    """A PEM file with the server's certificate, as seen from this file. Without it there is no TLS."""
    key: str | None = None
    """The PEM file with the certificate's private key."""
    passwords: Annotated[dict[str, str], Field(repr=False)]
    """Each charger's password, under its OCPP id."""

    @model_validator(mode="after")
    def _has_both_or_neither(self) -> Self:
        if bool(self.certificate) != bool(self.key):
            raise ValueError("certificate and key go together")
        return self

    @property
    def host(self) -> str:
        return f"[{self.listen}]" if ":" in self.listen else self.listen

    @property
    def url(self) -> str:
        return f"{'wss' if self.certificate else 'ws'}://{self.host}:{self.port}/"

    @property
    def is_on_loopback(self) -> bool:
        return ipaddress.ip_address(self.listen).is_loopback

    @property
    def files(self) -> tuple[str, ...]:
        """The names of the files that `copy_access` writes."""
        return ACCESS_FILES if self.certificate else (ACCESS_FILE,)

    def tls_context(self) -> ssl.SSLContext | None:
        """Raises `GridError` if the certificate cannot be used."""
        if not self.certificate:
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(self.certificate, self.key, password="")
        except OSError as error:
            cause = (
                "they are no unencrypted pair in PEM" if isinstance(error, ssl.SSLError) else error.strerror
            )
            raise GridError(
                f"cannot use {self.certificate} with {self.key}: {cause}", ("certificate",)
            ) from None
        return context

    def admits(self, name: str, authorization: str) -> bool:
        """Checks an HTTP Basic header. A password in hex digits may arrive as text or as those bytes."""
        scheme, _, encoded = authorization.partition(" ")
        try:
            given = base64.b64decode(encoded)
        except ValueError:
            return False
        password = self.passwords[name]
        spellings = [password.encode()]
        with suppress(ValueError):
            spellings.append(bytes.fromhex(password))
        matches = [hmac.compare_digest(given, f"{name}:".encode() + each) for each in spellings]
        return scheme.lower() == "basic" and any(matches)


def new_access(ids: Collection[str], *, port: int = OCPP_PORT) -> OcppAccess:
    """32 hex digits suit both a charger that takes text and one that takes an AuthorizationKey."""
    return OcppAccess(port=port, passwords={name: secrets.token_hex(16) for name in ids})


def read_access(path: Path, ids: Collection[str]) -> OcppAccess:
    """Keeps only the passwords of these ids. Raises `GridError`, which never quotes a password."""
    text = read_text(path)
    try:
        data = parse_document(text, is_json=False)
    except GridError as error:
        raise GridError(_LAYOUT, file=str(path), line=error.line) from None
    try:
        return _checked(data, ids, folder=path.absolute().parent)
    except GridError as error:
        is_public = not error.path or error.path[0] in OcppAccess.model_fields
        unknown_key = f"unknown key; the keys are {', '.join(OcppAccess.model_fields)}"
        raise GridError(
            error.cause if is_public else unknown_key,
            error.path[:1] if is_public else (),
            str(path),
            line_of(text, error.path),
        ) from None


def _checked(data: object, ids: Collection[str], *, folder: Path) -> OcppAccess:
    given = data.get("passwords") if isinstance(data, dict) else None
    if not (isinstance(data, dict) and isinstance(given, dict)):
        raise GridError(_LAYOUT)
    if missing := [name for name in ids if not isinstance(given.get(name), str)]:
        raise GridError(f"there is none for {listed(missing, 6)}; add a line for each", ("passwords",))
    if short := [name for name in ids if len(given[name].strip()) < LEAST_PASSWORD]:
        cause = f"that of {short[0]} has fewer than {LEAST_PASSWORD} characters"
        raise GridError(cause, ("passwords", short[0]))
    access = build_part(OcppAccess, data | {"passwords": {name: given[name] for name in ids}})
    files = {key: str(folder / name) for key in ("certificate", "key") if (name := getattr(access, key))}
    access = access.model_copy(update=files)
    access.tls_context()
    return access


def write_access_file(path: Path, access: OcppAccess, *, heading: str = HEADING) -> None:
    keys = access.model_dump(exclude={"passwords"}, exclude_none=True)
    rows = [f"# {heading}", *(f"{key}: {json.dumps(value)}" for key, value in keys.items()), "passwords:"]
    rows += [f"  {json.dumps(name)}: {json.dumps(each)}" for name, each in access.passwords.items()]
    write_secret(path, "\n".join([*rows, ""]))


def copy_access(access: OcppAccess, folder: Path) -> None:
    """Writes the file into a gateway's folder, with copies of its certificate and key."""
    if access.certificate and access.key:
        write_secret(folder / CERTIFICATE_FILE, read_text(Path(access.certificate)))
        write_secret(folder / KEY_FILE, read_text(Path(access.key)))
        access = access.model_copy(update={"certificate": CERTIFICATE_FILE, "key": KEY_FILE})
    write_access_file(folder / ACCESS_FILE, access)
