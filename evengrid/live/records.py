"""Records by which this user's other commands find a running grid.

A record counts only while its writer holds a lock on it. The kernel frees that at any death, so neither
kill -9, a reboot, nor a reused pid or port makes a stale one count. No failure here is fatal.
"""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from io import FileIO
from pathlib import Path

import msgspec

ONLY_FOLDER_VARIABLE = "EVENGRID_RECORDS"
SHARED_FOLDER = Path("/tmp")
_PREFIX = "evengrid-running-"
_SUFFIX = ".jsonl"


class RunningGrid(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    url: str
    origin: str
    """What runs it, in words."""
    is_starting: bool = False
    ca_file: str | None = None
    username: str | None = None
    login_file: str | None = None
    """A password is never recorded, only the file that the user keeps it in."""
    grid_file: str | None = None
    container: str | None = None
    """The one that holds `grid_file`, under compose."""


class _Entry(msgspec.Struct):
    """One line of a record. The last whole one holds."""

    network: str
    grid: RunningGrid


def only_folder() -> Path | None:
    """Set to keep a group of runs to itself: its commands then look nowhere else."""
    return Path(name) if (name := os.environ.get(ONLY_FOLDER_VARIABLE)) else None


def _folders() -> list[Path]:
    """Not by TMPDIR or XDG variables, which differ between terminals. Either of the two will do."""
    if folder := only_folder():
        return [folder]
    folders = [SHARED_FOLDER]
    with suppress(RuntimeError):
        if Path.home().is_dir():
            folders.append(Path.home() / ".local" / "state" / "evengrid")
    return folders


def _network() -> str:
    """Whose loopback this is. Machines and containers may share a home folder."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/net').readlink()}"
    except OSError:
        return ""


@contextmanager
def recorded(grid: RunningGrid) -> Iterator[Callable[[RunningGrid], bool]]:
    """For as long as the block lasts. Yields a function that amends it, and says if it stands anywhere."""
    files: list[FileIO] = []

    def amend(grid: RunningGrid) -> bool:
        is_written = False
        for file in files:
            with suppress(OSError, UnicodeError):
                file.write(msgspec.json.encode(_Entry(network=_network(), grid=grid)) + b"\n")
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
    """This user's, on this machine. Stale records are removed on the way."""
    grids: dict[tuple[str, str], RunningGrid] = {}
    network = _network()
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
