"""A whole live microgrid on this machine: a broker, the plant, the agents and the dashboard."""

import os
import sys
import tempfile
import warnings
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from evengrid.configuring.gateway_configs import NO_GATEWAYS, Gateways
from evengrid.deploy.folders import BROKER, GRID_FILE, client_names, write_inputs
from evengrid.deploy.partition import agents_per_process, in_groups
from evengrid.deploy.services import DASHBOARD_PORT
from evengrid.live.children import PYTHON_MODULE, Child, OnLog
from evengrid.live.logs import log_line
from evengrid.live.operator import Operator
from evengrid.live.own_broker import NO_ACCESS_RULES, OwnBroker, choose_broker
from evengrid_agents.laws.law import Law
from evengrid_broker.client.endpoint import DEFAULT_PORT, LOGIN_FILE, LOOPBACK, Endpoint, Login, write_login
from evengrid_broker.client.process import allow_connections, claim_port, task_group
from evengrid_broker.server.access import OPERATOR, PLANT, REMOTE, bus_user, gateway_user
from evengrid_grid.errors import EvengridError, printable
from evengrid_grid.schema.grid import AnyGrid

GATEWAY = "gateway"


@dataclass(frozen=True)
class Launch:
    broker: Endpoint | None = None
    """An existing broker to use. With None, one is started."""
    port: int | None = None
    embedded: bool = False
    play_scenario: bool = True
    agents_per_process: int | None = None
    dashboard: bool = False
    dashboard_port: int | None = None
    own_law: type[Law] | None = None
    gateways: Gateways = NO_GATEWAYS
    remote_login: Login | None = None
    """The login for outside commands, if `gateways` take them."""
    verbose: bool = False
    """The agents log each change of beta and phi."""


def _warn_of_open_broker(line: dict[str, Any]) -> None:
    """The default log handler. It shows nothing but the warning that the broker has no access rules."""
    if line.get("event") == NO_ACCESS_RULES:
        warnings.warn(printable(line["text"]), RuntimeWarning, stacklevel=1)


