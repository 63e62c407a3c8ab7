"""The optimum of the instant that is shown, found without holding up the server."""

import logging
import math
import threading
import time
from typing import NamedTuple

from evengrid.dashboard.views import Best, PageView
from evengrid_grid.state import State

log = logging.getLogger("evengrid.dashboard")


class Solved(NamedTuple):
    plant: State
    """The last instant that it was asked of."""
    problem: tuple[object, ...]
    best: Best | None
    """None if there is none, or the solver failed."""


def attempt_optimum(view: PageView, plant: State) -> Best | None:
    try:
        return view.optimum(plant)
    except Exception:  # the page must go on showing the grid, and not an older optimum
        log.exception("the optimum could not be solved", extra={"event": "unsolved"})
        return None


class Optima:
    """One solve at a time. What is asked meanwhile is dropped, so no queue can grow."""

    def __init__(self, view: PageView, *, core_share: float = math.inf) -> None:
        self.latest: Solved | None = None
        self._view = view
        self._core_share = core_share
        self._next_solve_s = -math.inf
        self._idle = threading.Event()
        self._idle.set()

    def ask(self, plant: State) -> bool:
        """Whether a solve was begun. Only a slow one may still be running on return."""
        if not self._idle.is_set():
            return False
        if holding := self.of(plant):
            self.latest = holding._replace(plant=plant)
            return False
        if time.monotonic() < self._next_solve_s:
            return False
        if self._view.is_slow_to_solve:
            self._idle.clear()
            # A daemon, so that the dashboard stops at once.
            threading.Thread(target=self._solve_aside, args=[plant], name="optimum", daemon=True).start()
        else:
            self._solve(plant)
        return True

    def of(self, plant: State) -> Solved | None:
        """The latest, if it holds for this instant."""
        latest = self.latest
        return latest if latest and latest.problem == self._view.problem_of(plant) else None

    def wait(self, most_s: float) -> bool:
        """Whether no solve is running by then."""
        return self._idle.wait(most_s)

    def _solve_aside(self, plant: State) -> None:
        try:
            self._solve(plant)
        finally:
            self._idle.set()

    def _solve(self, plant: State) -> None:
        began_s = time.thread_time()
        best = attempt_optimum(self._view, plant)
        self.latest = Solved(plant=plant, problem=self._view.problem_of(plant), best=best)
        self._next_solve_s = time.monotonic() + (time.thread_time() - began_s) / self._core_share
