"""The newton law's solve on a whole island at once: the agents' blocks as arrays, and one sparse system."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evengrid_grid.newton.course import Progress, StepControl, Turn
from evengrid_grid.newton.device_block import DeviceBlock, Terms
from evengrid_grid.newton.kkt_system import Indices, NewtonSystem
from evengrid_grid.newton.line_block import Branch, LineBlock
from evengrid_grid.newton.root_block import Exchange, RootBlock
from evengrid_grid.newton.weights import FAIRNESS, Scale, Weights
from evengrid_grid.numeric import Num


@dataclass(kw_only=True)
class IslandProblem:
    """Buses are numbered with every child before its parent, so the root is the last."""

    parents: Indices
    branches: Branch
    """Like `parents`, for each bus but the root."""
    device_buses: Indices
    terms: Terms
    exchange: Exchange
    limit: float
    fairness: float = FAIRNESS


class Iterate(NamedTuple):
    devices: DeviceBlock
    lines: LineBlock
    root: RootBlock


def first_iterate(problem: IslandProblem, weights: Weights, *, mu: Num) -> Iterate:
    root = RootBlock(problem.exchange, weights, mu=mu)
    lines = LineBlock(problem.branches, weights, mu=mu, level=root.level)
    return Iterate(DeviceBlock(problem.terms, weights, mu=mu), lines, root)


class IslandSolver:
    """Each solve after the first starts warm, so it must be of the same buses and devices."""

    def __init__(self, problem: IslandProblem) -> None:
        self.iterations = 0
        costs = problem.terms.cost_per_kwh
        scale = Scale(
            size_kva=float(problem.terms.size_kva.sum()),
            lines=len(problem.parents),
            cheapest=float(costs.min()),
            dearest=float(costs.max()),
        )
        self.weights = Weights(scale, limit=problem.limit, fairness=problem.fairness)
        self._system = NewtonSystem(parents=problem.parents, device_buses=problem.device_buses)
        self._kept: Iterate | None = None

    def solve(self, problem: IslandProblem) -> Iterate | None:
        """None if no attempt converges."""
        iterate = kept = self._kept
        self._kept = None
        course = StepControl(warm=kept is not None)
        progress = None
        if iterate:
            iterate.devices.restate(problem.terms)
            iterate.lines.restate(problem.branches)
            iterate.root.restate(problem.exchange)
            progress = _progress(iterate)
        while (turn := course.turn(progress)).kind not in ("solved", "failed"):
            if turn.kind == "start":
                iterate = first_iterate(problem, self.weights, mu=turn.mu * self.weights.strongest_mu)
            assert iterate
            if turn.keep:
                kept = Iterate(iterate.devices.copy(), iterate.lines.copy(), iterate.root.copy())
            with np.errstate(all="ignore"):
                progress = _progress(iterate) if self._take(turn, iterate) else None
        self.iterations = course.iterations
        if turn.kind == "failed":
            return None
        assert iterate and kept
        kept.lines.count_from(iterate.lines.values)
        kept.root.count_from(iterate.root.values)
        self._kept = kept
        return iterate

    def _take(self, turn: Turn, iterate: Iterate) -> bool:
        """Returns False if the arithmetic breaks down."""
        if turn.kind == "step":
            system = self._system
            steps = system.solve([block.linearise() for block in iterate], turn.mu)
            if steps is None:
                return False
            iterate.devices.aim(list(steps[system.of_devices]), turn.mu)
            iterate.lines.aim(list(steps[system.of_lines]), turn.mu)
            iterate.root.aim(steps[system.of_root].ravel().tolist(), turn.mu)
            for block in iterate:
                block.move_alone()
        elif turn.kind == "retake":
            for block in iterate:
                block.move(primal=turn.primal, dual=turn.dual)
        iterate.lines.level = iterate.root.level
        return True


def _progress(iterate: Iterate) -> Progress | None:
    progress = iterate.devices.progress().plus(iterate.lines.progress()).plus(iterate.root.progress())
    return progress if np.isfinite(progress.gap) else None
