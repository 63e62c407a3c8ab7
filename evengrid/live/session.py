"""Run a microgrid live until its time is up or a signal comes, showing it in the terminal."""

import asyncio
import os
import threading
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from evengrid.deploy.folders import GRID_FILE
from evengrid.live.hints import command_hint
from evengrid.live.logs import log_line
from evengrid.live.microgrid import Launch, Microgrid
from evengrid.live.operator import Operator
from evengrid.live.recorder import DeviceRecorder, LiveRecorder
from evengrid.live.running_grids import RunningGrid, recorded
from evengrid.live.view import TerminalView
from evengrid.runs.lasting import LastingRecording
from evengrid.runs.run import Run
from evengrid_broker.server.access import OPERATOR

REDRAW_S = 0.2


async def run_live(
    run: Run,
    launch: Launch,
    view: TerminalView | None,
    on_frame: Callable[[Run], None] | None,
    *,
    login_file: Path | None = None,
    lasting: LastingRecording | None = None,
) -> None:
    """Run a grid live, and end after `run.facts.duration_s` if that is set.

    `run` is filled if `on_frame` is given. `login_file` is where this user's other commands find the login
    for an existing broker. Real devices are recorded into `lasting`.
    """
    live = Microgrid(run.grid, launch, view.log) if view else Microgrid(run.grid, launch)
    operator = live.operator
    duration_s = run.facts.duration_s
    if on_frame:
        LiveRecorder(run, operator, on_frame)
    if lasting:
        DeviceRecorder(lasting, operator)

    drawing = asyncio.create_task(keep_drawing(view, operator), name="view") if view else None
    try:
        async with _running_with_record(live, view, login_file):
            if view:
                if not launch.gateways.configs:
                    view.hint(command_hint(run.grid, live.endpoint, shared_broker=bool(launch.broker)))
                elif not launch.gateways.writes:
                    view.hint(
                        "Nothing is written to the devices. Add --write once all of the above is right."
                    )
                if live.dashboard_url:
                    view.hint(f"Dashboard: {live.dashboard_url}")
            loop = asyncio.get_running_loop()
            began_s = loop.time()

            def is_over() -> bool:
                if duration_s is None or operator.state is None:
                    return False
                # A restarted plant counts from 0 again, so the wall clock has a say too.
                by_wall_clock_s = loop.time() - began_s - operator.state.lag_s - 1
                return max(operator.state.t_s, by_wall_clock_s) >= duration_s

            try:
                while not (is_over() or (drawing and drawing.done())):
                    with suppress(TimeoutError):  # the time must also run out if the broker falls silent
                        await operator.until(is_over, timeout_s=REDRAW_S)
                run.facts.complete = True
            finally:
                operator.listeners.clear()
                if view and drawing:
                    drawing.cancel()
                    view.update(operator, last=True)
    finally:
        if drawing:
            drawing.cancel()


async def keep_drawing(view: TerminalView, operator: Operator) -> None:
    while True:
        view.update(operator)
        await asyncio.sleep(REDRAW_S)


@asynccontextmanager
async def _running_with_record(
    live: Microgrid, view: TerminalView | None, login_file: Path | None
) -> AsyncIterator[None]:
    """Run the grid with a record from the first moment, so that a command waits for it and takes no other."""
    endpoint = live.endpoint
    starting = RunningGrid(
        name=live.grid.name,
        url=endpoint.url,
        origin=f"process {os.getpid()}",
        is_starting=True,
        ca_file=_shareable_path(endpoint.ca_file),
        username=endpoint.login.username if endpoint.login else None,
        login_file=_shareable_path(login_file),
        takes_login=live.launch.gateways.remote,
    )
    with recorded(starting) as amend:
        async with live.running():
            grid_file = str(live.folder.absolute() / OPERATOR / GRID_FILE)
            if not amend(replace(starting, is_starting=False, grid_file=grid_file)) and view:
                text = f"no record of this grid can be kept, so other commands need --broker {endpoint.url}"
                view.log(log_line(source="up", event="unlisted", text=text, level="warning"))
            yield


def _shareable_path(path: Path | None) -> str | None:
    """The absolute path by which another process finds a file. None for a pipe from the shell."""
    return str(path.resolve()) if path and path.is_file() else None


def run_in_thread(work: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Run a coroutine in a new thread and wait for it, since a notebook's thread has a loop already.

    Ctrl-C, whenever and however often it comes, is passed on only once the work has cleaned up.
    """
    outcome: Future[None] = Future()
    stop: Future[None] = Future()

    async def until_stopped() -> None:
        task = asyncio.create_task(work())
        stopped = asyncio.wrap_future(stop)
        stopped.add_done_callback(lambda _: task.cancel())
        try:
            await task
        finally:
            stopped.cancel()

    def run() -> None:
        if not outcome.set_running_or_notify_cancel():
            return
        try:
            with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # for add_reader
                runner.run(until_stopped())
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    try:
        threading.Thread(target=run, name="evengrid-live").start()
        _wait_interruptibly(outcome)
        outcome.result()
    finally:
        while not (outcome.cancel() or outcome.done()):
            with suppress(KeyboardInterrupt):
                stop.cancel()
                _wait_interruptibly(outcome)


def _wait_interruptibly(outcome: Future[None]) -> None:
    """Wait in short spans, since an endless wait misses a signal that comes early or to another thread."""
    while not outcome.done():
        with suppress(TimeoutError):
            outcome.exception(timeout=0.1)
