"""Child processes that are restarted when they crash and never outlive their parent."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from evengrid.live.logs import log_line
from evengrid_broker.client.endpoint import KEEP_TRYING_VARIABLE

# The parent-death signal must be requested by the child. `preexec_fn` would do that in a fork of this
# interpreter, which tears down the other threads' state (scipy's LU factors do not survive that), runs every
# library's fork hooks, and still takes the terminal's Ctrl-C. So a bare interpreter does it, and then execs.
_PARENT_DEATH_PRELUDE = """\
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
OnLog = Callable[[dict[str, Any]], None]
# -P keeps a folder named evengrid in the working directory from hiding the package.
PYTHON_MODULE = (sys.executable, "-P", "-m")
REFUSED = 2
"""The exit status of an error that a restart would not mend."""
FIRST_PAUSE_S = 0.5
LONGEST_PAUSE_S = 30.0
STABLE_AFTER_S = 30.0
GRACE_S = 3.0
CLEANUP_GRACE_S = 12.0
_ROOT_REMARKS = ("should not be run as root", "running mosquitto as user")
"""Warnings of Mosquitto 2.0 and 2.1 that are not shown: it must stay root to read root's private folder."""


class Child:
    """A supervised process, whose output is passed on as log lines."""

    def __init__(
        self,
        name: str,
        command: Sequence[str],
        on_log: OnLog,
        env: dict[str, str] | None = None,
        *,
        cleans_up: bool = False,
    ) -> None:
        """A child that `cleans_up` at its end gets longer to stop, and what it logs meanwhile is kept."""
        self._cleans_up = cleans_up
        self.name = name
        self._command = command
        self._on_log = on_log
        # The numerical libraries' idle threads would spin on the cores that the agents need.
        self._env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONUTF8": "1"} | (env or {})
        self._process: asyncio.subprocess.Process | None = None
        self.last_output = ""
        self.crashes = 0
        self.has_logged = False

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process and self._process.returncode is None else None

    async def keep_running(self, give_up: Callable[[], bool]) -> None:
        """Restart the child after each crash, until it refuses to run or `give_up`. Cancelling stops it."""
        pause_s = FIRST_PAUSE_S
        while True:
            began_s = time.monotonic()
            status = await self.run_once()
            self.crashes += 1
            if status == REFUSED or give_up():
                return
            if time.monotonic() - began_s > STABLE_AFTER_S:
                pause_s = FIRST_PAUSE_S
            text = f"{self.name} {how_it_ended(status)}; restarting it in {pause_s:g} s"
            self._on_log(log_line(source="up", event="restart", text=text, level="warning"))
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, LONGEST_PAUSE_S)
            self._env[KEEP_TRYING_VARIABLE] = "1"  # a refused login must not end a run that has signed in

    async def run_once(self) -> int:
        """Run the child to its end and return its exit status. Cancelling stops it."""
        death_signal = signal.SIGTERM if self._cleans_up else signal.SIGKILL
        process = await start_with_parent_death_signal(
            self._command, env=self._env, signal_number=death_signal
        )
        self._process = process
        assert process.stdout
        try:
            async for row in process.stdout:
                self._relay(row.decode(errors="replace").rstrip())
            return await process.wait()
        finally:
            final_output = await _stop(process, grace_s=CLEANUP_GRACE_S if self._cleans_up else GRACE_S)
            for row in final_output.splitlines() if self._cleans_up else []:
                self._relay(row.decode(errors="replace"))

    def _relay(self, row: str) -> None:
        with suppress(ValueError):
            match json.loads(row):
                case {"time": float(), "level": str(), "source": str(), "text": str()} as line:
                    self.has_logged = True
                    self._on_log(line)
                    return
        if row and not any(remark in row for remark in _ROOT_REMARKS):
            self.last_output = row.removeprefix("evengrid: ")
            self._on_log(log_line(source=self.name, event="output", text=self.last_output, level="warning"))


async def start_with_parent_death_signal(
    command: Sequence[str], *, env: Mapping[str, str], signal_number: int
) -> asyncio.subprocess.Process:
    """Start a command with all its output in one pipe. Cancelling the start leaves no process.

    On Linux it gets `signal_number` once this thread ends, and exits with 2 if it cannot be run.
    """
    if sys.platform == "linux":
        command = [
            sys.executable,
            "-I",
            "-S",
            "-c",
            _PARENT_DEATH_PRELUDE,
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


def how_it_ended(status: int) -> str:
    return f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"


async def _stop(process: asyncio.subprocess.Process, *, grace_s: float) -> bytes:
    """Terminate a process, kill it after `grace_s`, and return what it wrote meanwhile."""
    output = b""
    # Not process.terminate(): it polls, and so can reap the child behind the event loop's back.
    for number in (signal.SIGTERM, signal.SIGKILL):
        if process.returncode is not None:
            return output
        with suppress(ProcessLookupError):
            os.kill(process.pid, number)
            os.kill(process.pid, signal.SIGCONT)
        # Not asyncio.timeout: before Python 3.11.3 it fails in a task that is being cancelled.
        draining = asyncio.create_task(process.communicate())
        if (await asyncio.wait([draining], timeout=grace_s))[0]:
            output, _ = draining.result()
        draining.cancel()
    await process.wait()
    return output
