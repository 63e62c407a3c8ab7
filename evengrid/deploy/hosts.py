"""A grid over several hosts: a bundle with a script and systemd units for each, and a Swarm stack."""

import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from evengrid.configuring.gateway_configs import NO_GATEWAYS, Gateways
from evengrid.deploy import services
from evengrid.deploy.folders import (
    BROKER,
    GRID_FILE,
    write_access,
    write_certificates,
    write_inputs,
    write_plugin_conf,
)
from evengrid.deploy.partition import agents_per_process, connected_parts, in_groups
from evengrid.deploy.services import HOME, TLS_PORT, USER_ID
from evengrid.deploy.systemd import UNITS, Client, observers, write_units
from evengrid_agents.config import AGENT_FILE
from evengrid_broker.client.endpoint import CA_FILE, DEFAULT_PORT, LOGIN_FILE, LOOPBACK, Endpoint
from evengrid_broker.server.access import DEVICES, OPERATOR, PLANT, REMOTE, bus_user, gateway_user
from evengrid_broker.server.mosquitto import CHOOSE_CONF_SH, Listener, mosquitto_conf
from evengrid_gateway.config import GATEWAY_FILE
from evengrid_grid.files.text import write_text
from evengrid_grid.schema.grid import AnyGrid

_HEADING = """\
Written by `evengrid deploy`. Build the image on every node with `docker build -t evengrid .`, or push it
and name it in EVENGRID_IMAGE. Then: docker stack deploy -c stack.yml evengrid"""
STACK = "stack.yml"
_RUN = """\
#!/bin/sh
# Runs this host's part of the grid, until Ctrl-C or SIGTERM. It restarts nothing; see install.sh.
cd "$(dirname "$0")" || exit 1
PATH=$PATH:/usr/sbin:/usr/local/sbin pids= broker=
# A folder that was written on Windows arrives with its secrets open to all.
chmod go= ./*/login.json ./*/ocpp.yaml ./*/ocpp.key broker/passwords broker/acl broker/broker.key 2>/dev/null
# The broker goes last: a gateway may need it to leave a device at its fallback.
trap 'kill $pids 2>/dev/null; wait $pids; kill $broker 2>/dev/null; wait; exit' INT TERM HUP
{starts}
wait
"""
_START_BROKER = f"""\
{CHOOSE_CONF_SH}
# Started as root, Mosquitto becomes its own user before it reads its secrets.
[ "$(id -u)" != 0 ] || chown -R mosquitto broker
(cd broker && exec mosquitto -c "$conf") & broker=$!"""


def write_hosts(
    grid: AnyGrid,
    out: Path,
    hosts: Sequence[str],
    per_process: int | None,
    gateways: Gateways = NO_GATEWAYS,
    *,
    dashboard: bool = True,
) -> dict[str, list[str]]:
    """Write each host's bundle and the stack, and return each host's buses.

    The first host also gets the broker, the plant, and a copy of the operator's folder for its page.
    """
    parts = dict(zip(hosts, connected_parts(grid, len(hosts)), strict=True))
    host_of = {bus_user(bus): host for host, buses in parts.items() for bus in buses}
    gateway_hosts = _gateway_hosts(gateways, parts)
    host_of |= gateway_hosts

    def folder_of(name: str) -> Path:
        if name in (OPERATOR, DEVICES, REMOTE):
            return out / name
        return out / "hosts" / host_of.get(name, hosts[0]) / name

    # A bus that has moved takes its login along, and must leave no secret on its old host.
    for old in sorted(out.glob("hosts/*/*/")):
        if old.name in host_of or old.name in (BROKER, PLANT):
            new = folder_of(old.name)
            if not new.exists():
                new.parent.mkdir(parents=True, exist_ok=True)
                old.rename(new)
        elif old.name in (OPERATOR, UNITS) or (old / AGENT_FILE).exists() or (old / GATEWAY_FILE).exists():
            shutil.rmtree(old)
    write_inputs(grid, folder_of, gateways)
    secured = Listener(TLS_PORT, secured=True)
    write_access(grid, folder_of, [secured], seen_at=PurePosixPath(), gateways=gateways)
    write_plugin_conf(folder_of, [secured])
    write_certificates(grid, folder_of, list(dict.fromkeys([hosts[0], BROKER])), gateways)
    # Inside its container the broker also listens on loopback, for its health check.
    listeners = [secured, Listener(DEFAULT_PORT, address=LOOPBACK)]
    write_text(folder_of(BROKER) / "swarm.conf", mosquitto_conf(PurePosixPath(HOME), listeners))

    groups = {
        host: in_groups(buses, agents_per_process(len(buses), per_process)) for host, buses in parts.items()
    }
    url = Endpoint(hosts[0], TLS_PORT, tls=True).url
    for host, own in groups.items():
        folder = out / "hosts" / host
        is_first = host == hosts[0]
        clients = [Client(PLANT, ["plant", f"{PLANT}/{GRID_FILE}", *gateways.plant_flags])] * is_first
        own_gateways = [name for name, its in gateway_hosts.items() if its == host]
        clients += [Client(name, ["gateway", name, *gateways.flags]) for name in own_gateways]
        clients += [
            Client(services.agent_service(group).name, ["agent", *map(bus_user, group)]) for group in own
        ]
        write_text(folder / "run.sh", _run_script(clients, broker_url=url, is_first_host=is_first))
        (folder / "run.sh").chmod(0o755)
        if is_first and (more := observers(grid.name, dashboard=dashboard, records=bool(gateways.configs))):
            shutil.copytree(out / OPERATOR, folder / OPERATOR)
            clients += more
        write_units(folder, grid.name, clients, broker_url=url)
    write_text(out / STACK, stack_text(groups, gateways, gateway_hosts))
    return parts


