"""The central solver: the agents' blocks as arrays over a whole island."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from msgspec.structs import astuple

from evengrid_grid.arrays import Indices
from evengrid_grid.newton.barrier import Iteration, Progress, StepControl
from evengrid_grid.newton.device_block import DeviceBlock
from evengrid_grid.newton.kkt_system import KktSystem
from evengrid_grid.newton.line_block import LineBlock
from evengrid_grid.newton.problem import (
    FAIRNESS,
    LEAST_USABLE_KVA,
    POWER_MARGIN,
    USABLE_STEP,
    Branch,
    DeviceConstraints,
    Exchange,
    Scale,
    Weights,
)
from evengrid_grid.newton.root_block import RootBlock
from evengrid_grid.newton.sharing import FeederPlace, Impedance, reach_of
from evengrid_grid.numeric import Num
from evengrid_grid.policy import Policy


@dataclass(kw_only=True)
class IslandProblem:
    """One island's problem. Buses are numbered with every child before its parent, so the root is last.

    It cuts down devices that are far too large, and widens the mains' margin for rounding.
    """

    parents: Indices
    branches: Branch
    """The line of each bus but the root, in the order of `parents`."""
    device_buses: Indices
    constraints: DeviceConstraints
    exchange: Exchange
    limit: float
    policy: Policy
    fairness: float = FAIRNESS
    is_outsized: Num = False
    """Whether, at each time step, a device is far beyond the site's size. One solve may then not do."""

    def weights(self) -> Weights:
        """The objective's weights. A batch takes those of the time step whose devices are largest."""
        scale = Scale(
            size_kva=float(self.constraints.size_kva.sum(axis=-1).max()),
            lines=len(self.parents),
            cheapest=float(self.constraints.cost_per_kwh.min()),
            dearest=float(self.constraints.cost_per_kwh.max()),
        )
        return Weights(
            scale,
            limit=self.limit,
            on_mains=bool(self.exchange.mains),
            policy=self.policy,
            fairness=self.fairness,
        )

    def __post_init__(self) -> None:
        self._cut_down()
        self._sum_moved_kvar()
        size_kva = self.constraints.size_kva.sum(axis=-1, keepdims=True)
        rounding_kw = POWER_MARGIN * (size_kva if size_kva.ndim > 1 else size_kva.item())
        self.exchange = replace(self.exchange, margin_kw=self.exchange.margin_kw + rounding_kw)

    def _cut_down(self) -> None:
        capacity_kva = self.branches.capacity_kva
        lines_kva = np.append(capacity_kva, 0.0) + np.bincount(
            self.parents, capacity_kva, len(capacity_kva) + 1
        )
        whole = self.constraints
        self.constraints = whole.usable(lines_kva[self.device_buses])
        size_kva = self.constraints.size_kva
        ordinary_kva = max(USABLE_STEP * lines_kva.max(), LEAST_USABLE_KVA)
        self.is_outsized = ((size_kva < whole.size_kva) | (size_kva > ordinary_kva)).any(axis=-1)

    def _sum_moved_kvar(self) -> None:
        moved_kvar = np.zeros((len(self.parents) + 1, *self.constraints.wish_kw.shape[:-1]))
        np.add.at(moved_kvar, self.device_buses, self.constraints.moved_kvar.T)
        for bus, parent in enumerate(self.parents.tolist() if moved_kvar.any() else ()):
            moved_kvar[parent] += moved_kvar[bus]
        self.branches.moved_kvar = moved_kvar[:-1].T

    def places(self) -> FeederPlace | None:
        """The lines' places in their feeders, if devices share equally."""
        if self.policy.sharing != "equal":
            return None
        branches = self.branches
        parents = self.parents.tolist()
        lines = list(map(Impedance, branches.r_pu_per_kva.tolist(), branches.x_pu_per_kva.tolist()))
        beyond = [Impedance()] * (len(parents) + 1)
        for bus, parent in enumerate(parents):
            reach = reach_of(lines[bus], beyond[bus], is_transformer=branches.is_transformer[bus])
            beyond[parent] = max(beyond[parent], reach)
        from_root_r = np.zeros(len(beyond))
        for bus in reversed(range(len(parents))):
            from_root_r[bus] = from_root_r[parents[bus]] + lines[bus].r
        furthest = Impedance(*np.array([astuple(each) for each in beyond])[:-1].T)
        return FeederPlace.of(Impedance.of(branches), furthest, upstream_r=from_root_r[self.parents])


class Iterate(NamedTuple):
    devices: DeviceBlock
    lines: LineBlock
    root: RootBlock


def first_iterate(problem: IslandProblem, weights: Weights, *, mu: Num) -> Iterate:
    root = RootBlock(problem.exchange, weights, mu=mu)
    lines = LineBlock(problem.branches, weights, mu=mu, level=root.level, place=problem.places())
    return Iterate(DeviceBlock(problem.constraints, weights, mu=mu), lines, root)


class IslandSolver:
    """Solves one island. Each later solve starts warm, so it must be of the same buses and devices."""

    def __init__(self, problem: IslandProblem) -> None:
        self.iterations = 0
        self.weights = problem.weights()
        self._system = KktSystem(parents=problem.parents, device_buses=problem.device_buses)
        self._kept: Iterate | None = None

    def solve(self, problem: IslandProblem) -> Iterate | None:
        """The optimal iterate, or None if no attempt converges."""
        iterate = kept = self._kept
        self._kept = None
        control = StepControl(warm=kept is not None, lines=len(problem.parents))
        progress = None
        if iterate:
            iterate.devices.update(problem.constraints)
            iterate.lines.update(problem.branches)
            iterate.root.update(problem.exchange)
            progress = _progress(iterate)
        while (iteration := control.next_iteration(progress)).kind not in ("solved", "failed"):
            if iteration.kind == "start":
                iterate = first_iterate(problem, self.weights, mu=iteration.mu * self.weights.strongest_mu)
            assert iterate
            if iteration.keep:
                kept = Iterate(iterate.devices.copy(), iterate.lines.copy(), iterate.root.copy())
            with np.errstate(all="ignore"):
                progress = _progress(iterate) if self._apply(iteration, iterate) else None
        self.iterations = control.iterations
        if iteration.kind == "failed":
            return None
        assert iterate and kept
        kept.lines.shift_origin(iterate.lines.values)
        kept.root.shift_origin(iterate.root.values)
        self._kept = kept
        return iterate

    def _apply(self, iteration: Iteration, iterate: Iterate) -> bool:
        """Take a Newton step or backtrack. Returns False after a numerical breakdown."""
        if iteration.kind == "step":
            system = self._system
            steps = system.solve([block.linearise() for block in iterate], iteration.mu)
            if steps is None:
                return False
            iterate.devices.set_direction(list(steps[system.of_devices]), iteration.mu)
            iterate.lines.set_direction(list(steps[system.of_lines]), iteration.mu)
            iterate.root.set_direction(steps[system.of_root].ravel().tolist(), iteration.mu)
            for block in iterate:
                block.take_local_step()
        elif iteration.kind == "retake":
            for block in iterate:
                block.take_step(primal=iteration.primal, dual=iteration.dual)
        iterate.lines.level = iterate.root.level
        return True


def _progress(iterate: Iterate) -> Progress | None:
    progress = iterate.devices.progress().plus(iterate.lines.progress()).plus(iterate.root.progress())
    return progress if np.isfinite(progress.gap) else None
