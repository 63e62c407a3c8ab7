"""One folder per service, holding all that the service may know and nothing else."""

from collections.abc import Callable, Sequence
from pathlib import Path, PurePath

from evengrid.configuring.agent_configs import agent_configs
from evengrid_agents.config import AGENT_FILE, config_text
from evengrid_broker.client.endpoint import CA_FILE, LOGIN_FILE, Login, read_login, write_login, write_secret
from evengrid_broker.server.access import OPERATOR, PLANT, acl_file, bus_user, new_login, password_file
from evengrid_broker.server.mosquitto import Listener, mosquitto_conf
from evengrid_grid.files.text import write_text
from evengrid_grid.files.writing import write_grid
from evengrid_grid.model.formats import AnyGrid

BROKER = "broker"
GRID_FILE = "grid.json"

FolderOf = Callable[[str], Path]


def client_names(grid: AnyGrid) -> list[str]:
    """Each is a user of the broker, and has a folder."""
    return [PLANT, OPERATOR, *(bus_user(bus.id) for bus in grid.buses)]


def write_inputs(grid: AnyGrid, folder_of: FolderOf) -> None:
    """The whole grid for the plant and operators; one bus for each agent."""
    for name in (BROKER, *client_names(grid)):
        folder_of(name).mkdir(parents=True, exist_ok=True)
    for name in (PLANT, OPERATOR):
        write_grid(grid, folder_of(name) / GRID_FILE)
    for config in agent_configs(grid):
        write_text(folder_of(bus_user(config.bus)) / AGENT_FILE, config_text(config))


def write_access(
    grid: AnyGrid,
    folder_of: FolderOf,
    listeners: Sequence[Listener],
    *,
    seen_at: PurePath | None = None,
    stay_root: bool = False,
) -> dict[str, Login]:
    """A login for each client, and the broker's files. `seen_at` is where the broker finds its folder.

    Logins that are there already are kept, so that running services are not locked out.
    """
    logins = {}
    for name in client_names(grid):
        path = folder_of(name) / LOGIN_FILE
        if not path.exists() or read_login(path).username != name:
            write_login(path, new_login(name))
        logins[name] = read_login(path)
    folder = folder_of(BROKER)
    neighbours = {each.bus: each.capacities_kw for each in agent_configs(grid)}
    write_secret(folder / "passwords", password_file(logins.values()))
    write_secret(folder / "acl", acl_file(grid.name, neighbours))
    write_text(folder / "mosquitto.conf", mosquitto_conf(seen_at or folder, listeners, stay_root=stay_root))
    return logins


def write_certificates(grid: AnyGrid, folder_of: FolderOf, host_names: Sequence[str]) -> None:
    """The broker's key and certificate, and its authority's for each client. Kept while the names stay."""
    from evengrid_broker.server.certificates import new_certificates

    folder = folder_of(BROKER)
    names = "\n".join([*host_names, ""])
    if not (folder / "names").exists() or (folder / "names").read_text() != names:
        certificates = new_certificates(host_names)
        write_secret(folder / "broker.key", certificates.broker_key)
        write_text(folder / "broker.pem", certificates.broker)
        write_text(folder / CA_FILE, certificates.authority)
        write_text(folder / "names", names)
    for name in client_names(grid):
        write_text(folder_of(name) / CA_FILE, (folder / CA_FILE).read_text())
