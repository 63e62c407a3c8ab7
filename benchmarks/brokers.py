"""Plain brokers and a plain paho client, for measuring and testing against."""

import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from evengrid.live.children import PYTHON_MODULE
from evengrid_broker.client.endpoint import LOOPBACK, Endpoint
from evengrid_broker.client.process import claim_port
from evengrid_broker.server.mosquitto import MAX_PACKET_BYTES, find_mosquitto


def free_port() -> int:
    return claim_port(0, 0, "")


@contextmanager
def _listening(command: Sequence[str], port: int, log: Path) -> Iterator[int]:
    """Enters with the broker's process id, once it accepts connections."""
    with log.open("a") as out, subprocess.Popen(command, stderr=out) as broker:
        try:
            while True:
                with socket.socket() as probe:
                    if probe.connect_ex((LOOPBACK, port)) == 0:
                        break
                if broker.poll() is not None:
                    raise RuntimeError(log.read_text())
                time.sleep(0.01)
            yield broker.pid
        finally:
            broker.terminate()


def mosquitto_with(conf: Path, port: int, log: Path) -> AbstractContextManager[int]:
    return _listening([find_mosquitto() or "mosquitto", "-c", str(conf)], port, log)


def embedded_on(port: int, log: Path) -> AbstractContextManager[int]:
    return _listening([*PYTHON_MODULE, "evengrid_broker.server.embedded", str(port)], port, log)


@contextmanager
def open_mosquitto(port: int = 0, log: Path | None = None) -> Iterator[Endpoint]:
    """No access rules. `log` gets every subscription and every delivery."""
    port = port or free_port()
    with tempfile.TemporaryDirectory() as folder:
        conf = Path(folder) / "mosquitto.conf"
        rows = [
            f"listener {port} {LOOPBACK}",
            "allow_anonymous true",
            "set_tcp_nodelay true",
            f"max_packet_size {MAX_PACKET_BYTES}",
            "log_dest stderr",
        ]
        conf.write_text("\n".join([*rows, f"log_type {'all' if log else 'error'}", ""]))
        with mosquitto_with(conf, port, log or Path(folder) / "log"):
            yield Endpoint(LOOPBACK, port)


def bare_client(port: int, topic: str) -> Client:
    """Connected and subscribed. The caller drives its loop."""
    client = Client(CallbackAPIVersion.VERSION2)
    subscribed = []
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.connect(LOOPBACK, port)
    no_delay(client)
    client.subscribe(topic)
    while not subscribed:
        client.loop(1.0)
    return client


def no_delay(client: Client) -> None:
    connection = client.socket()
    assert isinstance(connection, socket.socket)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
