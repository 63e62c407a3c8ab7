import math

import pytest
from hypothesis import given
from pytest import approx

import evengrid
from tests.agents.laws.test_paper import minimax, trees

WATER = {
    "capacities": {("well #1", 7): 30, (7, "dam/north"): 10, (7, "farm"): 8},
    "supplies": {"well #1": (0, math.inf), "dam/north": (2, 50)},
    "demands": {7: 16, "farm": 4},
}


@pytest.mark.parametrize("unit", [1, 1e-15, 1e18])
def test_a_flow_network_takes_any_names_and_any_unit(unit):
    solution = evengrid.solve_flow_network(
        capacities={edge: value * unit for edge, value in WATER["capacities"].items()},
        supplies={node: (low * unit, high * unit) for node, (low, high) in WATER["supplies"].items()},
        demands={node: value * unit for node, value in WATER["demands"].items()},
    )
    assert {node: value / unit for node, value in solution.supplies.items()} == approx(
        {"well #1": 15, "dam/north": 5}
    )
    assert [flow / unit for flow in solution.flows.values()] == approx([15, -5, 4])
    assert list(solution.controllable.values()) == [True, True, False]
    assert (solution.worst_loading, solution.worst_uncontrollable_loading) == approx((0.5, 0.5))


@given(trees())
def test_a_flow_network_is_solved_like_the_linear_program_or_refused_like_it(tree):
    network = {
        "capacities": {(line.from_bus, line.to_bus): line.capacity_kw for line in tree.lines},
        "supplies": {bus: (each.min_kw, each.max_kw) for bus, each in tree.suppliers.items()},
        "demands": {bus.id: bus.load_kw for bus in tree.buses},
    }
    if (best := minimax(tree)) is None:
        with pytest.raises(evengrid.GridError, match="supplies must balance demands"):
            evengrid.solve_flow_network(**network)
        return
    solution = evengrid.solve_flow_network(**network)
    assert solution.worst_loading == approx(best, abs=1e-7)
    assert sum(solution.supplies.values()) == approx(sum(network["demands"].values()), abs=1e-7)
    assert all(low <= solution.supplies[bus] <= high for bus, (low, high) in network["supplies"].items())


@pytest.mark.parametrize(
    ("argument", "change", "message"),
    [
        ("capacities", {("farm", "well #1"): 5}, "closes a cycle"),
        ("capacities", {("farm", 7): 5}, "closes a cycle"),
        ("capacities", {("farm", "farm"): 5}, "closes a cycle"),
        ("capacities", {(7, "farm"): 0}, r"capacities\.\(7, 'farm'\): must be above 0"),
        ("capacities", {(7, "farm"): 1e-30}, "out of all proportion"),
        ("capacities", {"ab": 1}, "a pair of nodes"),
        ("supplies", {"well #1": (0, 1), "dam/north": (2, 3)}, "demand 20 and can supply from 2 to 4"),
        ("supplies", {"well #1": (30, 40)}, "can supply from 32 to 90"),
        ("supplies", {"well #1": 4}, "must be a pair"),
        ("supplies", {"well #1": (4, 3)}, "above the most"),
        ("demands", {"fram": 1}, "no supplier is connected to 'fram'"),
        ("demands", {"farm": math.nan}, "demands.'farm': must be a finite number"),
    ],
)
def test_a_faulty_flow_network_is_explained_in_its_own_terms(argument, change, message):
    with pytest.raises(evengrid.GridError, match=message) as caught:
        evengrid.solve_flow_network(**WATER | {argument: WATER[argument] | change})
    assert "kw" not in str(caught.value).lower()
