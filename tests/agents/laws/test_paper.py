"""The paper, claim by claim. docs/paper.md tells the same story in words.

The reference side follows the paper's definitions by brute force and shares no code with evengrid.
A test named `test_edge_...` pins a case in which a claim fails, or promises less than it seems to.
"""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

import evengrid
from evengrid.configuring.agent_configs import agent_configs
from evengrid_agents.core import AgentCore
from evengrid_agents.estimator import Estimator
from evengrid_agents.laws.consensus import DEADBAND, ConsensusLaw
from evengrid_broker.protocol.messages import Inverter, Link, Meter
from evengrid_grid.network import Network
from evengrid_grid.schema.steady_state import steady_state
from evengrid_plant.core import Plant

SENT_ON_CHANGE = 2e-4
"""An estimate is sent once it has moved by 2e-5, and that adds up over the hops."""

# --- Grids ---


def make_grid(loads, suppliers, lines, coupling_kw=1e4, **fields):
    """`suppliers` holds (schedule, min, max, droop) by bus, and `lines` the capacity by pair of buses."""
    keys = ("p_kw", "min_kw", "max_kw", "droop_kw_per_hz")
    own = {bus: dict(zip(keys, row, strict=True)) for bus, row in suppliers.items()}
    names = dict.fromkeys(bus for ends in lines for bus in ends)
    buses = [{"id": bus, "load_kw": loads.get(bus, 0), "supplier": own.get(bus)} for bus in names]
    rows = [
        {"from": i, "to": j, "capacity_kw": kw, "coupling_kw": coupling_kw} for (i, j), kw in lines.items()
    ]
    return evengrid.build_grid({"buses": buses, "lines": rows, **fields})


@st.composite
def trees(draw, **fields):
    """Multiples of 5 bring ties, zero loads and zero flows. Half have mixed buses and storage too."""
    count = draw(st.integers(3, 9))
    beyond_paper = draw(st.booleans())
    buses = [f"B{i}" for i in range(count)]

    def fives(low, high):
        return 5 * draw(st.integers(low, high))

    lines = {}
    for i in range(1, count):
        ends = (buses[i - draw(st.integers(1, i))], buses[i])
        lines[ends if draw(st.booleans()) else ends[::-1]] = fives(1, 6)
    suppliers = {}
    for bus in draw(st.lists(st.sampled_from(buses), min_size=2, max_size=count - 1, unique=True)):
        p_kw = fives(-2 if beyond_paper else 1, 6)
        suppliers[bus] = (p_kw, p_kw - draw(st.sampled_from([4, 0])), p_kw + fives(0, 2), fives(1, 4))
    loads = {bus: fives(0, 6) for bus in buses if beyond_paper or bus not in suppliers}
    return make_grid(loads, suppliers, lines, **fields)


@st.composite
def trees_in_consensus(draw):
    """Flows are drawn first, then the powers and capacities under which every supplier has the same phi."""
    shape = draw(trees())
    level = draw(st.sampled_from([0.5, 0.8, 1.25]))
    flows = {ends: 5 * draw(st.integers(-4, 4)) for ends in edges(shape)}
    m = {bus.id: sum(kw for (i, _), kw in both_ways(flows).items() if i == bus.id) for bus in shape.buses}
    suppliers = {bus: (kw, -1000, 1000, 10) for bus, kw in m.items() if kw > 0}
    assume(len(suppliers) >= 2)
    loads = {bus: -kw for bus, kw in m.items() if kw <= 0}
    unrated = make_grid(loads, suppliers, dict.fromkeys(flows, 1))
    downstreams = [sorted(downstream(unrated, both_ways(flows), bus)) for bus in suppliers]
    assume(all(downstreams))
    worst = {frozenset(draw(st.sampled_from(each))) for each in downstreams}
    spare = st.sampled_from([2, 4, 1])  # 1 is a tie for the maximum downstream edge
    lines = {
        ends: (abs(kw) or 5) / level * (1 if frozenset(ends) in worst else draw(spare))
        for ends, kw in flows.items()
    }
    return make_grid(loads, suppliers, lines), level


# --- The paper's definitions ---


def edges(grid):
    return [(line.from_bus, line.to_bus) for line in grid.lines]


def both_ways(flows):
    return flows | {(j, i): -kw for (i, j), kw in flows.items()}


def capacities(grid):
    forward = {(line.from_bus, line.to_bus): line.capacity_kw for line in grid.lines}
    return forward | {(j, i): kw for (i, j), kw in forward.items()}


