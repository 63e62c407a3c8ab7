"""How far slow work has got, and the time left, on standard error."""

import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from evengrid.runs.clock import span_text

SHOW_AFTER_S = 1.5
FIRST_LINE_AFTER_S = 10.0
"""When the first plain line is printed, which replaces the bar where standard error is no terminal."""
LINE_EVERY_S = 30.0


class _Bar:
    def __init__(self) -> None:
        self.progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TextColumn("{task.fields[left]}"),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task = self.progress.add_task("", total=1.0, left="")
        self._stage: str | None = None
        self._began_s = self._stage_began_s = self._last_s = time.monotonic()
        self._line_due_s = self._began_s + FIRST_LINE_AFTER_S

    def show(self, stage: str, share: float) -> None:
        now_s = time.monotonic()
        if stage != self._stage:
            self._stage = stage
            self._stage_began_s = self._last_s
        self._last_s = now_s
        if not share or now_s < self._began_s + SHOW_AFTER_S:
            return
        left = f"about {span_text(max(round((now_s - self._stage_began_s) * (1 / share - 1)), 1))} left"
        if sys.stderr.isatty():
            self.progress.update(self._task, description=stage, completed=share, left=left)
            self.progress.start()
        elif now_s >= self._line_due_s and share < 1:
            self._line_due_s = now_s + LINE_EVERY_S
            print(f"evengrid: {stage}: {share:.0%} done, {left}", file=sys.stderr, flush=True)


@contextmanager
def progress_shown() -> Iterator[Callable[[str, float], None]]:
    """Yield a function to call with a stage's name and the share that is done. Quick work shows nothing."""
    bar = _Bar()
    try:
        yield bar.show
    finally:
        if bar.progress.live.is_started:
            bar.progress.stop()


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C in the block, so that a job that a batch system ends keeps what is done."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
