"""This user's running grids: those that `up` has recorded in a file, and those that compose runs.

A record counts only while its writer holds a lock on it. The kernel frees that at any death, so neither kill
-9, a reboot, nor a reused pid or port makes a stale one count. No failure here is fatal.

Docker knows the composed grids by their labels, and knows their ports.
"""

import json
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import NamedTuple

import msgspec

from evengrid.deploy.folders import BROKER, GRID_FILE
from evengrid.deploy.services import GRID_LABEL, HOME, USERS_LABEL
from evengrid_broker.client.endpoint import DEFAULT_PORT, LOOPBACK, Endpoint
from evengrid_broker.server.access import PLANT
from evengrid_grid.errors import EvengridError, printable
from evengrid_grid.schema.building import build_grid
from evengrid_grid.schema.grid import AnyGrid

ONLY_FOLDER_VARIABLE = "EVENGRID_RECORDS"
SHARED_FOLDER = Path("/tmp")
_PREFIX = "evengrid-running-"
_SUFFIX = ".jsonl"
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


class RunningGrid(msgspec.Struct, frozen=True, kw_only=True):
    """What another command needs to know to reach a running grid."""

    name: str
    url: str
    origin: str
    """What runs the grid, such as "process 4711" or "compose project farm"."""
    is_starting: bool = False
    ca_file: str | None = None
    username: str | None = None
    login_file: str | None = None
    """The file that the user keeps the password in. The password itself is never recorded."""
    takes_login: bool = False
    """It needs no login to be followed, but one for its real devices' commands."""
    grid_file: str | None = None
    container: str | None = None
    """Under compose, the container that holds `grid_file`."""


class _Entry(msgspec.Struct):
    """One line of a record. The last whole line is the one in force."""

    network: str
    grid: RunningGrid


def only_folder() -> Path | None:
    """The folder in EVENGRID_RECORDS, which isolates a group of runs: their commands look nowhere else."""
    return Path(name) if (name := os.environ.get(ONLY_FOLDER_VARIABLE)) else None


def _folders() -> list[Path]:
    """The folders for records, any of which will do. TMPDIR and XDG would differ between terminals."""
    if folder := only_folder():
        return [folder]
    folders = [SHARED_FOLDER]
    with suppress(RuntimeError):
        if Path.home().is_dir():
            folders.append(Path.home() / ".local" / "state" / "evengrid")
    return folders


def _loopback_id() -> str:
    """An id for this loopback interface, since machines and containers may share a home folder."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/net').readlink()}"
    except OSError:
        return ""


@contextmanager
def recorded(grid: RunningGrid) -> Iterator[Callable[[RunningGrid], bool]]:
    """Keep a record of the grid during the block. Yields a function that amends it and tells if it could."""
    files: list[FileIO] = []

    def amend(grid: RunningGrid) -> bool:
        is_written = False
        for file in files:
            with suppress(OSError, UnicodeError):
                file.write(msgspec.json.encode(_Entry(network=_loopback_id(), grid=grid)) + b"\n")
                is_written = True
        return is_written

    with ExitStack() as stack:
        for folder in _folders():
            with suppress(OSError):
                files.append(stack.enter_context(_locked_file(folder)))
        amend(grid)
        yield amend


@contextmanager
def _locked_file(folder: Path) -> Iterator[FileIO]:
    if sys.platform == "win32":
        raise OSError("no file locks")
    import fcntl

    # Under sudo the home folder may be another user's, who could not remove what root makes there.
    nearest = next(each for each in (folder, *folder.parents) if each.exists())
    if nearest != folder and nearest.stat().st_uid not in (os.geteuid(), 0):
        raise PermissionError
    folder.mkdir(parents=True, exist_ok=True)
    descriptor, name = tempfile.mkstemp(prefix=_PREFIX, suffix=_SUFFIX, dir=folder)
    with FileIO(descriptor, "w") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield file
        finally:
            with suppress(OSError):
                Path(name).unlink()


def recorded_grids() -> list[RunningGrid]:
    """This user's recorded grids on this machine. Stale records are removed on the way."""
    grids: dict[tuple[str, str], RunningGrid] = {}
    network = _loopback_id()
    for folder in _folders():
        for path in _records_in(folder):
            with suppress(OSError, ValueError):
                entry = _read(path)
                if entry and entry.network == network:
                    grids.setdefault((entry.grid.url, entry.grid.name), entry.grid)
    return list(grids.values())


def _records_in(folder: Path) -> list[Path]:
    try:
        return sorted(folder.glob(f"{_PREFIX}*{_SUFFIX}"))
    except OSError:
        return []


def _read(path: Path) -> _Entry | None:
    if sys.platform == "win32":
        return None
    import fcntl

    # Anyone can put anything into /tmp under such a name, such as a link or a pipe.
    with FileIO(
        path, opener=lambda name, flags: os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK)
    ) as file:
        if os.fstat(file.fileno()).st_uid != os.geteuid():
            return None
        *whole_lines, _ = (file.readall() or b"").split(b"\n")
        if not whole_lines:
            return None  # its writer may not have locked it yet
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return msgspec.json.decode(whole_lines[-1], type=_Entry)
    path.unlink()
    return None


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
    """Lists the grids that compose runs. After a failure it pauses, and its last answer holds."""

    def __init__(self) -> None:
        self.error_text: str | None = None
        self._grids: list[RunningGrid] = []
        self._next_try_s = -math.inf

    def grids(self) -> list[RunningGrid]:
        if time.monotonic() >= self._next_try_s:
            try:
                self._grids = _composed_grids()
                self.error_text = None
            except DockerError as error:
                self.error_text = str(error)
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
    """Read a grid file out of a running container."""
    return build_grid(json.loads(_docker("exec", container, "cat", grid_file)))


def _is_mine(users: list[str]) -> bool:
    """Whether this user is among those in a label. If either has no name, access to Docker must do."""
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