def incidence(grid):
    return np.array([[(bus.id == i) - (bus.id == j) for i, j in edges(grid)] for bus in grid.buses], float)


def synchronous_solution(grid, loads_kw=None):
    """Equation 6.2 solved by Lemma 2.1: the flows in both directions, and omega in Hz."""
    loads_kw = loads_kw or [bus.load_kw for bus in grid.buses]
    p = np.array([bus.supplier.p_kw if bus.supplier else 0.0 for bus in grid.buses]) - loads_kw
    d = np.array([bus.supplier.droop_kw_per_hz if bus.supplier else 0.0 for bus in grid.buses])
    b = incidence(grid)
    omega = p.sum() / d.sum()
    flows = (b.T @ np.linalg.pinv(b @ b.T, rcond=1e-10) @ (p - omega * d)).round(10)
    return both_ways(dict(zip(edges(grid), flows.tolist(), strict=True))), omega


def reachable(arcs, start):
    found = {start}
    while more := {j for i, j in arcs if i in found} - found:
        found |= more
    return found


def beta(grid, i, j):
    """Definitions 3.3 and 3.4: a supplier is in the part that holds j once i is taken out."""
    return bool(reachable([arc for arc in capacities(grid) if i not in arc], j) & grid.suppliers.keys())


def controllable(grid):
    return {(i, j) for i, j in capacities(grid) if beta(grid, i, j) and beta(grid, j, i)}


def downstream(grid, flows, bus):
    arcs = [arc for arc in controllable(grid) if flows[arc] > 0]
    return {(i, j) for i, j in arcs if i in reachable(arcs, bus)}


def phi(grid):
    """Definition 4.1, for every bus."""
    flows = synchronous_solution(grid)[0]
    limits = capacities(grid)
    return {
        bus.id: max((flows[arc] / limits[arc] for arc in downstream(grid, flows, bus.id)), default=0.0)
        for bus in grid.buses
    }


def maximum_downstream_edges(grid):
    """Definition 4.1: for each supplier, all that tie."""
    flows = synchronous_solution(grid)[0]
    limits = capacities(grid)
    true = phi(grid)
    return [
        [arc for arc in sorted(downstream(grid, flows, bus)) if flows[arc] / limits[arc] == true[bus]]
        for bus in grid.suppliers
    ]


def critical_clusters(grid, chosen):
    """Definitions 4.3 and 4.4, given the suppliers' maximum downstream edges."""
    flows = synchronous_solution(grid)[0]
    arcs = controllable(grid)
    suppliers = grid.suppliers.keys()
    inner = [(i, j) for i, j in arcs if not ({i, j} & suppliers or {(i, j), (j, i)} & chosen)]
    clusters = [reachable(inner, j) for _, j in sorted(chosen) if j not in suppliers]
    return [
        cluster
        for cluster in clusters
        if all(
            j in cluster and (i, j) in chosen
            for i, j in arcs
            if flows[i, j] > 0 and (i in cluster) != (j in cluster)
        )
    ]


def minimax(grid, free_frequency=False):
    """Problem 3.2, or 6.3, as a linear program in (flows, set-points, omega, J). None if infeasible."""
    own = grid.suppliers
    count = len(grid.lines)
    free = controllable(grid)
    places = np.array([[bus.id == name for name in own] for bus in grid.buses], float)
    droops = places @ [each.droop_kw_per_hz for each in own.values()]
    balance = np.column_stack([incidence(grid), -places, droops, np.zeros(len(droops))])
    limits = [
        [*(sign * np.eye(count)[k]), *np.zeros(len(own) + 1), -line.capacity_kw]
        for k, line in enumerate(grid.lines)
        for sign in (1, -1)
        if (line.from_bus, line.to_bus) in free
    ]
    bounds = [(None, None)] * count + [(each.min_kw, each.max_kw) for each in own.values()]
    bounds += [(None, None) if free_frequency else (0, 0), (0, None)]
    cost = np.eye(len(bounds))[-1]
    demands = [-bus.load_kw for bus in grid.buses]
    return linprog(cost, limits, np.zeros(len(limits)), balance, demands, bounds).fun


# --- The production agents, in lockstep on flows that stand still ---


class Watching(evengrid.Law):
    """Moves nothing, and keeps what each bus last saw."""

    def decide(self, view):
        self.views[self.config.bus] = view
        return evengrid.Decision()


