"""Lines that form a loop. The plant refuses to close one, but real breakers do not."""

import random

import pytest
from pytest import approx

from evengrid_agents.laws.consensus import ConsensusLaw
from evengrid_agents.laws.exact.law import ExactLaw
from evengrid_agents.laws.law import Law
from evengrid_agents.laws.secondary import SecondaryLaw
from tests.agents.wires import Bus, Wires, rows

LAWS = [ExactLaw, ConsensusLaw, SecondaryLaw, Law]


def ring(law):
    """A, B and C form the ring, and D hangs on it."""
    buses = {"A": Bus(p_kw=10), "B": Bus(load_kw=20), "C": Bus(p_kw=10), "D": Bus()}
    return Wires(buses, {"A-B": 30, "B-C": 10, "C-A": 10, "B-D": 10}, law=law)


def loops(wires):
    return {name: core.status(wires.now_s).loop for name, core in wires.cores.items()}


def buses_logging(wires, event):
    return {name for name, entry in wires.log if entry.event == event}


def test_a_probe_that_meets_itself_names_the_loop():
    wires = Wires({"A": Bus(p_kw=10), "B": Bus(), "C": Bus()}, {"A-B": 30, "B-C": 10, "C-A": 10})
    assert [row.partition(", height")[0] for row in wires.run(0.3) if "probe" in row] == rows("""
        A > B  probe A1                 # the heights have risen 256 times
        A > C  probe A1
        B > A  probe B1
        B > C  probe B1
        C > B  probe C1
        C > A  probe C1
        A > B  probe C1                 # the greatest goes on
        B > A  probe C1
        A > B  probe A2 names A-B       # A has it from C, and now from B too
        A > C  probe A2 names A-B
        B > A  probe B2 names B-A
        B > C  probe B2 names B-A
        A > C  probe B2 names B-A
        C > A  probe B2 names B-A
    """)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("closed_at_s", [0, 2])
def test_the_agents_hold_still_say_so_and_go_on_once_it_is_opened(law, closed_at_s):
    wires = ring(law)
    wires.switch("C-A", closed=False)
    wires.run(closed_at_s)
    wires.switch("C-A", closed=True)
    wires.run(2)
    assert set(loops(wires).values()) <= {"A-B", "B-C", "A-C"}
    assert not any(core.status(wires.now_s).ready for core in wires.cores.values())
    assert buses_logging(wires, "loop") == set("ABCD")

    before = wires.count
    wires.change("B", load_kw=28)
    assert not [row for row in wires.run(10) if "sets" in row]
    assert wires.count - before < 10 * 8 * 3  # under three a second, in each of 8 directions
    assert not buses_logging(wires, "loop_gone")

    wires.switch("C-A", closed=False)
    wires.run(4.5)
    assert set(loops(wires).values()) == {None}
    assert buses_logging(wires, "loop_gone") == set("ABCD")
    assert not buses_logging(wires, "blind")
    if law is ExactLaw:
        assert wires.setpoints_kw() == approx({"A": 21, "C": 7})


def test_a_line_that_was_opened_is_not_named_for_a_second_loop():
    buses = {"A": Bus(p_kw=10), "B": Bus(), "C": Bus(), "D": Bus()}
    lines = dict.fromkeys(["A-B", "B-C", "A-C", "C-D", "A-D", "B-D"], 10)
    wires = Wires(buses, lines)
    wires.run(1)
    named = loops(wires)["A"]
    wires.switch(named, closed=False)
    wires.run(13)
    assert set(loops(wires).values()) <= lines.keys() - {named}


@pytest.mark.parametrize("law", [ExactLaw, ConsensusLaw])
@pytest.mark.parametrize("seed", range(6))
def test_any_loop_is_found_by_all_and_named_rightly(law, seed):
    rng = random.Random(seed)
    count = rng.randint(4, 12)
    parent = {bus: rng.randrange(bus) for bus in range(1, count)}
    tie = rng.choice([(a, b) for b in parent for a in range(b) if parent[b] != a])

    def way_to_root(bus):
        return {f"{parent[bus]:02}-{bus:02}"} | way_to_root(parent[bus]) if bus else set()

    tie_line = f"{tie[0]:02}-{tie[1]:02}"
    buses = {f"{bus:02}": Bus(p_kw=10 if bus == 0 or rng.random() < 0.3 else None) for bus in range(count)}
    lines = dict.fromkeys([tie_line, *(f"{parent[bus]:02}-{bus:02}" for bus in parent)], 10)
    wires = Wires(buses, lines, law=law)
    wires.run(4)
    assert set(loops(wires).values()) <= {tie_line} | (way_to_root(tie[0]) ^ way_to_root(tie[1]))


@pytest.mark.slow
def test_a_deep_tree_is_probed_but_never_taken_for_a_loop(monkeypatch):
    monkeypatch.setattr("evengrid_agents.loops.SUSPICIOUS_CHANGES", 32)  # so that 80 buses are deep
    names = [f"{bus:02}" for bus in range(80)]
    buses = {name: Bus(load_kw=1, p_kw=1) for name in names}
    lines = {f"{a}-{b}": 10 for a, b in zip(names, names[1:] + names[:1], strict=True)}
    wires = Wires(buses, lines)
    wires.switch("79-00", closed=False)
    transcript = wires.run(0.3)
    assert any("probe" in row for row in transcript)
    # Both ends of the tie hold the same probe, but it came to them over a tree that is no more.
    wires.switch("39-40", closed=False)
    wires.switch("79-00", closed=True)
    transcript += wires.run(4)
    assert not any("names" in row for row in transcript)
    assert {wires.state(name) for name in names} == {"dispatched"}
