"""Opening a connection to a broker, and finding out why that failed."""

import logging
import secrets
import ssl
from typing import NamedTuple

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.client.tasks import in_thread
from evengrid_broker.client.tls.probes import protocol_fault
from evengrid_broker.client.tls.trust import verifying_context, warn_if_lenient
from evengrid_broker.client.trouble import FaultKind, HungUp, Trouble

KEEPALIVE_S = 20
CONNECT_WITHIN_S = 10.0


class Will(NamedTuple):
    topic: str
    payload: bytes


class Dialler:
    def __init__(self, endpoint: Endpoint, log: logging.Logger) -> None:
        self._endpoint = endpoint
        self._log = log
        # Random, because clients with one id evict each other in a loop. It is kept for all our
        # connections, so that each new one makes the broker end the one before.
        self._client_id = f"evengrid{secrets.token_hex(7)}"

    async def dial(self, will: Will | None) -> Client:
        """The client has its socket, and has sent its login. Raises `Trouble`."""
        endpoint = self._endpoint
        client = Client(CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False)
        client.connect_timeout = CONNECT_WITHIN_S
        if endpoint.login:
            client.username_pw_set(endpoint.login.username, endpoint.login.password)
        if endpoint.tls:
            warn_if_lenient(endpoint, self._log)
            client.tls_set_context(verifying_context(endpoint))
        if will:
            client.will_set(will.topic, will.payload)
        if trouble := await in_thread(lambda: self._connect(client)):
            raise trouble
        return client

    async def explain(self, trouble: HungUp) -> Trouble:
        """A refusal if the port turns out to want another protocol; else `trouble`."""
        fault = await in_thread(lambda: protocol_fault(self._endpoint))
        return Trouble(FaultKind.REFUSED, fault) if fault else trouble

    def _connect(self, client: Client) -> Trouble | None:
        """The name look-up and the TLS handshake block.

        It does not raise, since a traceback would keep the failed socket open.
        """
        endpoint = self._endpoint
        try:
            client.connect(endpoint.host, endpoint.port, KEEPALIVE_S)
        except ssl.SSLCertVerificationError as error:
            # It loads cryptography, without which an agent is smaller.
            from evengrid_broker.client.tls.faults import certificate_fault

            return Trouble(FaultKind.REFUSED, certificate_fault(endpoint, error))
        except ssl.SSLError as error:
            if error.reason == "WRONG_VERSION_NUMBER":
                return Trouble(FaultKind.REFUSED, f"{endpoint.url} does not speak TLS; is it mqtt://?")
            return HungUp(f"TLS failed: {error.reason or 'it closed the connection'}")
        except (ConnectionResetError, ConnectionAbortedError, BrokenPipeError):
            return HungUp("it closed the connection at once")
        except OSError as error:
            return Trouble(FaultKind.UNREACHABLE, error.strerror or "no answer")
        return None if client.socket() else HungUp("it closed the connection at once")