class Lockstep:
    """In a round every agent reads its meter and speaks; then all that was said arrives."""

    def __init__(self, grid):
        self.configs = {config.bus: config for config in agent_configs(Network(grid))}
        self.views = {}
        law = type("Watching", (Watching,), {"views": self.views})
        self.agents = {bus: AgentCore(config, law, 0.0, 1) for bus, config in self.configs.items()}
        self.suppliers = grid.suppliers
        self.said = {}
        self.rounds = 0
        self._flows = both_ways({line[:2]: line.flow_kw for line in steady_state(grid).lines})
        self.run(2)  # a greeting, and its answer with the paper's initial beta

    def run(self, rounds):
        for _ in range(rounds):
            self.rounds += 1
            now_s = self.rounds * self.configs[next(iter(self.configs))].interval_s
            post = {}
            for bus, agent in self.agents.items():
                assert agent.take_meter(now_s, self._meter(bus, now_s)) is None
                post |= {(bus, neighbour): link for neighbour, link in agent.step(now_s).links}
            for (sender, receiver), link in post.items():
                assert self.agents[receiver].take_link(now_s, sender, link) is None
            self.said |= post
        return self

    def _meter(self, bus, now_s):
        flows = {j: kw for (i, j), kw in self._flows.items() if i == bus}
        own = self.suppliers.get(bus)
        inverter = own and Inverter(own.p_kw, own.min_kw, own.max_kw, own.droop_kw_per_hz)
        return Meter(1, 1, self.rounds, now_s, True, 50, 0, 0, flows, dict.fromkeys(flows, True), inverter)

    @property
    def betas(self):
        return {(i, j): link.beta for (j, i), link in self.said.items()}

    @property
    def estimates(self):
        return {bus: agent.estimator.phi for bus, agent in self.agents.items()}


def settled_estimates(grid):
    return Lockstep(grid).run(3 * len(grid.buses) + 5).estimates


# --- Sections 2 and 3: flows, and which of them suppliers can influence ---


@pytest.mark.slow
@given(trees())
def test_lemma_2_1_flows_follow_from_the_pseudoinverse_of_the_laplacian(grid):
    flows, omega = synchronous_solution(grid)
    point = steady_state(grid)
    assert [line.flow_kw for line in point.lines] == approx([flows[e] for e in edges(grid)], abs=1e-8)
    assert point.frequency_offset_hz == approx(omega, abs=1e-12)


@given(trees(), st.booleans())
def test_problems_3_2_and_6_3_are_linear_programs_that_solve_solves(grid, free_frequency):
    best = minimax(grid, free_frequency)
    solution = evengrid.solve(
        evengrid.with_settings(grid, frequency_band_hz=math.inf if free_frequency else 0)
    )
    if best is None:
        assert abs(solution.shortfall_kw) > 1e-6
    else:
        assert solution.worst_loading == approx(best, abs=1e-7)


@given(trees())
def test_lemma_3_5_exactly_the_uncontrollable_flows_ignore_every_supplier(grid):
    before = steady_state(grid).lines
    moved = set()
    for bus, supplier in grid.suppliers.items():
        after = steady_state(grid, {bus: supplier.p_kw + 7}).lines
        moved |= {a[:2] for a, b in zip(after, before, strict=True) if abs(a.flow_kw - b.flow_kw) > 1e-9}
    assert (
        moved == controllable(grid) & set(edges(grid)) == {line[:2] for line in before if line.controllable}
    )


# --- Section 4: consensus implies the optimum ---


@pytest.mark.slow
@given(trees())
def test_lemma_4_2_every_controllable_flow_is_downstream_of_a_supplier(grid):
    flows = synchronous_solution(grid)[0]
    covered = set().union(*(downstream(grid, flows, bus) for bus in grid.suppliers))
    assert covered == {arc for arc in controllable(grid) if flows[arc] > 0}
    estimates = settled_estimates(grid)
    highest = max(estimates[bus] for bus in grid.suppliers)
    assert highest == approx(steady_state(grid).worst_loading, abs=SENT_ON_CHANGE)


@pytest.mark.slow
@given(trees_in_consensus(), st.data())
def test_lemma_4_5_there_is_a_critical_consumer_cluster(case, data):
    """Any capacities will do, and any one maximum downstream edge among those that tie."""
    shape = case[0]
    lines = {ends: data.draw(st.sampled_from([5, 10, 20])) for ends in edges(shape)}
    suppliers = {bus: (own.p_kw, -1000, 1000, 10) for bus, own in shape.suppliers.items()}
    grid = make_grid({bus.id: bus.load_kw for bus in shape.buses}, suppliers, lines)
    chosen = {data.draw(st.sampled_from(tied)) for tied in maximum_downstream_edges(grid)}
    assert critical_clusters(grid, chosen)


