"""The central solver for many time steps of one island, each of which starts from its neighbours' iterates.

A step of one small island costs mostly Python's overhead, which a batch shares. What differs between time
steps is an array with a row for each. Each has a `StepControl` of its own, and so stops as it would alone.
"""

import copy
import math
from dataclasses import is_dataclass
from typing import Any, TypeVar

import numpy as np

from evengrid_grid.arrays import Indices, Vector
from evengrid_grid.newton.barrier import (
    BoxConstraint,
    Iteration,
    Progress,
    SoftConstraint,
    StepControl,
    common_length,
)
from evengrid_grid.newton.problem import (
    Weights,
)
from evengrid_grid.newton.solver import IslandProblem, Iterate, first_iterate

MOST_ENTRIES = 12_000
"""The most time steps times devices and lines in a batch. Larger arrays no longer fit the cache."""
MOST_IDLE = 1500
"""Finished rows are dropped from a batch's arrays once they hold more entries than this."""

SPACINGS = (32, 8, 2, 1)
"""Time steps this far apart are solved in turn: the first cold, and the others from those on either side."""
WARM_GAP = 1e-6
WARM_MOVE = 0.01
"""The first iterate with less than this mean gap, whose last step moved no device by this share of its size,
is kept as a warm start. A later one is too near its bounds to leave them."""
MOST_WARM_STEPS = 20
_UNKNOWNS_OF = {
    BoxConstraint: ("share", "complement", "low_multiplier", "high_multiplier"),
    SoftConstraint: ("slack", "violation", "multiplier", "violation_multiplier"),
}

Batched = TypeVar("Batched")


class Plans:
    """A batch's optimum, by time step and then by device or line. A row is NaN if no attempt converged.

    `loading` and `voltage_pu` are as in `solver.Planned`.
    """

    def __init__(self, problem: IslandProblem) -> None:
        self.p_kw: Vector = np.full(problem.constraints.wish_kw.shape, np.nan)
        self.q_kvar = self.p_kw.copy()
        self.loading: Vector = np.full(problem.branches.loading.shape, np.nan)
        self.voltage_pu = np.tile(self.loading, 3 if problem.branches.phases else 1)

    def take(self, time_steps: Indices, iterate: Iterate, rows: list[int]) -> None:
        lines = iterate.planned()
        self.p_kw[time_steps[rows]] = iterate.devices.p_kw[rows]
        self.q_kvar[time_steps[rows]] = iterate.devices.q_kvar[rows]
        self.loading[time_steps[rows]] = lines.loading[rows]
        self.voltage_pu[time_steps[rows]] = lines.voltage_pu[rows]


def solve_at_once(problem: IslandProblem) -> Plans:
    """Solve many time steps, which should be in their order.

    One that `is_outsized` is left unsolved, since it would set the scale for all.
    """
    plans = Plans(problem)
    ordinary = np.flatnonzero(~problem.is_outsized)
    if not len(ordinary):
        return plans
    solving = _Solving(problem, _rows_of(problem, ordinary).weights(), plans)
    solving.cold(np.union1d(ordinary[:: SPACINGS[0]], ordinary[-1]).tolist())
    for spacing in SPACINGS[1:]:
        solved = np.array(sorted(solving.controls))
        solving.warm(np.setdiff1d(ordinary[::spacing], solved), solved)
    return plans


def _unknowns(iterate: Iterate) -> list[tuple[Any, Any]]:
    """The container and the key of each array that makes up an iterate."""
    inequalities = [each for block in iterate.blocks for each in block.inequalities]
    return [
        *((vars(each), name) for each in inequalities for name in _UNKNOWNS_OF[type(each)]),
        *((iterate.devices.prices, index) for index in range(len(iterate.devices.prices))),
        *((block.values, slot) for block in iterate.bus_blocks for slot in range(len(block.values))),
    ]


