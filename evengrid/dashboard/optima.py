"""The optimum of the instant that is shown, found without holding up the server."""

import logging
import math
import threading
import time
from typing import NamedTuple

from evengrid.dashboard.payloads import OptimalDispatch, rounded
from evengrid.dashboard.reasons import Explanation, explanation_of
from evengrid.solving.optimum import SiteSolution, optimum_at
from evengrid_grid.network import Network
from evengrid_grid.state import DeviceReading, State

SLACK_STEP_S = 900.0
log = logging.getLogger("evengrid.dashboard")


class Solved(NamedTuple):
    """The outcome of one solve."""

    state: State
    """The latest state that this outcome is known to hold for."""
    dispatch: OptimalDispatch | None = None
    """None if there is no optimum, or the solver failed."""
    solution: SiteSolution | None = None
    """The AC solver's result, which the "Why" panel compares the site with."""
    explanation: Explanation | None = None


def problem_of(network: Network, state: State) -> tuple[object, ...]:
    """All that the optimum depends on: states with equal problems have the same optimum."""
    problem = (state.loads_kw, state.min_kw, state.max_kw, state.supplying, state.closed)
    if not state.ac:
        return problem
    offers = [(each.online, each.wish_kw, each.wish_kvar, each.min_kw, each.max_kw) for each in state.devices]
    devices = zip(state.devices, network.device_buses, strict=True)
    held_pu = [rounded(state.voltages_pu[bus]) for each, bus in devices if each.forming]
    turns = [_place_in_queue(each) for each in state.devices if each.least_kw]
    phases = state.phases
    by_phase = phases and (phases.loads_kw, phases.loads_kvar, [each.phases for each in state.devices])
    return (*problem, state.energised, state.ac.loads_kvar, offers, held_pu, by_phase, turns)


def _place_in_queue(reading: DeviceReading) -> tuple[object, ...]:
    """What decides a pausing load's turn. Its slack changes all the time, and so counts in steps."""
    session = reading.charging.present if reading.charging else None
    need = session and (session.wanted_kwh, session.leaves_in_s // SLACK_STEP_S)
    return reading.setpoint_kw < 0, need


def solve_state(network: Network, state: State) -> Solved:
    # A dark site is solved too: one that has collapsed may come up with its devices at their least.
    if not (network.has_voltages or any(state.supplying)):
        return Solved(state)
    try:
        best = optimum_at(network, state)
        setpoints_kw = [best.setpoints_kw.get(bus) for bus in network.bus_ids]
        if not isinstance(best, SiteSolution):
            return Solved(state, OptimalDispatch(best.worst_loading, setpoints_kw))
        if best.converged:
            return Solved(state, OptimalDispatch(best.max_loading, setpoints_kw), best, explanation_of(best))
    except Exception:  # the page must go on showing the grid, and not an older optimum
        log.exception("the optimum could not be solved", extra={"event": "unsolved"})
    return Solved(state)


class Optima:
    """Runs one solve at a time. What is asked meanwhile is dropped, so no queue can grow."""

    def __init__(self, network: Network, *, core_share: float = math.inf) -> None:
        self.latest: Solved | None = None
        self.is_slow = network.has_voltages
        """An AC solve may take seconds, so it runs in a thread of its own."""
        self._network = network
        self._core_share = core_share
        self._next_solve_s = -math.inf
        self._idle = threading.Event()
        self._idle.set()

    def ask(self, state: State) -> bool:
        """Begin a solve if one is needed and due, and return whether it was. A slow one goes on running."""
        if not self._idle.is_set():
            return False
        if holding := self.of(state):
            self.latest = holding._replace(state=state)
            return False
        if time.monotonic() < self._next_solve_s:
            return False
        self._idle.clear()
        if self.is_slow:
            # A daemon, so that the dashboard stops at once.
            threading.Thread(target=self._solve, args=[state], name="optimum", daemon=True).start()
        else:
            self._solve(state)
        return True

    def of(self, state: State) -> Solved | None:
        """The latest outcome, if it holds for this state."""
        latest = self.latest
        holds = latest and problem_of(self._network, latest.state) == problem_of(self._network, state)
        return latest if holds else None

    def wait(self, most_s: float) -> bool:
        """Wait for a running solve to end. Returns False if it has not by then."""
        return self._idle.wait(most_s)

    def _solve(self, state: State) -> None:
        began_s = time.thread_time()
        try:
            self.latest = solve_state(self._network, state)
            self._next_solve_s = time.monotonic() + (time.thread_time() - began_s) / self._core_share
        finally:
            self._idle.set()
