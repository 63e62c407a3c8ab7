"""The compose file of a grid on one machine.

It holds no secret. A one-off service, `provision`, makes the logins and certificates at start-up
and puts each service's own into a volume that only that service mounts. Agents live on an internal
network, where the broker demands TLS and a password. Its anonymous listener is bound to a second
network, which agents are not on and whose port is published on loopback alone.
"""

from pathlib import Path, PurePosixPath
from typing import Any

from evengrid.configuring.gateway_configs import NO_GATEWAYS, Gateways
from evengrid.deploy import services
from evengrid.deploy.folders import (
    BROKER,
    GRID_FILE,
    client_names,
    write_access,
    write_certificates,
    write_inputs,
)
from evengrid.deploy.partition import in_groups
from evengrid.deploy.services import DASHBOARD_PORT, HOME
from evengrid_broker.client.endpoint import DEFAULT_PORT, LOOPBACK
from evengrid_broker.server.access import OPERATOR, PLANT, gateway_user
from evengrid_broker.server.mosquitto import Listener
from evengrid_gateway.ocpp.access import ACCESS_FILE, OcppAccess, copy_access
from evengrid_grid.errors import EvengridError
from evengrid_grid.names import slug
from evengrid_grid.schema.grid import AnyGrid

GRID_YAML = "grid.yaml"
CHARGERS = "chargers"
"""The folder with the chargers' passwords, which cannot be made at start-up."""
_OPEN_HOST = "broker-for-operators"
"""The broker's host name on the operators' network, where it admits anonymous clients."""
_HEADING = """\
Written by `evengrid deploy`. Start it with `docker compose up`.
If port 1883 is taken, as by a system's Mosquitto, `EVENGRID_PORT=0 docker compose up` takes any free one.
EVENGRID_DASHBOARD_PORT moves the dashboard; EVENGRID_CONTROLLER picks another law.
EVENGRID_VERBOSE=1 makes the agents log each change of beta and phi."""


