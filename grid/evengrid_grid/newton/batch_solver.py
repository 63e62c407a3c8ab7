"""The newton law's solve for many moments of one island at once.

A step of one small island costs mostly Python's overhead, so here every array has a row for each moment.
Each moment keeps a `StepControl` of its own, and so takes the steps that it would take alone.
"""

import copy
from dataclasses import is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from evengrid_grid.newton.barrier import length_for
from evengrid_grid.newton.course import SHORTEST_ALONE, Progress, StepControl, Turn
from evengrid_grid.newton.kkt_system import Floats, Indices, NewtonSystem
from evengrid_grid.newton.solver import IslandProblem, Iterate, first_iterate
from evengrid_grid.newton.weights import Weights

MOST_ENTRIES = 6000
"""Of moments times devices and lines in one batch. Beyond that, the arrays no longer fit the cache."""
MOST_IDLE = 0.2
"""The share of a batch that may be finished before it is dropped from the arrays."""

Part = TypeVar("Part")


class Plans:
    """By moment, then by device or line. NaN for a moment where no attempt converges."""

    def __init__(self, problem: IslandProblem) -> None:
        self.p_kw: Floats = np.full(problem.terms.wish_kw.shape, np.nan)
        self.q_kvar = self.p_kw.copy()
        self.loading: Floats = np.full(problem.branches.loading.shape, np.nan)
        self.voltage_pu = self.loading.copy()

    def take(self, moments: Indices, iterate: Iterate, rows: list[int]) -> None:
        lines = iterate.lines.result()
        self.p_kw[moments[rows]] = iterate.devices.p_kw[rows]
        self.q_kvar[moments[rows]] = iterate.devices.q_kvar[rows]
        self.loading[moments[rows]] = lines.loading[rows]
        self.voltage_pu[moments[rows]] = lines.voltage_pu[rows]


def solve_at_once(problem: IslandProblem, weights: Weights) -> Plans:
    """What differs between moments is an array with a row for each, and the rest has one axis or none."""
    plans = Plans(problem)
    system = NewtonSystem(parents=problem.parents, device_buses=problem.device_buses)
    courses = [StepControl(warm=False) for _ in plans.p_kw]
    starts = {moment: course.turn(None) for moment, course in enumerate(courses)}
    most = max(MOST_ENTRIES // (len(problem.parents) + len(problem.device_buses)), 1)
    while starts:
        moments = np.array(list(starts)[:most], dtype=np.intp)
        mu = np.array([[starts.pop(moment).mu * weights.strongest_mu] for moment in moments.tolist()])
        with np.errstate(all="ignore"):
            iterate = first_iterate(_rows_of(problem, moments), weights, mu=mu)
            starts |= _Batch(iterate, moments, courses, system).run(plans)
    return plans


class _Batch:
    def __init__(
        self, iterate: Iterate, moments: Indices, courses: list[StepControl], system: NewtonSystem
    ) -> None:
        self._iterate = iterate
        self._moments = moments
        self._courses = courses
        self._system = system
        self._going = list(range(len(moments)))
        """The rows that are not finished."""

    def run(self, plans: Plans) -> dict[int, Turn]:
        """Returns the moments that must start over."""
        starts: dict[int, Turn] = {}
        unmoved = np.zeros(len(self._moments))
        progress = self._progress(primal_reach=unmoved, dual_reach=unmoved, moved=unmoved)
        while True:
            turns = {row: self._turn(row, progress[row]) for row in self._going}
            starts |= {self._moments.item(row): turn for row, turn in turns.items() if turn.kind == "start"}
            if solved := [row for row, turn in turns.items() if turn.kind == "solved"]:
                plans.take(self._moments, self._iterate, solved)
            self._going = [row for row, turn in turns.items() if turn.kind == "step"]
            if not self._going:
                return starts
            mu = np.ones((len(self._moments), 1))
            mu[self._going, 0] = [turns[row].mu for row in self._going]
            has_broken = any(each is None for each in progress)
            if has_broken or len(self._going) < (1 - MOST_IDLE) * len(mu):
                mu = mu[self._going]
                self._drop_finished()
            progress = self._step(mu)

    def _turn(self, row: int, progress: Progress | None) -> Turn:
        course = self._courses[self._moments.item(row)]
        turn = course.turn(progress)
        return course.turn(progress) if turn.kind == "retake" else turn  # `_step` has seen that coming

    def _drop_finished(self) -> None:
        rows = np.array(self._going, dtype=np.intp)
        self._iterate = Iterate._make(_rows_of(block, rows) for block in self._iterate)
        self._moments = self._moments[rows]
        self._going = list(range(len(rows)))

    def _step(self, mu: Any) -> list[Progress | None]:
        iterate = self._iterate
        system = self._system
        steps = system.solve_each([block.linearise() for block in iterate], mu)
        for block, places in zip(iterate, (system.of_devices, system.of_lines, system.of_root), strict=True):
            block.aim([steps.take(slot, axis=1) for slot in places], mu)
        bounds = [bound for block in iterate for bound in block.bounds]
        primal_reach = _largest([bound.primal_reach for bound in bounds])
        dual_reach = _largest([bound.dual_reach for bound in bounds])
        primal = length_for(primal_reach)[:, None]
        dual = length_for(dual_reach)[:, None]
        alone = 1.0 * (np.minimum(primal, dual) >= SHORTEST_ALONE)
        for block in iterate:
            block.move_either_way(alone=alone, primal=primal, dual=dual)
        iterate.lines.level = iterate.root.level
        moved = _largest([iterate.devices.moved])
        return self._progress(primal_reach=primal_reach, dual_reach=dual_reach, moved=moved)

    def _progress(self, *, primal_reach: Floats, dual_reach: Floats, moved: Floats) -> list[Progress | None]:
        """By row; None where the arithmetic has broken down."""
        bounds = [bound for block in self._iterate for bound in block.bounds]
        gaps = sum(bound.gap.sum(axis=-1) for bound in bounds)
        weights = 2 * sum(np.atleast_1d(bound.weight).sum(axis=-1) for bound in bounds)
        table = np.array([gaps, weights, primal_reach, dual_reach, moved])
        return [
            Progress(gap=gap, weight=weight, primal_reach=primal, dual_reach=dual, moved=move)
            if fits
            else None
            for (gap, weight, primal, dual, move), fits in zip(
                table.T.tolist(), np.isfinite(table).all(axis=0).tolist(), strict=True
            )
        ]


def _largest(arrays: list[Floats]) -> Floats:
    """By row; 0 if none is larger."""
    largest: Floats = np.max([each.max(axis=1, initial=0.0) for each in arrays], axis=0)
    return largest


def _rows_of(part: Part, rows: Indices) -> Part:
    """A copy of a problem or a block, or of anything in one, with only these moments."""
    found: Any = part
    if isinstance(part, np.ndarray):
        found = part[rows] if part.ndim == 2 else part
    elif isinstance(part, list):
        found = [_rows_of(each, rows) for each in part]
    elif is_dataclass(part) and not isinstance(part, type):
        found = replace(
            part, **{key: _rows_of(getattr(part, key), rows) for key in part.__dataclass_fields__}
        )
    elif hasattr(part, "__dict__"):
        found = copy.copy(part)
        vars(found).update({key: _rows_of(each, rows) for key, each in vars(part).items()})
    taken: Part = found
    return taken
