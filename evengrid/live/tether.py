"""Commands that end with the process that started them, even if that one is killed.

The request has to come from the child. `preexec_fn` would make it in a fork of the caller's interpreter,
which tears down the other threads' state (scipy's LU factors do not survive that), runs every library's fork
hooks, and still takes the terminal's Ctrl-C. So a bare interpreter makes it, and then becomes the command.
"""

import asyncio
import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress

_PRELUDE = """\
import ctypes, os, sys
parent, number, *command = sys.argv[1:]
PR_SET_PDEATHSIG = 1
ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, int(number))
if os.getppid() == int(parent):  # else it has died already
    try:
        os.execvp(command[0], command)
    except OSError as error:
        print(f"{command[0]}: {error.strerror}", file=sys.stderr)
sys.exit(2)
"""


async def start_tethered(
    command: Sequence[str], *, env: Mapping[str, str], signal_number: int
) -> asyncio.subprocess.Process:
    """With all its output in one pipe. On Linux it gets that signal once this thread ends.

    There it also exits with 2 if it cannot be run. Cancelling the start leaves no process.
    """
    if sys.platform == "linux":
        command = [
            sys.executable,
            "-I",
            "-S",
            "-c",
            _PRELUDE,
            str(os.getpid()),
            f"{signal_number:d}",
            *command,
        ]
    # Its own session keeps Ctrl-C from reaching it before the parent can stop things in order.
    starting = asyncio.create_task(
        asyncio.create_subprocess_exec(
            *command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=env,
            start_new_session=True,
            limit=2**22,
        )
    )
    try:
        # Cancelled half-way, asyncio may reap the child twice, and complains of that on standard error.
        return await asyncio.shield(starting)
    except asyncio.CancelledError:
        with suppress(OSError):
            process = await starting
            with suppress(ProcessLookupError):
                if process.returncode is None:
                    os.kill(process.pid, signal.SIGKILL)
            await process.communicate()
        raise
