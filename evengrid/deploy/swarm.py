"""The Docker Swarm stack of a grid over several hosts. Its secrets are the files of the hosts' bundles."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from evengrid.configuring.gateway_configs import Gateways
from evengrid.deploy import services
from evengrid.deploy.folders import BROKER, GRID_FILE
from evengrid.deploy.services import HOME, TLS_PORT, USER_ID
from evengrid_agents.config import AGENT_FILE
from evengrid_broker.client.endpoint import CA_FILE, LOGIN_FILE
from evengrid_broker.server.access import PLANT
from evengrid_gateway.config import GATEWAY_FILE

_HEADING = """\
Written by `evengrid deploy`. Build the image on every node with `docker build -t evengrid .`, or push it
and name it in EVENGRID_IMAGE. Then: docker stack deploy -c stack.yml evengrid"""


class _Secret(NamedTuple):
    folder: str
    file: str
    target: str
    """Its path in the container."""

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
    """`groups` holds the buses of each agent process, by host. The first host runs the broker and plant."""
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
        secrets = _secrets(name, files=(GATEWAY_FILE, LOGIN_FILE, CA_FILE), mounted_at=HOME)
        add(
            name,
            host=host,
            command=["gateway", HOME, *gateways.flags, *services.CLIENT_FLAGS],
            secrets=secrets,
        )
        found[name] |= services.GATEWAY_STOP

    for host, own in groups.items():
        for group in own:
            agents = services.agent_service(group)
            secrets = []
            for folder, path in agents.mounts.items():
                secrets += _secrets(folder, files=(AGENT_FILE, LOGIN_FILE, CA_FILE), mounted_at=path)
            add(agents.name, host=host, command=agents.command, secrets=secrets)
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
