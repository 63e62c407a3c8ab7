"""TLS to a broker: what is verified, and how a failure is reported.

A failure is OpenSSL's own message and a link to the manual, which lists each message with its remedy.
"""

import logging
import socket
import ssl
from contextlib import suppress
from dataclasses import replace

from evengrid_broker.client.endpoint import STRICT_VARIABLE, Endpoint
from evengrid_broker.client.reconnect import FaultKind, MqttConnectionError

MANUAL = "docs/faults.md#tls"
CHECK_TIMEOUT_S = 2.0
_ANONYMOUS_CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x05\x00\x00"
_CONNACK = b"\x20\x02"
_lenient_urls: set[str] = set()


def tls_refusal(cause: str) -> MqttConnectionError:
    return MqttConnectionError(FaultKind.REFUSED, f"{cause} (see {MANUAL})")


def verifying_context(endpoint: Endpoint, log: logging.Logger) -> ssl.SSLContext:
    """A context with Python's default checks. It reads the CA anew, so a renewed one needs no restart."""
    try:
        context = ssl.create_default_context(cafile=endpoint.ca_file)
    except OSError as error:
        raise tls_refusal(f"{endpoint.ca_file}: not a readable CA certificate: {error.strerror}") from None
    if not endpoint.is_strict:
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if endpoint.url not in _lenient_urls:  # once in a process, however many agents it hosts
            _lenient_urls.add(endpoint.url)
            log.warning(
                f"{STRICT_VARIABLE}=0: the certificate of {endpoint.url} is checked for its CA, dates and "
                "name, but not against the strict X.509 rules",
                extra={"event": "tls_lenient"},
            )
    return context


def protocol_mismatch(endpoint: Endpoint) -> MqttConnectionError | None:
    """The refusal of a port that hung up because it wants TLS, no TLS, or a client certificate. It blocks.

    A broker hangs up on those without a word, like a proxy whose broker is away, which is worth retrying.
    """
    other = replace(endpoint, tls=not endpoint.tls)
    for each in (endpoint, other) if endpoint.tls else (other,):
        try:
            if _answers_mqtt(each):
                speaks = "speaks TLS" if each.tls else "does not speak TLS"
                return tls_refusal(f"{endpoint.url} {speaks}; is it {other.url}?") if each is other else None
        except OSError as error:
            if getattr(error, "reason", None) == "TLSV13_ALERT_CERTIFICATE_REQUIRED":
                return tls_refusal(f"{each.url}: {error}")
    return None


def _answers_mqtt(endpoint: Endpoint) -> bool:
    """Whether a CONNECT gets a CONNACK. It sends no login, and so need not verify the peer."""
    connection = socket.create_connection((endpoint.host, endpoint.port), timeout=CHECK_TIMEOUT_S)
    if endpoint.tls:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
        connection = context.wrap_socket(connection, server_hostname=endpoint.host)
    with connection:
        with suppress(OSError):  # the alert that tells why it has hung up can still be read
            connection.sendall(_ANONYMOUS_CONNECT)
        return connection.recv(4).startswith(_CONNACK)
