"""The grids that compose runs for this user. Docker knows them by their labels, and knows their ports."""

import json
import math
import os
import re
import shutil
import subprocess
import time
from typing import NamedTuple

from evengrid.deploy.folders import BROKER, GRID_FILE
from evengrid.deploy.services import GRID_LABEL, HOME, USERS_LABEL
from evengrid.live.records import RunningGrid
from evengrid_broker.client.endpoint import DEFAULT_PORT, LOOPBACK, Endpoint
from evengrid_broker.server.access import PLANT
from evengrid_grid.errors import EvengridError, printable
from evengrid_grid.schema.building import build_grid
from evengrid_grid.schema.formats import AnyGrid

DOCKER_PATIENCE_S = 5.0
PAUSE_S = 10.0
_FIELDS = {
    "id": ".ID",
    "status": ".Status",
    "ports": ".Ports",
    "grid": f'.Label "{GRID_LABEL}"',
    "users": f'.Label "{USERS_LABEL}"',
    "project": '.Label "com.docker.compose.project"',
    "service": '.Label "com.docker.compose.service"',
}
_ROW = "\t".join(f"{{{{{field}}}}}" for field in _FIELDS.values())
_PUBLISHED = re.compile(rf"{re.escape(LOOPBACK)}:(\d+)->{DEFAULT_PORT}/tcp")


class DockerError(EvengridError):
    """Docker is installed, but does not answer this user."""


class _Container(NamedTuple):
    id: str
    status: str
    ports: str
    grid: str
    users: str
    project: str
    service: str

    @property
    def is_starting(self) -> bool:
        return self.status.startswith("Created") or "health: starting" in self.status


class Docker:
    """After a failure it is left alone for a while, and its last answer holds."""

    def __init__(self) -> None:
        self.trouble: str | None = None
        self._grids: list[RunningGrid] = []
        self._next_try_s = -math.inf

    def grids(self) -> list[RunningGrid]:
        if time.monotonic() >= self._next_try_s:
            try:
                self._grids = _composed_grids()
                self.trouble = None
            except DockerError as error:
                self.trouble = str(error)
                self._next_try_s = time.monotonic() + PAUSE_S
        return self._grids


def _composed_grids() -> list[RunningGrid]:
    if not shutil.which("docker"):
        return []
    listing = _docker("ps", "--all", "--filter", f"label={GRID_LABEL}", "--format", _ROW)
    rows = [row.split("\t") for row in listing.splitlines()]
    containers = [
        _Container(**dict(zip(_FIELDS, row, strict=True))) for row in rows if len(row) == len(_FIELDS)
    ]
    plants = {each.project: each for each in containers if each.service == PLANT}
    grids = []
    for broker in containers:
        published = _PUBLISHED.search(broker.ports)
        plant = plants.get(broker.project)  # Compose 1 makes it only once the broker is healthy
        if broker.service == BROKER and published and _is_mine(broker.users.split()):
            grid = RunningGrid(
                name=broker.grid,
                url=Endpoint(port=int(published[1])).url,
                origin=f"compose project {broker.project}",
                is_starting=not plant or plant.is_starting,
                grid_file=f"{HOME}/{GRID_FILE}" if plant else None,
                container=plant.id if plant else None,
            )
            grids.append(grid)
    return grids


def grid_in(container: str, grid_file: str) -> AnyGrid:
    return build_grid(json.loads(_docker("exec", container, "cat", grid_file)))


def _is_mine(users: list[str]) -> bool:
    """Where either side has no name, the right to ask Docker must do."""
    mine = f"{os.environ.get('USER', '')} {os.environ.get('SUDO_USER', '')}".split()
    return not (users and mine) or not set(users).isdisjoint(mine)


def _docker(*words: str) -> str:
    try:
        done = subprocess.run(
            ["docker", *words],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=DOCKER_PATIENCE_S,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise DockerError(f"`docker {words[0]}` gave no answer in {DOCKER_PATIENCE_S:g} s") from None
    except OSError as error:
        raise DockerError(f"docker cannot run: {error.strerror}") from None
    if done.returncode:
        complaint = done.stderr.strip().partition("\n")[0]
        raise DockerError(f"`docker {words[0]}` failed: {printable(complaint)}")
    return done.stdout
