"""The central solver: the agents' blocks as arrays over a whole island, for one time step or a batch."""

import copy
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from msgspec.structs import astuple

from evengrid_grid.arrays import Indices, Vector
from evengrid_grid.newton.barrier import SHORTEST_LOCAL_STEP, Iteration, Progress, StepControl, step_length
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

MOST_ENTRIES = 6000
"""The most time steps times devices and lines in a batch. Larger arrays no longer fit the cache."""
MOST_IDLE = 0.2
"""Finished rows are dropped from a batch's arrays once they are more than this share of it."""

Batched = TypeVar("Batched")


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
    policy: Policy = field(default_factory=Policy)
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
        control = StepControl(warm=kept is not None)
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


class Plans:
    """A batch's optimum, by time step and then by device or line. A row is NaN if no attempt converged."""

    def __init__(self, problem: IslandProblem) -> None:
        self.p_kw: Vector = np.full(problem.constraints.wish_kw.shape, np.nan)
        self.q_kvar = self.p_kw.copy()
        self.loading: Vector = np.full(problem.branches.loading.shape, np.nan)
        self.voltage_pu = self.loading.copy()

    def take(self, time_steps: Indices, iterate: Iterate, rows: list[int]) -> None:
        lines = iterate.lines.result()
        self.p_kw[time_steps[rows]] = iterate.devices.p_kw[rows]
        self.q_kvar[time_steps[rows]] = iterate.devices.q_kvar[rows]
        self.loading[time_steps[rows]] = lines.loading[rows]
        self.voltage_pu[time_steps[rows]] = lines.voltage_pu[rows]


