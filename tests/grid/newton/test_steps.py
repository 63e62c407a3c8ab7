"""One bus's linear algebra, and the root's choices."""

import math
import random

import numpy as np
import pytest
from pytest import approx

from evengrid_grid.newton.course import CENTRE, COLD_STARTS, MOST_STEPS, SOLVED, Progress, StepControl
from evengrid_grid.newton.elimination import Elimination
from evengrid_grid.newton.rows import ALL_SLOTS, LEVEL, OWN_SLOTS, PARENT_PRICE_P, SHARED, Rows


def random_rows(rng, slots):
    matrix = {(row, column): rng.uniform(-1, 1) for row in slots for column in slots if row <= column}
    rest = {row: rng.uniform(-1, 1) for row in slots}
    return Rows(matrix=matrix, rest=rest, per_mu={row: rng.uniform(-1, 1) for row in slots})


@pytest.mark.parametrize("seed", range(5))
def test_sweeps_over_a_tree_solve_the_whole_system(seed):
    rng = random.Random(seed)
    parents = [2, 2, 4, 4]
    blocks = [random_rows(rng, range(ALL_SLOTS)) for _ in parents]
    blocks.append(random_rows(rng, [*range(OWN_SLOTS), LEVEL]))
    mu = 0.3
    size = OWN_SLOTS * len(blocks) + 1
    matrix = np.zeros((size, size))
    rest = np.zeros(size)
    for bus, (rows, parent) in enumerate(zip(blocks, [*parents, 4], strict=True)):
        places = [OWN_SLOTS * bus + slot for slot in range(OWN_SLOTS)]
        places += [OWN_SLOTS * parent + slot for slot in SHARED[:3]] + [size - 1]
        for (row, column), value in rows.matrix.items():
            matrix[places[row], places[column]] += value
            matrix[places[column], places[row]] += value * (row != column)
        for row, value in rows.rest.items():
            rest[places[row]] += value + mu * rows.per_mu[row]

    buses = []
    for bus, rows in enumerate(blocks):
        buses.append(Elimination([rows], [buses[k].answer for k, each in enumerate(parents) if each == bus]))
    steps = {4: buses[4].steps([0.0, 0.0, 0.0, buses[4].answer.level_step(mu)], mu)}
    for bus in (3, 2, 1, 0):
        steps[bus] = buses[bus].steps([steps[parents[bus]][slot] for slot in SHARED], mu)
    found = [each for bus in range(5) for each in steps[bus][:OWN_SLOTS]] + [steps[0][LEVEL]]
    assert found == approx(np.linalg.solve(matrix, -rest), rel=1e-7)


@pytest.mark.parametrize("value", [0.0, math.nan, 1e-200])
def test_rows_that_have_no_usable_answer_are_never_sent(value):
    matrix = {(slot, slot): value for slot in range(OWN_SLOTS)} | {(0, PARENT_PRICE_P): 1.0}
    with pytest.raises(ArithmeticError):
        Elimination([Rows(matrix=matrix, rest={}, per_mu={})], [])


def test_a_step_is_taken_again_only_if_a_bound_cut_it_very_short():
    course = StepControl(warm=True)
    assert course.turn(Progress(gap=1, weight=1, primal_reach=2)).kind == "step"
    jammed = Progress(gap=1, weight=1, primal_reach=9.9, dual_reach=0.5)
    turn = course.turn(jammed)
    assert (turn.kind, turn.primal, turn.dual) == ("retake", approx(0.1), 1)
    assert course.turn(jammed).kind == "step"


def test_a_solve_keeps_the_centre_and_ends_once_the_gap_is_closed():
    course = StepControl(warm=False)
    assert course.turn(None).kind == "start"
    gap = 1e4
    kept_at = []
    while (turn := course.turn(Progress(gap=gap, weight=1))).kind == "step":
        kept_at += [gap] * turn.keep
        gap = turn.mu
    assert (turn.kind, kept_at) == ("solved", [CENTRE])
    assert gap < SOLVED


@pytest.mark.parametrize("progress", [None, Progress(gap=1, weight=1, primal_reach=1e3, moved=1)])
def test_a_solve_that_gets_nowhere_still_ends(progress):
    course = StepControl(warm=True)
    kinds = [course.turn(progress).kind]
    while kinds[-1] != "failed":
        kinds.append(course.turn(progress).kind)
        assert course.iterations <= (len(COLD_STARTS) + 1) * MOST_STEPS
    assert kinds.count("start") == len(COLD_STARTS)
