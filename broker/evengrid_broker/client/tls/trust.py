"""Whom a TLS connection trusts."""

import logging
import shlex
import ssl
from contextlib import suppress
from pathlib import Path

from evengrid_broker.client.endpoint import STRICT_VARIABLE, Endpoint
from evengrid_broker.client.reconnect import FaultKind, Trouble

_warned_of: set[str] = set()


def verifying_context(endpoint: Endpoint) -> ssl.SSLContext:
    """Python's own defaults. The CA is read each time, so that a renewed one needs no restart."""
    ca_file = endpoint.ca_file
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        cause = _content_fault(ca_file) if ca_file and isinstance(error, ssl.SSLError) else error.strerror
        raise Trouble(FaultKind.REFUSED, f"{ca_file}: not a readable CA certificate: {cause}") from None
    if not endpoint.is_strict:
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def warn_if_lenient(endpoint: Endpoint, log: logging.Logger) -> None:
    """Once in a process, however many agents it hosts."""
    if not endpoint.is_strict and endpoint.url not in _warned_of:
        _warned_of.add(endpoint.url)
        log.warning(
            f"{STRICT_VARIABLE}=0: the certificate of {endpoint.url} is checked for its CA, dates and name, "
            "but not against the strict X.509 rules",
            extra={"event": "tls_lenient"},
        )


def _content_fault(path: Path) -> str:
    content = b""
    with suppress(OSError), path.open("rb") as file:
        content = file.read(2**20)
    wanted = "give the CA's certificate, often ca.crt, which holds -----BEGIN CERTIFICATE-----"
    if not content.strip():
        return f"it is empty; {wanted}"
    if b"BEGIN CERTIFICATE-----" in content:
        return "its text is damaged or cut short; copy it again, with its line breaks and without indents"
    if b"BEGIN CERTIFICATE-----" in content.replace(b"\0", b""):
        return "it is saved as UTF-16 or UTF-32; save it as UTF-8"
    if b"PRIVATE KEY-----" in content:
        return f"it is a private key, which no client needs; {wanted}"
    if b"CERTIFICATE REQUEST-----" in content:
        return f"it is a signing request; {wanted}"
    with suppress(ssl.SSLError):
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=content)
        command = f"openssl x509 -inform der -in {shlex.quote(str(path))} -out new-ca.crt"
        return f"it is in DER, not PEM; run `{command}` and give --ca-file new-ca.crt"
    return f"it holds no certificate; {wanted}"
