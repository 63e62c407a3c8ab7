"""Runs independent jobs on all cores, with their progress shown and Ctrl-C left to this process."""

import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import count
from typing import Any, NamedTuple

OnProgress = Callable[[str, float], None]
"""A callback that takes the name of the stage, and the share of it that is done."""
WORTH_PROCESSES = 3e5
"""Less work than this is done sooner here than other processes take to start."""
POLL_S = 0.2

_progress: Any = None
"""In a worker process, the queue that takes its progress."""


class Job(NamedTuple):
    work: Callable[[OnProgress], Any]
    """It may run on a copy in another process, so only what it returns counts."""
    keep: Callable[[Any], "Sequence[Job] | None"]
    """Takes what the work returns, in this process, and returns any jobs that follow from that."""
    size: float
    """About how much work it is, in steps times buses and devices without control."""


def run_jobs(jobs: Sequence[Job], on_progress: OnProgress) -> None:
    """Do all the jobs. After Ctrl-C, those that were finished have been kept."""
    waiting = list(jobs)
    while waiting:
        if len(waiting) > 1 and sum(job.size for job in waiting) > WORTH_PROCESSES:
            _run_in_processes(waiting, on_progress)
            return
        job = waiting.pop(0)
        waiting += job.keep(job.work(on_progress)) or ()


def _run_in_processes(jobs: Sequence[Job], on_progress: OnProgress) -> None:
    # loky, unlike multiprocessing, needs no `__main__` guard in a script, and can send a law defined there.
    import loky

    progress = loky.backend.get_context().Queue()
    workers = min(loky.cpu_count(), 2 * len(jobs))  # a job may be followed by two
    pool = loky.ProcessPoolExecutor(workers, initializer=_start_worker, initargs=(progress,))
    numbers = count()
    pending: dict[Future[Any], tuple[int, Job]] = {}

    def submit(new: Sequence[Job]) -> None:
        for job, number in zip(sorted(new, key=lambda job: -job.size), numbers, strict=False):
            pending[pool.submit(_work, job.work, number)] = (number, job)

    try:
        submit(jobs)
        while pending:
            for future in wait(pending, timeout=POLL_S, return_when=FIRST_COMPLETED).done:
                _, job = pending.pop(future)
                submit(job.keep(future.result()) or ())
            oldest = min((number for number, _ in pending.values()), default=None)
            while not progress.empty():
                number, stage, share = progress.get()
                if number == oldest:
                    on_progress(stage, share)
    finally:
        pool.shutdown(kill_workers=True)
        progress.close()


def _start_worker(progress: Any) -> None:
    global _progress
    _progress = progress
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_after, args=(os.getppid(),), daemon=True).start()


def _end_after(parent: int) -> None:
    """End this worker once it is an orphan, since a parent that is killed cannot."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _work(work: Callable[[OnProgress], Any], number: int) -> Any:
    return work(lambda stage, share: _progress.put((number, stage, share)))