class _Solving:
    """The solves of one problem's time steps, and the iterates that they leave as warm starts."""

    def __init__(self, problem: IslandProblem, weights: Weights, plans: Plans) -> None:
        self.plans = plans
        self.system = problem.system()
        self._lines = len(problem.parents)
        self.controls: dict[int, StepControl] = {}
        self.is_kept = np.zeros(len(plans.p_kw), dtype=bool)
        self._kept: list[Vector] = []
        self._problem = problem
        self._weights = weights
        self.entries = plans.voltage_pu.shape[1] + len(problem.device_buses)
        self._most = max(MOST_ENTRIES // self.entries, 1)

    def keep(self, time_steps: Indices, iterate: Iterate, rows: list[int]) -> None:
        arrays = [container[key] for container, key in _unknowns(iterate)]
        self._kept = self._kept or [np.zeros((len(self.is_kept), each.shape[1])) for each in arrays]
        for kept, array in zip(self._kept, arrays, strict=True):
            kept[time_steps[rows]] = array[rows]
        self.is_kept[time_steps[rows]] = True

    def cold(self, time_steps: list[int]) -> None:
        self.controls |= {each: StepControl(warm=False, lines=self._lines) for each in time_steps}
        starts = {each: self.controls[each].next_iteration(None) for each in time_steps}
        while starts:
            chosen = np.array(list(starts)[: self._most], dtype=np.intp)
            mu = np.array([[starts.pop(each).mu * self._weights.strongest_mu] for each in chosen.tolist()])
            with np.errstate(all="ignore"):
                iterate = first_iterate(_rows_of(self._problem, chosen), self._weights, mu=mu)
                starts |= _Batch(iterate, chosen, self, most_steps=math.inf).run()

    def warm(self, time_steps: Indices, solved: Indices) -> None:
        """Start each time step between the solved ones before and after it, and else cold."""
        places = np.searchsorted(solved, time_steps)
        before = solved[places - 1]
        after = solved[places]
        shares = ((time_steps - before) / (after - before))[:, None]
        is_warm = self.is_kept[before] & self.is_kept[after]
        rows = np.flatnonzero(is_warm)
        given_up = time_steps[~is_warm].tolist()
        for part in np.array_split(rows, math.ceil(len(rows) / self._most)) if len(rows) else ():
            chosen = time_steps[part]
            self.controls |= {
                each: StepControl(warm=True, lines=self._lines, is_centred=True) for each in chosen.tolist()
            }
            problem = _rows_of(self._problem, chosen)
            with np.errstate(all="ignore"):
                iterate = first_iterate(problem, self._weights, mu=np.ones((len(chosen), 1)))
                for (container, key), kept in zip(_unknowns(iterate), self._kept, strict=True):
                    container[key] = (1 - shares[part]) * kept[before[part]] + shares[part] * kept[
                        after[part]
                    ]
                iterate.share_level()
                iterate.update_lines(problem.branches)
                given_up += _Batch(iterate, chosen, self, most_steps=MOST_WARM_STEPS).run()
        self.cold(given_up)


class _Batch:
    def __init__(
        self, iterate: Iterate, time_steps: Indices, solving: _Solving, *, most_steps: float
    ) -> None:
        self._iterate = iterate
        self._time_steps = time_steps
        self._solving = solving
        self._most_steps = most_steps
        self._active = list(range(len(time_steps)))
        """The rows that are still being solved."""

    def run(self) -> dict[int, Iteration]:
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
                self._solving.plans.take(self._time_steps, self._iterate, solved)
            self._active = [row for row, each in iterations.items() if each.kind == "step"]
            if not self._active:
                return starts
            mu = np.ones((len(self._time_steps), 1))
            mu[self._active, 0] = [iterations[row].mu for row in self._active]
            has_broken = any(each is None for each in progress)
            if has_broken or (len(mu) - len(self._active)) * self._solving.entries > MOST_IDLE:
                mu = mu[self._active]
                self._drop_finished()
            progress = self._step(mu)
            self._keep_near(progress)

    def _keep_near(self, progress: list[Progress | None]) -> None:
        """Keep the rows that have just come near their solutions."""
        is_kept = self._solving.is_kept[self._time_steps]
        unkept = {row: own for row in self._active if not is_kept[row] and (own := progress[row])}
        if rows := [
            row for row, own in unkept.items() if own.gap < WARM_GAP * own.weight and own.moved < WARM_MOVE
        ]:
            self._solving.keep(self._time_steps, self._iterate, rows)

    def _next_iteration(self, row: int, progress: Progress | None) -> Iteration:
        control = self._solving.controls[self._time_steps.item(row)]
        iteration = control.next_iteration(progress if control.iterations < self._most_steps else None)
        # `_step` has already taken any backtrack that the control asks for.
        return control.next_iteration(progress) if iteration.kind == "retake" else iteration

    def _drop_finished(self) -> None:
        rows = np.array(self._active, dtype=np.intp)
        self._iterate = self._iterate.with_blocks(_rows_of(self._iterate.blocks, rows))
        self._time_steps = self._time_steps[rows]
        self._active = list(range(len(rows)))

    def _step(self, mu: Any) -> list[Progress | None]:
        iterate = self._iterate
        system = self._solving.system
        blocks = iterate.blocks
        steps = system.solve_each(iterate.linearise(), mu)
        for block, places in zip(blocks, system.places, strict=True):
            block.set_direction([steps.take(slot, axis=1) for slot in places], mu)
        inequalities = [each for block in blocks for each in block.inequalities]
        primal_ratio = _largest([each.primal_ratio for each in inequalities])
        dual_ratio = _largest([each.dual_ratio for each in inequalities])
        overshoot = np.array([self._solving.controls[each].overshoot for each in self._time_steps.tolist()])
        primal = common_length(primal_ratio, overshoot)[:, None]
        dual = common_length(dual_ratio, overshoot)[:, None]
        for block in blocks:
            block.take_step(primal=primal, dual=dual)
        iterate.share_level()
        moved = _largest([iterate.devices.moved])
        return self._progress(primal_ratio=primal_ratio, dual_ratio=dual_ratio, moved=moved)

    def _progress(self, *, primal_ratio: Vector, dual_ratio: Vector, moved: Vector) -> list[Progress | None]:
        """Each row's progress, or None where it had a numerical breakdown."""
        inequalities = [each for block in self._iterate.blocks for each in block.inequalities]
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
