"""A line's slopes are those of its equations."""

import pytest
from pytest import approx

from evengrid_grid.newton.kkt import PARENT_PRICE_P, PARENT_PRICE_Q, PRICE_P, PRICE_Q, PRICE_V, P, Q, V
from evengrid_grid.newton.line_block import LineBlock
from evengrid_grid.newton.problem import Branch, Scale, Weights
from evengrid_grid.policy import Policy

BRANCH = Branch(
    r_pu_per_kva=6e-4,
    x_pu_per_kva=9e-4,
    half_shunt_kw=0.0,
    half_shunt_kvar=0.0,
    bus_shunt_kw=2.0,
    bus_shunt_kvar=-5.0,
    turns=1.05,
    capacity_kva=90.0,
    far_capacity_kva=90.0,
    lowest_pu=0.9,
    highest_pu=1.1,
    loading_margin=0.0,
    is_controllable=True,
    export_kw=70.0,
    export_kvar=-25.0,
    voltage_pu=1.04,
    loading=0.79,
)


def kkt_block_at(slot, change):
    block = LineBlock(
        BRANCH,
        Weights(Scale(100.0, 1, 1.0, 1.0), limit=0.9, on_mains=True, policy=Policy()),
        mu=1.0,
        level=0.9,
    )
    block.shift_origin([-change * (each == slot) for each in range(len(block.values))])
    block.update(BRANCH)
    return block.linearise()


@pytest.mark.parametrize("unknown", [P, Q, V])
def test_the_slopes_match_differences(unknown):
    here = kkt_block_at(unknown, 0.0)
    there = kkt_block_at(unknown, 1e-7)
    for price in (PRICE_P, PRICE_Q, PRICE_V, PARENT_PRICE_P, PARENT_PRICE_Q):
        assert here.residual[price] == 0
        assert here.matrix.get((price, unknown), 0) == approx(there.residual[price] / 1e-7, abs=1e-6)
