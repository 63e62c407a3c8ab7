"""A stand-in for Windows. `python -m tests.systems.windows WORDS` runs an evengrid command under it.

Our own modules see its platform name and miss what it lacks; libraries keep the real ones, as they could not
run otherwise. For everybody, text defaults to cp1252 and CRLF, an open file can be neither replaced nor
deleted, and Windows' file names are enforced. Backslashes, drives and case-folding are not imitated.
"""

import asyncio
import builtins
import errno
import io
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

ABSENT_MODULES = {"fcntl", "grp", "posix", "pty", "pwd", "resource", "syslog", "termios", "tty"}
ABSENT_NAMES = {
    "os": r"[fl]?chown|fchmod|fork.*|[gs]et(e?[ug]id|pg.*|sid)|killpg|mkfifo|nice|sched_.*|sysconf|uname"
    r"|getloadavg|O_(NOFOLLOW|NONBLOCK|DIRECTORY|CLOEXEC)|WNOHANG",
    "signal": r"SIG(?!INT|TERM|ABRT|FPE|ILL|SEGV|_IGN|_DFL).*|alarm|pause|pthread_.*|[gs]etitimer|sigwait.*",
    "socket": r"AF_UNIX|SO_REUSEPORT|MSG_DONTWAIT|TCP_USER_TIMEOUT",
    "time": r"clock_gettime.*|tzset",
    "sys": r"abiflags",
}
FORBIDDEN_NAME = re.compile(r'[<>:"|?*\0-\x1f]|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)', re.IGNORECASE)


class _AsOnWindows:
    def __init__(self, module):
        self._module = module

    def __getattr__(self, name):
        if re.fullmatch(ABSENT_NAMES[self._module.__name__], name):
            raise AttributeError(f"module {self._module.__name__!r} has no attribute {name!r}")
        changed = {("sys", "platform"): "win32", ("os", "name"): "nt", ("os", "linesep"): "\r\n"}
        return changed.get((self._module.__name__, name)) or getattr(self._module, name)


def _importing(real_import):
    def importing(name, globals=None, locals=None, fromlist=(), level=0):
        is_ours = (globals or {}).get("__name__", "").startswith("evengrid")
        if is_ours and name in ABSENT_MODULES:
            raise ModuleNotFoundError(f"No module named {name!r}")
        module = real_import(name, globals, locals, fromlist, level)
        return _AsOnWindows(module) if is_ours and name in ABSENT_NAMES else module

    return importing


def _check_name(path):
    if not isinstance(path, int) and FORBIDDEN_NAME.search(Path(os.fsdecode(path)).name):
        raise OSError(errno.EINVAL, "The filename is incorrect", path)


def _opening(real_open):
    def opening(file, mode="r", buffering=-1, encoding=None, errors=None, newline=None, *more, **named):
        writes = bool(set(mode) & set("wxa"))
        if writes:
            _check_name(file)
        if "b" not in mode:
            encoding = "cp1252" if encoding in (None, "locale") else encoding
            newline = "\r\n" if writes and newline is None else newline
        return real_open(file, mode, buffering, encoding, errors, newline, *more, **named)

    return opening


def _making(real_mkdir):
    def making(path, *more, **named):
        _check_name(path)
        return real_mkdir(path, *more, **named)

    return making


def _unless_open(real_call):
    def call(*paths, **named):
        held = set()
        for descriptor in Path("/proc/self/fd").glob("*"):
            with suppress(OSError):
                held.add(descriptor.readlink())
        if held & {Path(os.fsdecode(path)).resolve() for path in paths}:
            raise PermissionError(errno.EACCES, "Access is denied", paths[-1])
        return real_call(*paths, **named)

    return call


def _not_implemented(*_):
    raise NotImplementedError


def become_windows():
    assert not [name for name in sys.modules if name.startswith("evengrid")]
    builtins.__import__ = _importing(builtins.__import__)
    builtins.open = io.open = _opening(io.open)
    io.text_encoding = lambda encoding, stacklevel=2: encoding or "locale"
    os.mkdir = _making(os.mkdir)
    for name in ("replace", "rename", "unlink", "remove"):
        setattr(os, name, _unless_open(getattr(os, name)))
    asyncio.SelectorEventLoop.add_signal_handler = _not_implemented
    asyncio.SelectorEventLoop._make_subprocess_transport = _not_implemented
    sys.stdout.reconfigure(encoding="cp1252", errors="strict", newline="\r\n")
    sys.stderr.reconfigure(encoding="cp1252", errors="backslashreplace", newline="\r\n")


if __name__ == "__main__":
    become_windows()
    from evengrid.cli.main import main

    sys.exit(main())
