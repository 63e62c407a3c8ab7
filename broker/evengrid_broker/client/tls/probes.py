"""Second looks at a broker that we could not connect to, to say why. They block.

Nothing that they learn is trusted or used for more than a message, and they send no login.
"""

import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from evengrid_broker.client.endpoint import DEFAULT_PORT, DEFAULT_TLS_PORT, Endpoint

TIMEOUT_S = 2.0
_ANONYMOUS_CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x05\x00\x00"
_CONNACK = b"\x20\x02"


def protocol_fault(endpoint: Endpoint) -> str | None:
    """For a port that hangs up on us: whether it wants TLS, no TLS, or a client's certificate."""
    other_url = replace(endpoint, tls=not endpoint.tls).url
    if not endpoint.tls:
        if presented_certificate(endpoint):
            return f"{endpoint.url} speaks TLS; use {other_url}, with --ca-file if its CA is a private one"
        return None
    try:
        with _connection(endpoint, _unverified()) as connection:
            if _greets(connection):
                return None
    except OSError as error:
        if getattr(error, "reason", None) == "TLSV13_ALERT_CERTIFICATE_REQUIRED":
            return (
                f"{endpoint.url} demands a client certificate, and evengrid signs in by password only; "
                "give it a listener with require_certificate false"
            )
    with suppress(OSError), _connection(endpoint, None) as connection:
        if _greets(connection):
            usual = f" (usually {DEFAULT_TLS_PORT})" if endpoint.port == DEFAULT_PORT else ""
            return (
                f"{endpoint.url} does not speak TLS; give the broker's TLS port{usual}, "
                f"or use {other_url} without --ca-file, which is not encrypted"
            )
    return None


def presented_certificate(endpoint: Endpoint) -> bytes | None:
    """In DER."""
    with suppress(OSError), _connection(endpoint, _unverified()) as connection:
        assert isinstance(connection, ssl.SSLSocket)
        return connection.getpeercert(binary_form=True)
    return None


def handshake_error(endpoint: Endpoint, context: ssl.SSLContext) -> OSError | None:
    try:
        with _connection(endpoint, context):
            return None
    except OSError as error:
        return error


def _unverified() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context


@contextmanager
def _connection(endpoint: Endpoint, context: ssl.SSLContext | None) -> Iterator[socket.socket]:
    with socket.create_connection((endpoint.host, endpoint.port), timeout=TIMEOUT_S) as plain:
        if context is None:
            yield plain
            return
        with context.wrap_socket(plain, server_hostname=endpoint.host) as secured:
            yield secured


def _greets(connection: socket.socket) -> bool:
    """Whether MQTT is spoken. A refusal shows that as well as a welcome."""
    with suppress(OSError):  # the reason why it has hung up is still there to be read
        connection.sendall(_ANONYMOUS_CONNECT)
    return connection.recv(4).startswith(_CONNACK)