@pytest.mark.slow
@given(trees_in_consensus())
def test_theorem_4_6_consensus_implies_the_optimum_even_with_ties(case):
    grid, level = case
    estimates = settled_estimates(grid)
    assert [estimates[bus] for bus in grid.suppliers] == approx(
        [level] * len(grid.suppliers), abs=SENT_ON_CHANGE
    )
    assert steady_state(grid).worst_loading == approx(level)
    assert minimax(grid) == approx(level)


def test_edge_the_optimum_does_not_imply_consensus():
    """A is at its maximum, so B's line has to carry the rest."""
    grid = make_grid(
        {"L": 30}, {"A": (10, 5, 10, 10), "B": (20, 5, 30, 10)}, {("A", "L"): 40, ("L", "B"): 40}
    )
    assert steady_state(grid).worst_loading == approx(minimax(grid))
    assert settled_estimates(grid) == approx({"A": 0.25, "L": 0, "B": 0.5})


def test_edge_a_negative_load_breaks_lemma_4_2_and_theorem_4_6():
    """No supplier is upstream of C-G, the worst line, so A and B agree and see no reason to move."""
    lines = {("A", "C"): 40, ("C", "G"): 10, ("G", "D"): 30, ("D", "B"): 40}
    grid = make_grid({"C": 20, "G": -20, "D": 20}, dict.fromkeys("AB", (10, 0, 30, 20)), lines)
    estimates = settled_estimates(grid)
    assert (estimates["A"], estimates["B"], minimax(grid)) == approx((0.25, 0.25, 0.5))
    assert evengrid.simulate(grid, "consensus", duration_s=2).final.worst_loading == approx(1.0)
    assert evengrid.simulate(grid, "exact", duration_s=2).final.worst_loading == approx(0.5)


def test_edge_phi_jumps_where_a_flow_is_zero():
    """A thousandth of a kilowatt on K-L puts the weak line L-M downstream of A."""

    def estimate_at_a(a_kw):
        suppliers = {"A": (a_kw, 1, 30, 10), "B": (19 - a_kw, 1, 30, 10), "C": (1, 1, 30, 10)}
        lines = {("A", "K"): 100, ("K", "L"): 100, ("B", "L"): 100, ("L", "M"): 10, ("M", "C"): 100}
        return settled_estimates(make_grid({"K": 10, "M": 10}, suppliers, lines))["A"]

    assert [estimate_at_a(kw) for kw in (9.999, 10, 10.001)] == approx([0.1, 0.1, 0.9], abs=SENT_ON_CHANGE)


def test_edge_with_no_load_at_all_consensus_is_at_zero():
    grid = make_grid({}, dict.fromkeys("AB", (5, 1, 9, 10)), {("A", "L"): 10, ("L", "B"): 10})
    assert settled_estimates(grid) == {"A": 0, "L": 0, "B": 0}
    final = evengrid.simulate(grid, "consensus", duration_s=1).final
    assert (final.worst_loading, final.redispatch_kw) == approx((0, 0))
    assert minimax(grid) is None  # Problem 3.2 wants positive supplies that sum to zero


# --- Section 5: estimation ---


@given(trees())
def test_lemma_5_1_the_true_phi_is_a_fixed_point_of_the_recursion(grid):
    true = phi(grid)
    flows = synchronous_solution(grid)[0]
    limits = capacities(grid)
    for bus in true:
        loadings = {j: flows[i, j] / limits[i, j] for i, j in limits if i == bus}
        heard = {j: Link(1, 1, 1, 1, True, beta(grid, bus, j), true[j]) for j in loadings}
        estimator = Estimator(k_phi=1, now_s=0)
        estimator.set_target(loadings, heard)
        assert estimator.target == approx(true[bus])


def test_edge_a_negative_load_at_the_end_of_a_branch_breaks_lemma_5_1():
    """G-L is uncontrollable, but the recursion asks only for a supplier ahead."""
    lines = {("A", "L"): 20, ("L", "B"): 20, ("G", "L"): 10}
    grid = make_grid({"L": 28, "G": -8}, dict.fromkeys("AB", (10, 5, 15, 10)), lines)
    assert phi(grid) == approx({"A": 0.5, "B": 0.5, "L": 0, "G": 0})
    assert settled_estimates(grid) == approx({"A": 0.5, "B": 0.5, "L": 0, "G": 0.8})


