"""The broker that a live grid starts: Mosquitto if it is installed and runs, else the embedded one."""

import asyncio
import logging
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from evengrid.configuring.gateway_configs import Gateways
from evengrid.deploy.folders import BROKER, write_access
from evengrid.live.children import PYTHON_MODULE, Child, OnLog, how_it_ended
from evengrid.live.logs import log_line
from evengrid_broker.client.connection import MqttLink
from evengrid_broker.client.endpoint import LOOPBACK, BrokerError, Endpoint
from evengrid_broker.protocol.topics import ANY, Topics
from evengrid_broker.server.mosquitto import (
    CONF_FILE,
    OLDEST_VERSION,
    Listener,
    find_mosquitto,
    find_plugins,
    version_of,
)
from evengrid_grid.errors import EvengridError
from evengrid_grid.schema.grid import AnyGrid

log = logging.getLogger("evengrid.up")

NO_ACCESS_RULES = "no_access_rules"
"""The event of a warning that the embedded broker runs where access rules may be expected."""
ANSWER_WITHIN_S = 10.0
_OPEN_TO_ALL = "any program on this machine could set the devices"
_NO_LOGIN = "--remote needs it, since the embedded broker checks no login"
_CONFINED = "It may be confined: Ubuntu's AppArmor lets it read only what is in /etc/mosquitto"


class OwnBroker(NamedTuple):
    title: str
    command: Sequence[str]


class _DoesNotStart(Exception):
    """Mosquitto cannot be used, for the reason in the message."""


async def choose_broker(
    grid: AnyGrid, *, endpoint: Endpoint, folder: Path, embedded: bool, gateways: Gateways, on_log: OnLog
) -> OwnBroker:
    """Return the broker to start. Mosquitto's files and the clients' logins are written into `folder`."""

    def warn(text: str) -> None:
        on_log(log_line(source="up", event=NO_ACCESS_RULES, text=text, level="warning"))

    if program := None if embedded else find_mosquitto():
        try:
            command = await _configure(program, grid, port=endpoint.port, folder=folder, gateways=gateways)
            await _try_out(command, endpoint)
            return OwnBroker(title="Mosquitto", command=command)
        except _DoesNotStart as why:
            failure = f"{program} does not start: {why}"
        if gateways.remote:
            raise EvengridError(f"{failure}. {_NO_LOGIN}")
        # A site that has run under access rules must not lose them to a package update.
        if gateways.writes:
            raise EvengridError(
                f"{failure}. The embedded broker enforces no access rules, so {_OPEN_TO_ALL}. "
                "Accept that with --embedded-broker, or name another broker with --broker"
            )
        warn(f"{failure}. The embedded broker takes its place, and enforces no access rules")
    elif gateways.remote:
        raise EvengridError(f"Mosquitto is not installed. {_NO_LOGIN}")
    elif gateways.writes:
        warn(f"the embedded broker enforces no access rules, so {_OPEN_TO_ALL}; Mosquitto would prevent that")
    return OwnBroker(
        title="the embedded broker, which enforces no access rules,",
        command=[*PYTHON_MODULE, "evengrid_broker.server.embedded", str(endpoint.port)],
    )


async def _configure(
    program: str, grid: AnyGrid, *, port: int, folder: Path, gateways: Gateways
) -> list[str]:
    """Write Mosquitto's configuration, and return the command that runs it."""
    version = await asyncio.to_thread(version_of, program)
    if version and version < OLDEST_VERSION:
        raise _DoesNotStart(f"it is version {_dotted(version)}, and {_dotted(OLDEST_VERSION)} is needed")
    write_access(
        grid,
        folder.joinpath,
        [Listener(port, address=LOOPBACK)],
        stay_root=sys.platform != "win32" and os.geteuid() == 0,
        plugins=find_plugins(program, version),
        gateways=gateways,
    )
    return [program, "-c", str(folder / BROKER / CONF_FILE)]


def _dotted(version: tuple[int, int]) -> str:
    return ".".join(map(str, version))


async def _try_out(command: Sequence[str], endpoint: Endpoint) -> None:
    """Run the broker until a client has subscribed, or raise `_DoesNotStart`."""
    output: list[dict[str, Any]] = []
    broker = asyncio.create_task(Child(name=BROKER, command=command, on_log=output.append).run_once())
    client = asyncio.create_task(_subscribe(endpoint))
    try:
        done, _ = await asyncio.wait([broker, client], return_when=asyncio.FIRST_COMPLETED)
    finally:
        client.cancel()
        broker.cancel()
        await asyncio.gather(broker, client, return_exceptions=True)
    try:
        if broker not in done:
            return client.result()
        how = f"it {how_it_ended(broker.result())}"
    except OSError as error:
        how = error.strerror or str(error)
    except BrokerError as error:
        how = str(error)
    raise _DoesNotStart(_failure_cause([line["text"] for line in output]) or how)


async def _subscribe(endpoint: Endpoint) -> None:
    link = MqttLink(endpoint, subscriptions=[Topics(ANY).state], on_messages=lambda batch: None, log=log)
    async with link.running(ANSWER_WITHIN_S):
        pass


def _failure_cause(rows: Sequence[str]) -> str:
    """The cause in Mosquitto's output: its first error without the time. Later ones only say where."""
    last = rows[-1] if rows and "Warning" not in rows[-1] else ""
    cause = next((row for row in rows if "error" in row.lower()), last)
    text = re.sub(r"^(\d+: )?(Error: )?", "", cause).rstrip(". ")
    return f"{text}. {_CONFINED}" if "Unable to open" in text else text