def compose_text(
    grid: AnyGrid,
    *,
    example: str | None,
    per_process: int = 1,
    dashboard: bool = True,
    gateways: Gateways = NO_GATEWAYS,
) -> str:
    """The compose file. Unless the grid is the `example` of that name, it reads grid.yaml beside it."""
    folders = [BROKER, *client_names(grid, gateways)]
    image = f"evengrid-{slug(grid.name)}"
    confined = services.CONFINED | {"security_opt": ["no-new-privileges:true"]}
    after_broker = {BROKER: {"condition": "service_healthy"}}
    inside = ["grid"]
    labels = {services.GRID_LABEL: grid.name, services.USERS_LABEL: "${USER:-} ${SUDO_USER:-}"}

    def client(*, command: list[str], mounts: dict[str, str], networks: list[str] = inside) -> dict[str, Any]:
        return {
            "command": command,
            "volumes": [f"{volume}:{path}:ro" for volume, path in mounts.items()],
            "image": image,
            "pull_policy": "never",
            **confined,
            "restart": "unless-stopped",
            "networks": networks,
            "depends_on": after_broker,
            "healthcheck": services.CLIENT_HEALTH,
        }

    provision_volumes = [f"{name}:/provision/{name}" for name in folders]
    if not example:
        provision_volumes.append(f"./{GRID_YAML}:/{GRID_YAML}:ro")
    found: dict[str, dict[str, Any]] = {
        "provision": {
            "build": {"context": ".", "args": {"FOLDERS": " ".join(folders)}},
            "image": image,
            "pull_policy": "build",
            "command": [
                "provision",
                example or f"/{GRID_YAML}",
                "--into",
                "/provision",
                *gateways.plant_flags,
            ],
            "environment": {"EVENGRID_CONTROLLER": "${EVENGRID_CONTROLLER:-}"},
            "volumes": provision_volumes,
            **confined,
            "network_mode": "none",
        },
        BROKER: {
            "image": services.MOSQUITTO_IMAGE,
            "command": services.BROKER_COMMAND,
            "volumes": [f"{BROKER}:{HOME}:ro"],
            # Not a range: Docker takes its ports in turn, and may fail at one that is in use.
            "ports": [f"{LOOPBACK}:${{EVENGRID_PORT:-{DEFAULT_PORT}}}:{DEFAULT_PORT}"],
            "labels": labels,
            **confined,
            "restart": "unless-stopped",
            "networks": {"grid": {}, "operators": {"aliases": [_OPEN_HOST]}},
            "depends_on": {"provision": {"condition": "service_completed_successfully"}},
            "healthcheck": services.BROKER_HEALTH,
        },
        PLANT: client(
            command=["plant", f"{HOME}/{GRID_FILE}", *gateways.plant_flags, *services.CLIENT_FLAGS],
            mounts={PLANT: HOME},
        ),
    }
    found[PLANT]["labels"] = labels
    if dashboard:
        url = f"mqtt://{_OPEN_HOST}"
        command = ["dashboard", f"{HOME}/{GRID_FILE}", "--broker", url, *services.HEALTH_FLAGS]
        # The same port inside and out, so that the address that it prints is the one to open.
        port = f"${{EVENGRID_DASHBOARD_PORT:-{DASHBOARD_PORT}}}"
        command += ["--listen", "0.0.0.0", "--port", port, "--published-on-loopback"]
        found["dashboard"] = client(command=command, mounts={OPERATOR: HOME}, networks=["operators"])
        found["dashboard"]["ports"] = [f"{LOOPBACK}:{port}:{port}"]
    for group in in_groups([bus.id for bus in grid.buses], per_process):
        agents = services.agent_service(group)
        found[agents.name] = client(command=agents.command, mounts=agents.mounts)
        found[agents.name]["environment"] = services.AGENT_ENVIRONMENT
    networks = {"grid": {"internal": True}, "operators": {}}
    for name in (gateway_user(config.name) for config in gateways.configs):
        command = ["gateway", HOME, *gateways.flags, *services.CLIENT_FLAGS]
        found[name] = (
            client(command=command, mounts={name: HOME}, networks=["grid", "devices"]) | services.GATEWAY_STOP
        )
        networks["devices"] = {}  # the gateway alone has a way out
    if (ocpp := gateways.ocpp) and gateways.central:
        central = found[gateway_user(gateways.central.name)]
        central["command"] += ["--ocpp", f"/{CHARGERS}/{ACCESS_FILE}", *services.OCPP_IN_CONTAINER]
        central["volumes"] += [f"./{CHARGERS}/{name}:/{CHARGERS}/{name}:ro" for name in ocpp.files]
        central["ports"] = [f"{ocpp.host}:{ocpp.port}:{ocpp.port}"]
    return services.as_yaml(
        _HEADING, {"services": found, "networks": networks, "volumes": {name: {} for name in folders}}
    )


def write_chargers_folder(out: Path, ocpp: OcppAccess) -> None:
    """The container's user is not the files' owner, so it is their folder that keeps others out."""
    folder = out / CHARGERS
    folder.mkdir(mode=0o700)
    copy_access(ocpp, folder)
    for name in ocpp.files:
        (folder / name).chmod(0o644)


def provision(grid: AnyGrid, root: Path, gateways: Gateways = NO_GATEWAYS) -> None:
    """Fill the volumes that the compose file mounts under `root`."""
    missing = [name for name in (BROKER, *client_names(grid, gateways)) if not (root / name).is_dir()]
    if missing:
        raise EvengridError(
            f"{root / missing[0]} is not mounted; if the buses have changed, run `evengrid deploy` again"
        )
    listeners = [
        Listener(services.TLS_PORT, secured=True),
        Listener(DEFAULT_PORT, address=_OPEN_HOST),
        Listener(DEFAULT_PORT, address=LOOPBACK),
    ]
    write_inputs(grid, root.joinpath, gateways)
    write_access(grid, root.joinpath, listeners, seen_at=PurePosixPath(HOME), gateways=gateways)
    write_certificates(grid, root.joinpath, [BROKER], gateways)
