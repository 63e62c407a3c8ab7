"""One folder per service, holding all that the service may know and nothing else."""

from collections.abc import Callable, Sequence
from pathlib import Path, PurePath, PurePosixPath

from evengrid.configuring.agent_configs import agent_configs
from evengrid.configuring.gateway_configs import NO_GATEWAYS, Gateways
from evengrid_agents.config import AGENT_FILE, config_text
from evengrid_broker.client.endpoint import CA_FILE, LOGIN_FILE, Login, read_login, write_login, write_secret
from evengrid_broker.server.access import (
    DEVICES,
    OPERATOR,
    PLANT,
    REMOTE,
    GatewayRights,
    acl_file,
    bus_user,
    gateway_user,
    new_login,
    password_file,
)
from evengrid_broker.server.mosquitto import (
    CONF_FILE,
    PLUGIN_CONF_FILE,
    PLUGIN_LINK,
    Listener,
    mosquitto_conf,
)
from evengrid_gateway.config import GATEWAY_FILE, GatewayConfig, gateway_config_text
from evengrid_gateway.ocpp.access import ACCESS_FILES, copy_access
from evengrid_grid.files.grid_file import write_grid
from evengrid_grid.files.text import write_text
from evengrid_grid.network import Network
from evengrid_grid.schema.grid import AnyGrid

BROKER = "broker"
GRID_FILE = "grid.json"

FolderOf = Callable[[str], Path]
"""Gives the folder of a service, by its name."""


def client_names(grid: AnyGrid, gateways: Gateways = NO_GATEWAYS) -> list[str]:
    """The names of the broker's clients, each of which is a user and has a folder."""
    names = [PLANT, OPERATOR, *(bus_user(bus.id) for bus in grid.buses)]
    names += [gateway_user(config.name) for config in gateways.configs]
    has_topics = any(each.heard_topics or each.sent_topics for each in map(_rights_of, gateways.configs))
    return names + [DEVICES] * has_topics + [REMOTE] * gateways.remote


def _rights_of(config: GatewayConfig) -> GatewayRights:
    entries = [entry for entry in config.topic_entries if not entry.broker]
    return GatewayRights(
        buses=config.bus_ids,
        heard_topics=[topic for entry in entries for topic in entry.heard_topics],
        sent_topics=[topic for entry in entries for topic in entry.sent_topics],
    )


def write_inputs(grid: AnyGrid, folder_of: FolderOf, gateways: Gateways = NO_GATEWAYS) -> None:
    """Write the whole grid for the plant and operators, and only their own buses for agents and gateways."""
    for name in (BROKER, *client_names(grid, gateways)):
        folder_of(name).mkdir(parents=True, exist_ok=True)
    for name in (PLANT, OPERATOR):
        write_grid(grid, folder_of(name) / GRID_FILE)
    for config in agent_configs(Network(grid)):
        write_text(folder_of(bus_user(config.bus)) / AGENT_FILE, config_text(config))
    for gateway in gateways.configs:
        write_text(folder_of(gateway_user(gateway.name)) / GATEWAY_FILE, gateway_config_text(gateway))
        for name in ACCESS_FILES:  # the chargers may have moved to another gateway
            (folder_of(gateway_user(gateway.name)) / name).unlink(missing_ok=True)
    if gateways.ocpp and gateways.central:
        copy_access(gateways.ocpp, folder_of(gateway_user(gateways.central.name)))


def write_access(
    grid: AnyGrid,
    folder_of: FolderOf,
    listeners: Sequence[Listener],
    *,
    seen_at: PurePath | None = None,
    stay_root: bool = False,
    plugins: PurePath | None = None,
    gateways: Gateways = NO_GATEWAYS,
) -> dict[str, Login]:
    """Write each client's login and the broker's files, and return the logins.

    `seen_at` is where the broker finds its folder. Logins that are there already are kept, so that running
    services are not locked out.
    """
    logins = {}
    for name in client_names(grid, gateways):
        path = folder_of(name) / LOGIN_FILE
        if not path.exists() or read_login(path).username != name:
            write_login(path, new_login(name))
        logins[name] = read_login(path)
    folder = folder_of(BROKER)
    neighbours = {each.bus: each.capacities_kw for each in agent_configs(Network(grid))}
    write_secret(folder / "passwords", password_file(logins.values()))
    rights = list(map(_rights_of, gateways.configs))
    write_secret(folder / "acl", acl_file(grid.name, neighbours, rights, remote=gateways.remote))
    conf = mosquitto_conf(seen_at or folder, listeners, stay_root=stay_root, plugins=plugins)
    write_text(folder / CONF_FILE, conf)
    return logins


def write_plugin_conf(folder_of: FolderOf, listeners: Sequence[Listener]) -> None:
    """Write the configuration for Mosquitto 2.1 and later, which `CHOOSE_CONF_SH` picks on such a host."""
    conf = mosquitto_conf(PurePosixPath(), listeners, plugins=PurePosixPath(PLUGIN_LINK))
    write_text(folder_of(BROKER) / PLUGIN_CONF_FILE, conf)


def write_certificates(
    grid: AnyGrid, folder_of: FolderOf, host_names: Sequence[str], gateways: Gateways = NO_GATEWAYS
) -> None:
    """Write the broker's key and certificate, and the CA's for each client. They last while the names do."""
    from evengrid_broker.server.certificates import new_certificates

    folder = folder_of(BROKER)
    names = "\n".join([*host_names, ""])
    if not (folder / "names").exists() or (folder / "names").read_text() != names:
        certificates = new_certificates(host_names)
        write_secret(folder / "broker.key", certificates.broker_key)
        write_text(folder / "broker.pem", certificates.broker)
        write_text(folder / CA_FILE, certificates.authority)
        write_text(folder / "names", names)
    for name in client_names(grid, gateways):
        write_text(folder_of(name) / CA_FILE, (folder / CA_FILE).read_text())