class Microgrid:
    """`async with Microgrid(grid).running() as live:` enters once the scenario's clock has started."""

    def __init__(
        self, grid: AnyGrid, launch: Launch | None = None, on_log: OnLog = _warn_of_open_broker
    ) -> None:
        self.grid = grid
        launch = launch or Launch()
        self.launch = launch
        self._on_log = on_log
        self.children: dict[str, Child] = {}
        if launch.broker:
            self.endpoint = launch.broker
        else:
            self.endpoint = Endpoint(LOOPBACK, claim_port(launch.port, default=DEFAULT_PORT, flag="--port"))
        self._dashboard_port: int | None = None
        self.dashboard_url: str | None = None
        if launch.dashboard:
            port = claim_port(launch.dashboard_port, default=DASHBOARD_PORT, flag="--dashboard-port")
            self._dashboard_port = port
            self.dashboard_url = f"http://{LOOPBACK}:{port}/"
        self.operator = Operator(self.endpoint, grid.name)
        self.agents_per_process = agents_per_process(len(grid.buses), launch.agents_per_process)
        self._started = False

    @asynccontextmanager
    async def running(self) -> AsyncIterator["Microgrid"]:
        allow_connections(len(self.grid.buses))
        with self._private_folder() as self.folder:
            own = await self._own_broker()
            self._log_plan(own)
            brokers = [Child(name=BROKER, command=own.command, on_log=self._on_log)] if own else []
            async with (
                self._supervising(brokers),
                self.operator.running(patience_s=3.0 if self.launch.broker else 20.0),
                self._supervising(self._clients()),
            ):
                await self.operator.until(self._clock_runs)
                self._started = True
                yield self

    def _clock_runs(self) -> bool:
        # On a shared broker the state may be another plant's, which ours is about to complain of.
        state = self.operator.state
        plant = self.children[PLANT]
        return bool(state and state.phase != "waiting" and plant.has_logged)

    @contextmanager
    def _private_folder(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="evengrid-") as name:
            folder = Path(name)
            gateways = self.launch.gateways
            write_inputs(self.grid, folder.joinpath, gateways)
            if self.endpoint.login:
                for client in client_names(self.grid, gateways):
                    write_login(folder / client / LOGIN_FILE, self.endpoint.login)
            if self.launch.remote_login:
                write_login(folder / REMOTE / LOGIN_FILE, self.launch.remote_login)
            yield folder

    async def _own_broker(self) -> OwnBroker | None:
        launch = self.launch
        if launch.broker:
            return None
        return await choose_broker(
            self.grid,
            endpoint=self.endpoint,
            folder=self.folder,
            embedded=launch.embedded,
            gateways=launch.gateways,
            on_log=self._on_log,
        )

    def _log_plan(self, own: OwnBroker | None) -> None:
        launch = self.launch
        count = len(self.grid.buses)
        broker = f"starting {own.title}" if own else "using the broker"
        broker += f" at {self.endpoint.url}"
        if not launch.broker and launch.port is None and self.endpoint.port != DEFAULT_PORT:
            broker += f" (port {DEFAULT_PORT} is in use)"
        if self.agents_per_process == 1:
            share = "one process each"
        else:
            share = f"up to {self.agents_per_process} to a process"
        plant = "gateway" if launch.gateways.configs else "plant"
        clients = f"starting the {plant} of {self.grid.name} and {count} agents, {share}"
        for text in (broker, clients):
            self._on_log(log_line(source="up", event="starting", text=text))

    def _clients(self) -> list[Child]:
        launch = self.launch
        folder = self.folder
        shared = ["--broker", self.endpoint.url, "--log-json"]
        if self.endpoint.ca_file:
            shared += ["--ca-file", str(self.endpoint.ca_file)]

        def child(
            *, name: str, words: list[str | Path], env: dict[str, str] | None = None, cleans_up: bool = False
        ) -> Child:
            command = [*PYTHON_MODULE, "evengrid", *map(str, words), *shared]
            return Child(name=name, command=command, on_log=self._on_log, env=env, cleans_up=cleans_up)

        scenario_flags = [] if launch.play_scenario else ["--no-scenario"]
        gateways = launch.gateways
        plant_flags = gateways.plant_flags or scenario_flags
        children = [child(name=PLANT, words=["plant", folder / PLANT / GRID_FILE, *plant_flags])]
        for config in gateways.configs:
            name = GATEWAY if len(gateways.configs) == 1 else f"{GATEWAY} {config.name}"
            words: list[str | Path] = ["gateway", folder / gateway_user(config.name), *gateways.flags]
            children.append(child(name=name, words=words, cleans_up=True))
        law = _importable(launch.own_law) if launch.own_law else _LawImport(flags=[], env={})
        agent_flags = [*law.flags, "--verbose"] if launch.verbose else law.flags
        for group in in_groups([bus.id for bus in self.grid.buses], self.agents_per_process):
            name = f"agent {group[0]}" if len(group) == 1 else f"agents {group[0]} and {len(group) - 1} more"
            bus_folders = [folder / bus_user(bus) for bus in group]
            children.append(child(name=name, words=["agent", *bus_folders, *agent_flags], env=law.env))
        if self._dashboard_port:
            grid_file = folder / OPERATOR / GRID_FILE
            port = str(self._dashboard_port)
            children.append(child(name="dashboard", words=["dashboard", grid_file, "--port", port]))
        return children

    @asynccontextmanager
    async def _supervising(self, children: list[Child]) -> AsyncIterator[None]:
        self.children |= {child.name: child for child in children}
        async with task_group() as group:
            tasks = [group.create_task(self._supervise(child), name=child.name) for child in children]
            yield
            for task in tasks:
                task.cancel()

    async def _supervise(self, child: Child) -> None:
        await child.keep_running(give_up=lambda: not self._started and child.crashes >= 3)
        if child.name in (PLANT, BROKER, GATEWAY) or not (self._started or child.name == "dashboard"):
            raise EvengridError(f"{child.name} cannot run: {child.last_output}")
        text = f"{child.name} cannot run; the rest goes on without it"
        self._on_log(log_line(source="up", event="gone", text=text, level="warning"))


class _LawImport(NamedTuple):
    """What an agent process needs to import a user's law."""

    flags: list[str]
    env: dict[str, str]


def _importable(law: type[Law]) -> _LawImport:
    module = law.__module__
    file = getattr(sys.modules.get(module), "__file__", None)
    if not file or "." in law.__qualname__:
        raise EvengridError(f"to run live, {law.__name__} must be defined at the top level of a Python file")
    path = Path(file).resolve()
    depth = module.count(".")
    if path.stem == "__init__":
        depth += 1
    if module == "__main__":
        module = path.stem
    search_path = str(path.parents[depth])
    if inherited := os.environ.get("PYTHONPATH"):
        search_path = inherited + os.pathsep + search_path
    return _LawImport(flags=["--controller", f"{module}:{law.__name__}"], env={"PYTHONPATH": search_path})