@pytest.mark.slow
@given(trees())
def test_proposition_5_2_the_estimates_converge_to_phi(grid):
    assert settled_estimates(grid) == approx(phi(grid), abs=SENT_ON_CHANGE)


@pytest.mark.slow
@settings(max_examples=8)
@given(trees(control={"k_phi": 5, "interval_s": 0.001}))
def test_the_estimates_follow_the_papers_differential_equation_on_the_way(grid):
    buses = [bus.id for bus in grid.buses]
    flows = synchronous_solution(grid)[0]
    limits = capacities(grid)
    ahead = [(i, j, beta(grid, i, j) * kw / limits[i, j]) for (i, j), kw in flows.items() if kw > 0]

    def slope(_, values):
        now = dict(zip(buses, values, strict=True))
        targets = [max((max(own, now[j]) for i, j, own in ahead if i == bus), default=0) for bus in buses]
        return -5 * (values - targets)

    expected = solve_ivp(slope, (0, 0.3), np.zeros(len(buses)), rtol=1e-8, atol=1e-10).y[:, -1]
    # The agents start one round late, and each hop adds at most one more, of 1 ms at a rate of 5 / s.
    lag = len(buses) * 0.001 * 5 * max(phi(grid).values())
    assert list(Lockstep(grid).run(300).estimates.values()) == approx(expected, abs=lag + 1e-9)


@given(trees())
def test_beta_is_exact_within_n_minus_2_rounds(grid):
    bench = Lockstep(grid)
    assert bench.betas == {(i, j): j in grid.suppliers for i, j in capacities(grid)}
    bench.run(len(grid.buses) - 2)
    assert bench.betas == {arc: beta(grid, *arc) for arc in capacities(grid)}


def test_beta_needs_all_n_minus_2_rounds_on_a_path_and_forgets_a_supplier_that_leaves():
    lines = dict.fromkeys(zip("ABCDE", "BCDEF", strict=True), 10)
    bench = Lockstep(make_grid({"C": 10}, dict.fromkeys("AF", (5, 1, 9, 10)), lines))
    assert not bench.run(3).betas["A", "B"]
    assert bench.run(1).betas["A", "B"]
    del bench.suppliers["F"]  # the paper's OR would stay at 1 for ever
    assert not bench.run(5).betas["A", "B"]


# --- Section 6: the microgrid and the control law ---


@pytest.mark.slow
@settings(max_examples=25)
@given(trees(coupling_kw=500), st.data())
def test_theorem_6_1_the_plant_settles_on_the_synchronous_solution(grid, data):
    loads_kw = [5.0 * data.draw(st.integers(0, 6)) for _ in grid.buses]
    plant = Plant(grid)
    plant.start()
    for bus, load_kw in zip(grid.buses, loads_kw, strict=True):
        plant.perform(evengrid.Event(at_s=0, bus=bus.id, load_kw=load_kw))
    plant.advance(10)
    (flows, omega) = synchronous_solution(grid, loads_kw)
    snapshot = plant.snapshot()
    assert snapshot.flows_kw == approx([flows[ends] for ends in edges(grid)], abs=1e-4)
    assert snapshot.frequencies_hz == approx([50 + omega] * len(grid.buses), abs=1e-5)


@pytest.mark.parametrize(("share_of_coupling", "stays_in_step"), [(0.98, True), (1.02, False)])
def test_theorem_6_1_synchronism_needs_every_flow_below_its_coupling(share_of_coupling, stays_in_step):
    step = {"events": [{"at_s": 0.1, "bus": "B", "load_kw": 2 * 50 * share_of_coupling}]}
    grid = make_grid({}, dict.fromkeys("AB", (50, 1, 99, 20)), {("A", "B"): 60}, 50, scenario=step)
    run = evengrid.simulate(grid, "none", duration_s=4)
    assert run.facts.lost_synchronism != stays_in_step
    assert run.final.lines[0].flow_kw == approx(49 if stays_in_step else 0, abs=1e-3)


def test_edge_theorem_6_1_is_local_so_a_step_can_miss_a_state_that_exists():
    def lost_synchronism(ramp_s):
        step = {"events": [{"at_s": 0.1, "bus": "L", "load_kw": 100, "ramp_s": ramp_s}]}
        suppliers = {"A": (90, 0, 200, 1), "B": (10, 0, 200, 99)}
        grid = make_grid({"B": 100}, suppliers, {("A", "L"): 100, ("L", "B"): 100}, 100, scenario=step)
        assert max(synchronous_solution(grid, [0, 100, 100])[0].values()) == approx(91)
        return evengrid.simulate(grid, "none", duration_s=2).facts.lost_synchronism

    assert lost_synchronism(ramp_s=0)
    assert not lost_synchronism(ramp_s=1)