def _gateway_hosts(gateways: Gateways, parts: dict[str, list[str]]) -> dict[str, str]:
    """The host of each gateway: the first that has the agent of one of its buses."""
    return {
        gateway_user(config.name): next(
            host for host, buses in parts.items() if set(buses) & set(config.bus_ids)
        )
        for config in gateways.configs
    }


def _run_script(clients: list[Client], *, broker_url: str, is_first_host: bool) -> str:
    starts = [_START_BROKER] if is_first_host else []
    for client in clients:
        command = shlex.join(["evengrid", *client.words, "--broker", broker_url])
        starts.append(f'{command} & pids="$pids $!"')
    return _RUN.format(starts="\n".join(starts))


class _Secret(NamedTuple):
    """A file of a host's bundle that Swarm mounts into a container."""

    folder: str
    file: str
    target: str
    """The file's path in the container."""

    @property
    def name(self) -> str:
        # One CA serves everybody, and a secret's name has at most 64 characters.
        if self.file == CA_FILE:
            return "ca"
        mark = "g-" if self.folder.startswith("gateway-") else ""  # its first bus's folder may end alike
        return f"{mark}{self.folder[-30:].lstrip('-')}-{self.file.replace('.', '-')}"


def stack_text(
    groups: dict[str, list[Sequence[str]]], gateways: Gateways, gateway_hosts: dict[str, str]
) -> str:
    """The text of the Swarm stack. `groups` holds the buses of each agent process, by host."""
    found: dict[str, dict[str, Any]] = {}
    secret_files: dict[str, dict[str, str]] = {}
    first_host = next(iter(groups))

    def add(name: str, *, host: str, command: list[str], secrets: list[_Secret]) -> None:
        for secret in secrets:
            secret_files.setdefault(secret.name, {"file": f"./hosts/{host}/{secret.folder}/{secret.file}"})
        found[name] = {
            "image": "${EVENGRID_IMAGE:-evengrid}",
            "command": command,
            **services.CONFINED,
            "secrets": [_mount(secret) for secret in secrets],
            "healthcheck": services.CLIENT_HEALTH,
            "deploy": {
                "placement": {"constraints": [f"node.hostname == {host}"]},
                "restart_policy": {"delay": "2s"},
            },
        }

    secrets = _secrets(BROKER, files=("passwords", "acl", "broker.pem", "broker.key"), mounted_at=HOME)
    secrets.append(_Secret(folder=BROKER, file="swarm.conf", target=f"{HOME}/mosquitto.conf"))
    add(BROKER, host=first_host, command=services.BROKER_COMMAND, secrets=secrets)
    broker = found[BROKER]
    broker["image"] = services.MOSQUITTO_IMAGE
    broker["healthcheck"] = services.BROKER_HEALTH
    broker["ports"] = [{"target": TLS_PORT, "published": TLS_PORT, "mode": "host"}]
    # There is one broker, so a virtual IP would only add a hop.
    broker["deploy"]["endpoint_mode"] = "dnsrr"

    command = ["plant", f"{HOME}/{GRID_FILE}", *gateways.plant_flags, *services.CLIENT_FLAGS]
    secrets = _secrets(PLANT, files=(GRID_FILE, LOGIN_FILE, CA_FILE), mounted_at=HOME)
    add(PLANT, host=first_host, command=command, secrets=secrets)

    for name, host in gateway_hosts.items():
        ocpp = gateways.ocpp if gateways.central and name == gateway_user(gateways.central.name) else None
        files = (GATEWAY_FILE, LOGIN_FILE, CA_FILE, *(ocpp.files if ocpp else ()))
        secrets = _secrets(name, files=files, mounted_at=HOME)
        add(
            name,
            host=host,
            command=["gateway", HOME, *gateways.flags, *services.CLIENT_FLAGS],
            secrets=secrets,
        )
        found[name] |= services.GATEWAY_STOP
        if ocpp and not ocpp.is_on_loopback:  # Swarm publishes a port on all of a host's addresses, or none
            found[name]["command"] += services.OCPP_IN_CONTAINER
            found[name]["ports"] = [{"target": ocpp.port, "published": ocpp.port, "mode": "host"}]

    for host, own in groups.items():
        for group in own:
            agents = services.agent_service(group)
            secrets = []
            for folder, path in agents.mounts.items():
                secrets += _secrets(folder, files=(AGENT_FILE, LOGIN_FILE, CA_FILE), mounted_at=path)
            add(agents.name, host=host, command=agents.command, secrets=secrets)
            found[agents.name]["environment"] = services.AGENT_ENVIRONMENT
    return services.as_yaml(_HEADING, {"version": "3.8", "services": found, "secrets": secret_files})


def _secrets(folder: str, *, files: Sequence[str], mounted_at: str) -> list[_Secret]:
    return [_Secret(folder=folder, file=file, target=f"{mounted_at}/{file}") for file in files]


def _mount(secret: _Secret) -> dict[str, Any]:
    return {
        "source": secret.name,
        "target": secret.target,
        "uid": str(USER_ID),
        "gid": str(USER_ID),
        "mode": 0o400,
    }