def solve_at_once(problem: IslandProblem) -> Plans:
    """Solve many time steps of one island. What differs between them is an array with a row for each.

    A step of one small island costs mostly Python's overhead, which a batch shares. Each time step keeps a
    `StepControl` of its own, and so takes the steps that it would take alone. One that `is_outsized` is left
    unsolved, since it would set the scale for all.
    """
    plans = Plans(problem)
    ordinary = np.flatnonzero(~problem.is_outsized)
    if not len(ordinary):
        return plans
    weights = _rows_of(problem, ordinary).weights()
    system = KktSystem(parents=problem.parents, device_buses=problem.device_buses)
    controls = [StepControl(warm=False) for _ in plans.p_kw]
    starts = {time_step: controls[time_step].next_iteration(None) for time_step in ordinary.tolist()}
    most = max(MOST_ENTRIES // (len(problem.parents) + len(problem.device_buses)), 1)
    while starts:
        time_steps = np.array(list(starts)[:most], dtype=np.intp)
        mu = np.array([[starts.pop(each).mu * weights.strongest_mu] for each in time_steps.tolist()])
        with np.errstate(all="ignore"):
            iterate = first_iterate(_rows_of(problem, time_steps), weights, mu=mu)
            starts |= _Batch(iterate, time_steps, controls, system).run(plans)
    return plans


class _Batch:
    def __init__(
        self, iterate: Iterate, time_steps: Indices, controls: list[StepControl], system: KktSystem
    ) -> None:
        self._iterate = iterate
        self._time_steps = time_steps
        self._controls = controls
        self._system = system
        self._active = list(range(len(time_steps)))
        """The rows that are still being solved."""

    def run(self, plans: Plans) -> dict[int, Iteration]:
        """Iterate until every row is solved or given up. Returns the time steps that must start over."""
        starts: dict[int, Iteration] = {}
        unmoved = np.zeros(len(self._time_steps))
        progress = self._progress(primal_ratio=unmoved, dual_ratio=unmoved, moved=unmoved)
        while True:
            iterations = {row: self._next_iteration(row, progress[row]) for row in self._active}
            starts |= {
                self._time_steps.item(row): each for row, each in iterations.items() if each.kind == "start"
            }
            if solved := [row for row, each in iterations.items() if each.kind == "solved"]:
                plans.take(self._time_steps, self._iterate, solved)
            self._active = [row for row, each in iterations.items() if each.kind == "step"]
            if not self._active:
                return starts
            mu = np.ones((len(self._time_steps), 1))
            mu[self._active, 0] = [iterations[row].mu for row in self._active]
            has_broken = any(each is None for each in progress)
            if has_broken or len(self._active) < (1 - MOST_IDLE) * len(mu):
                mu = mu[self._active]
                self._drop_finished()
            progress = self._step(mu)

    def _next_iteration(self, row: int, progress: Progress | None) -> Iteration:
        control = self._controls[self._time_steps.item(row)]
        iteration = control.next_iteration(progress)
        # `_step` has already taken any backtrack that the control asks for.
        return control.next_iteration(progress) if iteration.kind == "retake" else iteration

    def _drop_finished(self) -> None:
        rows = np.array(self._active, dtype=np.intp)
        self._iterate = Iterate._make(_rows_of(block, rows) for block in self._iterate)
        self._time_steps = self._time_steps[rows]
        self._active = list(range(len(rows)))

    def _step(self, mu: Any) -> list[Progress | None]:
        iterate = self._iterate
        system = self._system
        steps = system.solve_each([block.linearise() for block in iterate], mu)
        for block, places in zip(iterate, (system.of_devices, system.of_lines, system.of_root), strict=True):
            block.set_direction([steps.take(slot, axis=1) for slot in places], mu)
        inequalities = [each for block in iterate for each in block.inequalities]
        primal_ratio = _largest([each.primal_ratio for each in inequalities])
        dual_ratio = _largest([each.dual_ratio for each in inequalities])
        primal = step_length(primal_ratio)[:, None]
        dual = step_length(dual_ratio)[:, None]
        is_local = 1.0 * (np.minimum(primal, dual) >= SHORTEST_LOCAL_STEP)
        for block in iterate:
            block.take_batch_step(is_local=is_local, primal=primal, dual=dual)
        iterate.lines.level = iterate.root.level
        moved = _largest([iterate.devices.moved])
        return self._progress(primal_ratio=primal_ratio, dual_ratio=dual_ratio, moved=moved)

    def _progress(self, *, primal_ratio: Vector, dual_ratio: Vector, moved: Vector) -> list[Progress | None]:
        """Each row's progress, or None where it had a numerical breakdown."""
        inequalities = [each for block in self._iterate for each in block.inequalities]
        gaps = sum(each.gap.sum(axis=-1) for each in inequalities)
        weights = 2 * sum(np.atleast_1d(each.weight).sum(axis=-1) for each in inequalities)
        table = np.array([gaps, weights, primal_ratio, dual_ratio, moved])
        return [
            Progress(gap=gap, weight=weight, primal_ratio=primal, dual_ratio=dual, moved=move)
            if fits
            else None
            for (gap, weight, primal, dual, move), fits in zip(
                table.T.tolist(), np.isfinite(table).all(axis=0).tolist(), strict=True
            )
        ]


def _largest(arrays: list[Vector]) -> Vector:
    """Each row's greatest entry in any of the arrays, and at least 0."""
    largest: Vector = np.max([each.max(axis=1, initial=0.0) for each in arrays], axis=0)
    return largest


def _rows_of(part: Batched, rows: Indices) -> Batched:
    """A copy of a problem or a block, or of anything in one, with only these rows of the batch."""
    found: Any = part
    if isinstance(part, np.ndarray):
        found = part[rows] if part.ndim == 2 else part
    elif isinstance(part, list):
        found = [_rows_of(each, rows) for each in part]
    elif is_dataclass(part) and not isinstance(part, type):
        found = copy.copy(part)
        for key in part.__dataclass_fields__:
            object.__setattr__(found, key, _rows_of(getattr(part, key), rows))  # some are frozen
    elif hasattr(part, "__dict__"):
        found = copy.copy(part)
        vars(found).update({key: _rows_of(each, rows) for key, each in vars(part).items()})
    taken: Batched = found
    return taken
