"""An agent's line by phase: its slopes, and its messages."""

import gc

import msgspec
import pytest
from pytest import approx

from evengrid_grid.newton.kkt import THREE_PHASES as SLOTS
from evengrid_grid.newton.multipliers import Limit, LimitMultiplier, ShadowPrice, largest_multiplier
from evengrid_grid.newton.problem import (
    BusParameters,
    LineMetering,
    LineParameters,
    PhaseMetering,
    Scale,
    Weights,
    branch_of,
)
from evengrid_grid.newton.schur import SchurComplement, SchurElimination
from evengrid_grid.newton.sharing import Behind
from evengrid_grid.newton.three_phase_line import line_block_for
from evengrid_grid.numeric import Span
from evengrid_grid.policy import Policy

PHASES = PhaseMetering(
    export_kw=[20.0, -9.0, 3.0],
    export_kvar=[-4.0, 2.0, 5.0],
    voltages_pu=[1.08, 0.95, 1.02],
    loadings=[0.8] * 3,
)


def line_at(slot, change, **winding):
    line = LineParameters(
        name="", r_ohm=0.1, x_ohm=0.05, r0_ohm=0.4, x0_ohm=0.3, ratio=1.03, far_rated_a=100, **winding
    )
    bus = BusParameters(voltage_kv=0.4, shunt_kw=1.0, shunt_kvar=-2.0, rated_a=100, is_controllable=True)
    flow = LineMetering(export_kw=14.0, export_kvar=3.0, loading=0.8, voltage_pu=1.08, phases=PHASES)
    branch = branch_of(bus, line, flow, band_pu=Span(0.9, 1.1), loading_margin=0.0)
    weights = Weights(Scale(50.0, 1, 1.0, 1.0), limit=0.9, on_mains=True, policy=Policy())
    block = line_block_for(branch, weights, mu=1.0, level=0.9)
    block.shift_origin([-change * (each == slot) for each in range(SLOTS.count)])
    return block


@pytest.mark.parametrize("winding", [{}, {"clock": 5, "blocks_neutral": True}])
def test_the_slopes_match_differences(winding):
    here = line_at(0, 0.0, **winding).linearise()
    prices = SLOTS.prices + SLOTS.price_v + SLOTS.parent_price_p + SLOTS.parent_price_q
    for unknown in SLOTS.primal:
        there = line_at(unknown, 1e-7, **winding).linearise()
        slopes = [here.matrix.get((price, unknown), 0) for price in prices]
        assert slopes == approx([there.residual[price] / 1e-7 for price in prices], abs=1e-6)


def test_a_balanced_neighbour_s_complement_is_refused():
    child = SchurComplement(matrix=[0.0] * 16, residual=[0.0] * 4, per_mu=[0.0] * 4)
    block = line_at(0, 0.0).linearise()
    assert len(SchurElimination([block], [], SLOTS).complement.matrix) == 100
    with pytest.raises(ArithmeticError):
        SchurElimination([block], [child], SLOTS)


def test_the_largest_multiplier_of_each_phase_travels_inward():
    own = [("highest", "a", "L1", 3.0), ("lowest", "b", "L2", 2.0), ("highest", "c", "L1", 1.0)]
    largest = largest_multiplier(LimitMultiplier(Limit.of(*limit), value) for *limit, value in own)
    assert largest.limit.name == "a"
    assert [str(each.limit) for each in largest.by_phase] == [
        "the voltage at a on L1",
        "the voltage at b on L2",
    ]


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        (ShadowPrice, b'[["line","a-b"],1.0,2.0]'),
        (ShadowPrice, b'[["line",["a-b","N"]],[1.0,2.0,3.0],[0.0,0.0,1.0]]'),
        (LimitMultiplier, b'[["highest","b"],1.0]'),
        (Behind, b"[1.0,[0.0,0.0]]"),
        (Behind, b"[[1.0,2.0,3.0],[0.0,0.0]]"),
    ],
)
def test_a_message_has_phases_only_where_the_site_has(kind, text):
    decoder = msgspec.json.Decoder(kind)
    gc.collect(0)  # some unions crash the collector once they have a decoder
    assert msgspec.json.encode(decoder.decode(text)) == text
