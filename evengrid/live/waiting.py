"""Waiting for a live run from plain code."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any


def run_in_thread(work: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """And wait for it. A notebook's own thread has a loop running already.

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
        _wait_awake(outcome)
        outcome.result()
    finally:
        while not (outcome.cancel() or outcome.done()):
            with suppress(KeyboardInterrupt):
                stop.cancel()
                _wait_awake(outcome)


def _wait_awake(outcome: Future[None]) -> None:
    """A signal that comes just before the wait, or to another thread, does not end an endless one."""
    while not outcome.done():
        with suppress(TimeoutError):
            outcome.exception(timeout=0.1)