@pytest.mark.slow
@given(trees(control={"k_p": 40, "k_p_gamma": 25}))
def test_the_law_is_equation_6_5_in_all_three_cases(grid):
    bench = Lockstep(grid).run(4 * len(grid.buses) + 5)
    true = phi(grid)
    own = grid.suppliers
    gamma = {bus: each.min_kw < each.p_kw < each.max_kw for bus, each in own.items()}
    for i, each in own.items():
        average = np.mean([true[j] for j in own if j == i or gamma[j]])
        saturated = max((true[j] for j in own if j != i and not gamma[j]), default=0.0)
        tilde = -40 * (true[i] - average) - 25 * (average - saturated)
        zeta = (each.p_kw <= each.min_kw and tilde > 0) or (each.p_kw >= each.max_kw and tilde < 0)
        if all(gamma.values()):
            expected = -40 * (true[i] - np.mean([true[j] for j in own]))
        else:
            expected = tilde if gamma[i] or zeta else 0.0
        if each.min_kw == each.max_kw:  # zeta would push a fixed supplier out of its limits
            expected = 0.0
        rate = ConsensusLaw(bench.configs[i]).decide(bench.views[i]).rate_kw_per_s
        assert rate == approx(expected, abs=40 * DEADBAND + 65 * SENT_ON_CHANGE)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.lists(st.tuples(st.integers(5, 30), st.integers(20, 50)), min_size=2, max_size=4))
def test_law_6_4_finds_consensus_and_the_optimum_on_a_star_with_room_to_move(rows):
    suppliers = {f"S{i}": (p_kw, 0.1, 200, 20) for i, (p_kw, _) in enumerate(rows)}
    lines = {(f"S{i}", "L"): capacity_kw for i, (_, capacity_kw) in enumerate(rows)}
    grid = make_grid({"L": sum(p_kw for p_kw, _ in rows)}, suppliers, lines)
    run = evengrid.simulate(grid, "consensus", duration_s=6, sample_s=1)
    assert evengrid.time_series(run).estimates[-1] == approx([minimax(grid)] * len(rows), abs=1e-3)
    assert run.final.worst_loading == approx(minimax(grid), abs=1e-3)


def test_edge_with_every_supplier_saturated_the_law_can_stop_short_and_outputs_pass_their_limits():
    grid = evengrid.read_grid("stall")
    final = evengrid.simulate(grid, "consensus").final
    assert (final.worst_loading, final.frequency_offset_hz) == approx((0.6, 0.05), abs=1e-4)
    assert final.setpoints_kw == {"A": 36, "B": 16, "D": 36}
    assert (minimax(grid), minimax(grid, free_frequency=True)) == approx((0.45, 0.375))
    assert final.outputs_kw["B"] == approx(14, abs=1e-3)  # the limits bind the set-point alone


def test_edge_a_mixed_bus_that_imports_has_no_downstream_and_the_law_stops_short():
    suppliers = {"A": (20, 0, 40, 20), "B": (5, 0, 10, 20), "C": (15, 0, 20, 20)}
    grid = make_grid({"B": 20, "C": 20}, suppliers, {("A", "B"): 20, ("A", "C"): 20})
    run = evengrid.simulate(grid, "consensus", duration_s=6)
    assert evengrid.time_series(run).estimates[-1, 1] == 0
    assert minimax(grid, free_frequency=True) == approx(1 / 6)
    assert run.final.worst_loading > 1.5 / 6


@pytest.mark.slow
def test_edge_storage_that_must_charge_allows_consensus_only_far_from_nominal_frequency():
    """While it charges it has no downstream, so the law turns it into a source."""
    suppliers = {"A": (20, 20, 20, 20), "B": (-5, -20, 20, 20), "C": (-5, -20, 20, 20)}
    grid = make_grid({"L": 10}, suppliers, {("A", "L"): 50, ("L", "B"): 5, ("L", "C"): 20})
    assert settled_estimates(grid) == approx({"A": 1, "L": 1, "B": 0, "C": 0})
    final = evengrid.simulate(grid, "consensus", duration_s=20, sample_s=1).final
    assert min(final.outputs_kw.values()) > 0
    assert final.frequency_offset_hz == approx(2 / 3, abs=0.01)
