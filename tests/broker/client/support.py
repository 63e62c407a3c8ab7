"""A Mosquitto with settings of a test's choice, and a link that keeps its log."""

import logging
import signal
from contextlib import contextmanager

import psutil

from benchmarks.brokers import free_port, mosquitto_with
from evengrid_broker.client.connection import MqttLink
from evengrid_broker.client.endpoint import LOOPBACK, Endpoint, Login
from evengrid_broker.server.access import password_file

LOGIN = Login(username="site", password="right-password")


class Broker:
    def __init__(self, folder, port):
        self.port = port
        self.endpoint = Endpoint(LOOPBACK, port, login=LOGIN)
        self.passwords = folder / "passwords"
        self.log = folder / f"{port}.log"
        self.process = None

    def admit(self, *logins):
        """Mosquitto also disconnects those whose login no longer holds."""
        self.passwords.write_text(password_file([Login(username="other", password="other"), *logins]))
        if self.process:
            self.process.send_signal(signal.SIGHUP)


@contextmanager
def mosquitto(folder, *settings, port=None):
    broker = Broker(folder, port or free_port())
    broker.admit(LOGIN)
    conf = folder / f"{broker.port}.conf"
    rows = [
        "user root",  # if we are root, it must stay so to read the folder
        "log_dest stderr",
        "set_tcp_nodelay true",
        f"password_file {broker.passwords}",
        f"listener {broker.port} {LOOPBACK}",
    ]
    conf.write_text("\n".join([*rows, *settings, ""]))
    before = set(psutil.Process().children())
    with mosquitto_with(conf, broker.port, broker.log):
        (broker.process,) = set(psutil.Process().children()) - before
        yield broker


class Watched(MqttLink):
    """Keeps its log in `events` and `texts`, and what it receives in `payloads`."""

    def __init__(self, endpoint, subscriptions=("t",), **options):
        log = kept_log(self)
        self.payloads = []
        super().__init__(
            endpoint,
            subscriptions,
            lambda batch: self.payloads.extend(each.payload for each in batch),
            log,
            **options,
        )


def kept_log(keeper):
    keeper.events = []
    keeper.texts = []

    def keep(record):
        keeper.events.append(record.event)
        keeper.texts.append(record.getMessage())
        return False

    log = logging.Logger("link")
    log.addFilter(keep)
    return log
