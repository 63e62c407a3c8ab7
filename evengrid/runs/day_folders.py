"""The folders of a lasting recording: one for each day, with its finished parts, kept within a size.

The part that is being written lies in the recording's own folder. Once finished, it moves to DATE/HHMMSS,
named after its start. The day's profile lies in DATE.
"""

import itertools
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

from evengrid.runs.day_profile import PROFILE
from evengrid.runs.recording import COMMANDS, EVENTS, FACTS, GRID, SERIES, read_facts
from evengrid_grid.errors import GridError
from evengrid_importers.sources import RECORDED_DAY

PART_FILES = (GRID, SERIES, EVENTS, COMMANDS, FACTS)
"""The facts come last, so that a move that was interrupted is seen as one."""
MARK = "lasting-recording"
"""An empty file, which shows that old days may be deleted from its folder."""
_DAY = "[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]"
_PART = "[0-9][0-9][0-9][0-9][0-9][0-9]*"


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Takes a folder that is new, empty or an earlier lasting recording, and keeps other recorders out."""
    if folder.exists() and not (folder / MARK).exists() and (not folder.is_dir() or any(folder.iterdir())):
        cause = "is in use; real devices are recorded into a new folder, or on into their earlier one"
        raise GridError(cause, file=str(folder))
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / MARK).open("a") as mark:
        if sys.platform != "win32":  # which refuses to move the other recorder's open files
            import fcntl

            try:
                fcntl.flock(mark, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise GridError("is being recorded into by another process", file=str(folder)) from None
        yield


def day_folder(folder: Path, moment: datetime) -> Path:
    path = folder / moment.date().isoformat()
    path.mkdir(exist_ok=True)
    return path


def archive_part(folder: Path) -> None:
    """Moves the last part into its day's folder, if there is one."""
    if not (folder / SERIES).exists() and not (folder / FACTS).exists():
        return
    try:
        start = datetime.fromisoformat(read_facts(folder).started or "")
    except (GridError, ValueError):  # a power cut may have taken its facts
        start = datetime.fromtimestamp((folder / MARK).stat().st_mtime)
    day = day_folder(folder, start)
    names = (f"{start:%H%M%S}" + (f"-{number}" if number > 1 else "") for number in itertools.count(1))
    part = next(day / name for name in names if not (day / name / FACTS).exists())
    part.mkdir(exist_ok=True)
    for name in PART_FILES:
        if (folder / name).exists():
            (folder / name).replace(part / name)


def size_of(*paths: Path) -> int:
    """The bytes of these files, and of all the files in these folders."""
    files = [
        *paths,
        *(Path(root, name) for path in paths for root, _, names in os.walk(path) for name in names),
    ]
    return sum(each.stat().st_size for each in files if each.is_file())


def prune(folder: Path, most_bytes: int) -> None:
    """Deletes the oldest parts and profiles until the rest fits. Profiles are small, and may take half."""
    days = sorted(folder.glob(f"{_DAY}/"), reverse=True)
    profiles_bytes = 0
    kept_bytes = 0
    for day in days:
        files = (day / PROFILE, day / RECORDED_DAY)
        profiles_bytes += size_of(*files)
        if profiles_bytes <= most_bytes / 2:
            kept_bytes = profiles_bytes
            continue
        for path in files:
            path.unlink(missing_ok=True)
    for day in days:
        for part in sorted(day.glob(f"{_PART}/"), reverse=True):
            kept_bytes += size_of(part)
            if kept_bytes > most_bytes:
                shutil.rmtree(part)
        with suppress(OSError):  # it is not empty
            day.rmdir()
