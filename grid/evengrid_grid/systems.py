"""The operating system and the interpreter: what differs on Windows, and pausing the garbage collector."""

import errno
import gc
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from evengrid_grid.errors import EvengridError

_DEVICE_NAME = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def on_windows() -> bool:
    return sys.platform == "win32"


def require_launcher() -> None:
    """Refuse a live grid on Windows, which lacks the signals that start and stop its processes in order."""
    if on_windows():
        raise EvengridError(
            "a live grid does not start on Windows; run it in WSL (`wsl --install`), or in Docker "
            "(`evengrid deploy GRID -o DIR`, then `docker compose up` there); `simulate` works here"
        )


def is_reserved_name(name: str) -> bool:
    """Whether this system forbids the name for a file or folder, as Windows does `nul`."""
    return on_windows() and bool(_DEVICE_NAME.fullmatch(name))


def is_closed_pipe(error: OSError) -> bool:
    """Whether the error means that a pipe's reader has gone. Windows reports an invalid argument."""
    is_invalid = error.errno == errno.EINVAL and not error.filename
    return isinstance(error, BrokenPipeError) or (on_windows() and is_invalid)


def command_text(words: Sequence[str]) -> str:
    """A command quoted for this system's shell. cmd.exe would take single quotes as part of the word."""
    if not on_windows():
        return shlex.join(words)
    return " ".join(word if re.fullmatch(r"[\w+=:./\\-]+", word) else f'"{word}"' for word in words)


def extra_needed(what: str, extra: str) -> str:
    """The message that `what` needs an optional dependency, with the command that installs it."""
    return f"{what} needs an extra: {command_text(['pip', 'install', f'evengrid[{extra}]'])}"


@contextmanager
def without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would keep scanning work that makes many objects and no cycles."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
