"""One bus's linear algebra, and the root's choices."""

import math
import random

import numpy as np
import pytest
from pytest import approx

from evengrid_grid.newton.barrier import CENTRE, COLD_STARTS, MOST_STEPS, SOLVED, Progress, StepControl
from evengrid_grid.newton.kkt import (
    ALL_SLOTS,
    COUPLING_SLOTS,
    LEVEL,
    OWN_SLOTS,
    PARENT_PRICE_P,
    KktBlock,
    symmetric,
)
from evengrid_grid.newton.schur import SchurElimination


def random_block(rng, slots):
    matrix = {(row, column): rng.uniform(-1, 1) for row in slots for column in slots}
    residual = {row: rng.uniform(-1, 1) for row in slots}
    return KktBlock(matrix=matrix, residual=residual, per_mu={row: rng.uniform(-1, 1) for row in slots})


@pytest.mark.parametrize("seed", range(5))
def test_sweeps_over_a_tree_solve_the_whole_system(seed):
    rng = random.Random(seed)
    parents = [2, 2, 4, 4]
    blocks = [random_block(rng, range(ALL_SLOTS)) for _ in parents]
    blocks.append(random_block(rng, [*range(OWN_SLOTS), LEVEL]))
    mu = 0.3
    size = OWN_SLOTS * len(blocks) + 1
    matrix = np.zeros((size, size))
    residual = np.zeros(size)
    for bus, (block, parent) in enumerate(zip(blocks, [*parents, 4], strict=True)):
        places = [OWN_SLOTS * bus + slot for slot in range(OWN_SLOTS)]
        places += [OWN_SLOTS * parent + slot for slot in COUPLING_SLOTS[:3]] + [size - 1]
        for (row, column), value in block.matrix.items():
            matrix[places[row], places[column]] += value
        for row, value in block.residual.items():
            residual[places[row]] += value + mu * block.per_mu[row]

    buses = []
    for bus, block in enumerate(blocks):
        buses.append(
            SchurElimination([block], [buses[k].complement for k, each in enumerate(parents) if each == bus])
        )
    steps = {4: buses[4].steps([0.0, 0.0, 0.0, buses[4].complement.level_step(mu)], mu)}
    for bus in (3, 2, 1, 0):
        steps[bus] = buses[bus].steps([steps[parents[bus]][slot] for slot in COUPLING_SLOTS], mu)
    found = [each for bus in range(5) for each in steps[bus][:OWN_SLOTS]] + [steps[0][LEVEL]]
    assert found == approx(np.linalg.solve(matrix, -residual), rel=1e-7)


@pytest.mark.parametrize("value", [0.0, math.nan, 1e-200])
def test_a_singular_block_gives_no_schur_complement(value):
    matrix = {(slot, slot): value for slot in range(OWN_SLOTS)} | symmetric({(0, PARENT_PRICE_P): 1.0})
    with pytest.raises(ArithmeticError):
        SchurElimination([KktBlock(matrix=matrix, residual={}, per_mu={})], [])


def test_a_step_is_taken_again_only_if_it_overshoots_a_bound_too_far():
    control = StepControl(warm=True, lines=9)
    assert control.next_iteration(Progress(gap=1, weight=1, primal_ratio=2)).kind == "step"
    stalled = Progress(gap=1, weight=1, primal_ratio=36, dual_ratio=0.5)
    iteration = control.next_iteration(stalled)
    assert (iteration.kind, iteration.primal, iteration.dual) == ("retake", approx(0.1), 1)
    assert control.next_iteration(stalled).kind == "step"


def test_a_larger_island_lets_a_step_overshoot_further():
    progress = Progress(gap=1, weight=1, primal_ratio=7)
    kinds = [StepControl(warm=True, lines=lines).next_iteration(progress).kind for lines in (9, 1000)]
    assert kinds == ["retake", "step"]


def test_a_solve_keeps_the_centre_and_ends_once_the_gap_is_closed():
    control = StepControl(warm=False, lines=9)
    assert control.next_iteration(None).kind == "start"
    gap = 1e4
    kept_at = []
    while (iteration := control.next_iteration(Progress(gap=gap, weight=1))).kind == "step":
        kept_at += [gap] * iteration.keep
        gap = iteration.mu
    assert (iteration.kind, kept_at) == ("solved", [CENTRE])
    assert gap < SOLVED


@pytest.mark.parametrize("progress", [None, Progress(gap=1, weight=1, primal_ratio=1e3, moved=1)])
def test_a_solve_that_gets_nowhere_still_ends(progress):
    control = StepControl(warm=True, lines=9)
    kinds = [control.next_iteration(progress).kind]
    while kinds[-1] != "failed":
        kinds.append(control.next_iteration(progress).kind)
        assert control.iterations <= (len(COLD_STARTS) + 1) * MOST_STEPS
    assert kinds.count("start") == len(COLD_STARTS)
