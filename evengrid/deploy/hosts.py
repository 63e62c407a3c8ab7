"""A grid over several hosts: a bundle for each, and a Docker Swarm stack that uses the same files."""

import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from evengrid.deploy import services
from evengrid.deploy.folders import BROKER, GRID_FILE, write_access, write_certificates, write_inputs
from evengrid.deploy.parts import agents_per_process, connected_parts, in_groups
from evengrid.deploy.services import HOME, TLS_PORT, USER_ID
from evengrid_agents.config import AGENT_FILE
from evengrid_broker.client.endpoint import CA_FILE, DEFAULT_PORT, LOGIN_FILE, LOOPBACK, Endpoint
from evengrid_broker.server.access import OPERATOR, PLANT, bus_user
from evengrid_broker.server.mosquitto import Listener, mosquitto_conf
from evengrid_grid.files.text import write_text
from evengrid_grid.model.grid import Grid

STACK = "stack.yml"
_HEADING = """\
Written by `evengrid deploy`. Build the image on every node with `docker build -t evengrid .`, or push it
and name it in EVENGRID_IMAGE. Then: docker stack deploy -c stack.yml evengrid"""
_RUN = """\
#!/bin/sh
# Runs this host's part of the grid, until Ctrl-C or SIGTERM. It restarts nothing.
cd "$(dirname "$0")" || exit 1
PATH=$PATH:/usr/sbin:/usr/local/sbin pids=
trap 'kill $pids 2>/dev/null; wait; exit' INT TERM HUP
{starts}
wait
"""
_START_BROKER = """\
# Started as root, Mosquitto becomes its own user before it reads its secrets.
[ "$(id -u)" != 0 ] || chown -R mosquitto broker
(cd broker && exec mosquitto -c mosquitto.conf) & pids="$pids $!\""""


def write_hosts(grid: Grid, out: Path, hosts: Sequence[str], per_process: int | None) -> dict[str, list[str]]:
    """The first host also gets the broker and the plant. Returns each host's buses."""
    parts = dict(zip(hosts, connected_parts(grid, len(hosts)), strict=True))
    host_of = {bus_user(bus): host for host, buses in parts.items() for bus in buses}

    def folder_of(name: str) -> Path:
        return out / OPERATOR if name == OPERATOR else out / "hosts" / host_of.get(name, hosts[0]) / name

    # A bus that has moved takes its login along, and must leave no secret on its old host.
    for old in sorted(out.glob("hosts/*/*/")):
        if old.name in host_of or old.name in (BROKER, PLANT):
            if not (new := folder_of(old.name)).exists():
                new.parent.mkdir(parents=True, exist_ok=True)
                old.rename(new)
        elif (old / AGENT_FILE).exists():
            shutil.rmtree(old)
    write_inputs(grid, folder_of)
    write_access(grid, folder_of, [Listener(TLS_PORT, secured=True)], seen_at=PurePosixPath())
    write_certificates(grid, folder_of, list(dict.fromkeys([hosts[0], BROKER])))
    # Inside its container the broker also listens on loopback, for its health check.
    listeners = [Listener(TLS_PORT, secured=True), Listener(DEFAULT_PORT, LOOPBACK)]
    write_text(folder_of(BROKER) / "swarm.conf", mosquitto_conf(PurePosixPath(HOME), listeners))

    groups = {
        host: in_groups(buses, agents_per_process(len(buses), per_process)) for host, buses in parts.items()
    }
    url = Endpoint(hosts[0], TLS_PORT, tls=True).url
    for host, own in groups.items():
        commands = [["plant", f"{PLANT}/{GRID_FILE}"]] if host == hosts[0] else []
        commands += [["agent", *map(bus_user, group)] for group in own]
        starts = [_START_BROKER] if host == hosts[0] else []
        starts += [
            f'{shlex.join(["evengrid", *words, "--broker", url])} & pids="$pids $!"' for words in commands
        ]
        write_text(script := out / "hosts" / host / "run.sh", _RUN.format(starts="\n".join(starts)))
        script.chmod(0o755)
    write_text(out / STACK, _stack_text(groups))
    return parts


def _stack_text(groups: dict[str, list[Sequence[str]]]) -> str:
    stack: dict[str, dict[str, Any]] = {"services": {}, "secrets": {}}
    first = next(iter(groups))

    def add(name: str, host: str, command: list[str], files: list[tuple[str, str, str]]) -> dict[str, Any]:
        """`files` holds the folder, the file in it and the path in the container."""
        mounted = []
        for folder, file, target in files:
            # One CA serves everybody, and a secret's name has at most 64 characters.
            source = "ca" if file == CA_FILE else f"{folder[-30:].lstrip('-')}-{file.replace('.', '-')}"
            stack["secrets"].setdefault(source, {"file": f"./hosts/{host}/{folder}/{file}"})
            mounted.append(
                {"source": source, "target": target, "uid": str(USER_ID), "gid": str(USER_ID), "mode": 0o400}
            )
        service = stack["services"][name] = {
            "image": "${EVENGRID_IMAGE:-evengrid}",
            "command": command,
            **services.CONFINED,
            "secrets": mounted,
            "healthcheck": services.CLIENT_HEALTH,
            "deploy": {
                "placement": {"constraints": [f"node.hostname == {host}"]},
                "restart_policy": {"delay": "2s"},
            },
        }
        return service

    files = [(BROKER, file, f"{HOME}/{file}") for file in ("passwords", "acl", "broker.pem", "broker.key")]
    broker = add(
        BROKER, first, services.BROKER_COMMAND, [*files, (BROKER, "swarm.conf", f"{HOME}/mosquitto.conf")]
    )
    broker |= {"image": services.MOSQUITTO_IMAGE, "healthcheck": services.BROKER_HEALTH}
    broker["ports"] = [{"target": TLS_PORT, "published": TLS_PORT, "mode": "host"}]
    # There is one broker, so a virtual IP would only add a hop.
    broker["deploy"]["endpoint_mode"] = "dnsrr"
    files = [(PLANT, file, f"{HOME}/{file}") for file in (GRID_FILE, LOGIN_FILE, CA_FILE)]
    add(PLANT, first, ["plant", f"{HOME}/{GRID_FILE}", *services.CLIENT_FLAGS], files)
    for host, own in groups.items():
        for group in own:
            name, mounts = services.agent_service(group)
            files = [
                (user, f, f"{path}/{f}")
                for user, path in mounts.items()
                for f in (AGENT_FILE, LOGIN_FILE, CA_FILE)
            ]
            add(name, host, ["agent", *mounts.values(), *services.CLIENT_FLAGS], files)
    return services.as_yaml(_HEADING, {"version": "3.8", **stack})
