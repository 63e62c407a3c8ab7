"""The solve protocol, message by message. tests/agents/wires.py explains the notation."""

from pytest import approx

from evengrid_broker.protocol.messages import Dispatch, Order, Report
from tests.agents.wires import Bus, Wires, rows


def settled_three():
    """A load between two suppliers, whose lines carry 30 and 10 kW. B is the root, and solve 1 is over."""
    wires = Wires({"A": Bus(p_kw=10), "B": Bus(load_kw=20), "C": Bus(p_kw=10)}, {"A-B": 30, "B-C": 10})
    wires.run(1)
    assert wires.setpoints_kw() == approx({"A": 15, "C": 5})
    return wires


def under_a_puppet():
    """The leaf A, in touch with a parent P that says whatever the test wants."""
    wires = Wires({"A": Bus(p_kw=10), "P": Bus()}, {"A-P": 20}, puppets={"P"})
    wires.say("P>A", height=1)
    wires.run()
    return wires


def order(solve, sweep):
    return Order(solve=solve, sweep=sweep, level=1.0, offset_hz=0.0)


def test_two_buses_greet_elect_solve_and_fall_silent():
    wires = Wires({"A": Bus(p_kw=10), "B": Bus(load_kw=20, p_kw=10)}, {"A-B": 20})
    assert wires.run() == rows("""
        A > B  run 1, height 0
        B > A  run 1, height 0
        A > B  hears run 1
        B > A  hears run 1
        A > B  wants a solve            # a tie in height goes to the larger id
        B > A  order 1.0
        A > B  report 1.0
        B > A  dispatch 1: export 0 kW
        B      sets 20 kW
        A      sets 0 kW
    """)
    before = wires.count
    assert wires.run(5) == []
    assert wires.count - before == 2 * 5


def test_a_load_step_takes_two_sweeps_and_a_dispatch():
    wires = settled_three()
    wires.change("B", load_kw=28)
    assert wires.run() == rows("""
        B > A  order 2.0                # the last optimum is tried first
        B > C  order 2.0
        A > B  report 2.0
        C > B  report 2.0
        B > A  order 2.1
        B > C  order 2.1
        A > B  report 2.1
        C > B  report 2.1
        B > A  dispatch 2: export 21 kW
        B > C  dispatch 2: export 7 kW
        A      sets 21 kW
        C      sets 7 kW
    """)
    assert [wires.state(bus) for bus in "ABC"] == ["dispatched"] * 3


def test_a_leaf_whose_limit_moves_asks_for_a_redo():
    wires = settled_three()
    wires.change("A", max_kw=12)
    assert wires.hops(2) == rows("""
        A > B  redo 1
        A      sets 12 kW
        B > A  order 2.0
        B > C  order 2.0
    """)
    wires.run()
    assert wires.setpoints_kw() == approx({"A": 12, "C": 8})


def test_a_load_that_moves_during_a_solve_waits_for_its_end():
    wires = settled_three()
    wires.change("B", load_kw=28)
    wires.hops(2)
    wires.change("A", load_kw=4)
    assert wires.hops(5) == rows("""
        B > A  order 2.1
        B > C  order 2.1
        A > B  report 2.1               # still for the load that A had when it joined
        C > B  report 2.1
        B > A  dispatch 2: export 21 kW
        B > C  dispatch 2: export 7 kW
        A > B  redo 2
        A      sets 21 kW
        C      sets 7 kW
        B > A  order 3.0
        B > C  order 3.0
    """)
    wires.run()
    assert wires.setpoints_kw() == approx({"A": 25, "C": 7})


def test_a_lost_order_only_delays_the_solve():
    wires = settled_three()
    wires.change("B", load_kw=28)
    wires.lost = {"B>C"}
    assert wires.run() == rows("""
        B > A  order 2.0
        B > C  order 2.0  (lost)
        A > B  report 2.0
    """)
    assert [wires.state(bus) for bus in "ABC"] == ["answered", "gathering", "dispatched"]
    wires.lost = set()
    assert wires.run(1)[:2] == rows("""
        B > C  order 2.0                # with the next heartbeat
        C > B  asks for repeats, report 2.0
    """)
    assert wires.setpoints_kw() == approx({"A": 21, "C": 7})


def test_a_lost_dispatch_arrives_before_the_next_solve_is_joined():
    wires = settled_three()
    wires.change("B", load_kw=28)
    wires.hops(4)
    wires.lost = {"B>C"}
    assert wires.hops(2) == rows("""
        B > A  dispatch 2: export 21 kW
        B > C  dispatch 2: export 7 kW  (lost)
        A      sets 21 kW
    """)
    wires.lost = set()
    wires.change("B", load_kw=32)
    assert wires.hops(2) == rows("""
        B > A  order 3.0
        B > C  dispatch 2: export 7 kW, order 3.0
        A > B  report 3.0
        C > B  asks for repeats, report 3.0
        C      sets 7 kW
    """)


def test_the_root_starts_afresh_when_a_line_opens_during_a_solve():
    wires = settled_three()
    wires.change("B", load_kw=28)
    wires.hops(1)
    wires.switch("B-C", closed=False)
    assert wires.run() == rows("""
        A > B  report 2.0
        B > A  height 0, order 3.0
        B > C  height 0, no order
        C      sets 0 kW                # alone on its island
        A > B  report 3.0
        B > A  order 3.1
        A > B  report 3.1
        B > A  dispatch 3: export 28 kW
        A      sets 28 kW
    """)


def test_the_root_starts_afresh_when_a_child_asks_during_a_solve():
    wires = Wires({"A": Bus(), "P": Bus(load_kw=5, p_kw=10)}, {"A-P": 20}, puppets={"A"})
    wires.say("A>P", height=0)
    wires.run()
    wires.say("A>P", height=0, report=Report(solve=wires.cores["P"].law.rounds.solve.id, redo=True))
    assert wires.run() == rows("""
        A > P  redo 1
        P > A  order 2.0
    """)


def test_a_withdrawn_order_releases_the_bus():
    wires = under_a_puppet()
    wires.say("P>A", height=1, order=order("first", 0))
    wires.run()
    wires.say("P>A", height=1)
    assert wires.run() == rows("""
        P > A  no order
        A > P  redo 1
    """)
    assert wires.state("A") == "abandoned"


def test_a_bus_does_not_join_a_solve_that_is_under_way():
    wires = under_a_puppet()
    wires.say("P>A", height=1, order=order("first", 2))
    assert wires.run() == rows("""
        P > A  order 1.2
        A > P  redo 1
    """)
    assert wires.state("A") == "broken"


def test_a_bus_does_not_join_the_same_solve_twice():
    wires = under_a_puppet()
    transcript = []
    for solve in ("first", "second", "first"):
        wires.say("P>A", height=1, order=order(solve, 0))
        transcript += wires.run()
    assert transcript == rows("""
        P > A  order 1.0
        A > P  report 1.0
        P > A  order 2.0
        A > P  report 2.0
        P > A  order 1.0
        A > P  redo 1                   # P may have counted the earlier report
    """)


def test_a_skipped_sweep_is_not_answered():
    wires = under_a_puppet()
    transcript = []
    for sweep in (0, 1, 3):
        wires.say("P>A", height=1, order=order("first", sweep))
        transcript += wires.run()
    assert transcript == rows("""
        P > A  order 1.0
        A > P  report 1.0
        P > A  order 1.1
        A > P  report 1.1
        P > A  order 1.3
        A > P  redo 1
    """)


def retracted():
    """A has reported, and then lost its other neighbour."""
    wires = Wires({"A": Bus(p_kw=10), "B": Bus(), "P": Bus()}, {"A-P": 20, "A-B": 20}, puppets={"P"})
    wires.say("P>A", height=5)
    wires.run()
    wires.say("P>A", height=5, order=order("first", 0))
    assert wires.run()[-1] == "A > P  report 1.0"
    wires.switch("A-B", closed=False)
    assert "A > P  height 0, redo 1" in wires.run()
    assert wires.state("A") == "retracted"
    return wires


def test_a_dispatch_that_crosses_a_redo_is_still_taken():
    wires = retracted()
    wires.say("P>A", height=5, dispatch=Dispatch(solve="first", export_kw=12.0))
    assert wires.run() == rows("""
        P > A  dispatch 1: export 12 kW
        A > B  dispatch 1: export 0 kW
        A      sets 12 kW               # the rest of the grid has moved on the strength of its report
    """)


def test_a_dispatch_is_not_taken_for_a_sweep_that_was_never_answered():
    wires = retracted()
    wires.say("P>A", height=5, order=order("first", 1))
    wires.run()
    assert wires.state("A") == "broken"
    wires.say("P>A", height=5, dispatch=Dispatch(solve="first", export_kw=12.0))
    wires.run()
    assert (wires.state("A"), wires.setpoints_kw()) == ("abandoned", {"A": 10})


def test_a_cut_off_part_keeps_its_total_when_a_limit_falls_during_a_solve():
    buses = {"A": Bus(p_kw=10), "B": Bus(load_kw=20), "C": Bus(p_kw=10), "X": Bus()}
    wires = Wires(buses, {"A-B": 30, "B-C": 10, "B-X": 50}, puppets={"X"})
    while "B > A  order 1.0" not in wires.hops(1):  # X never speaks, and is given up after 6 s
        assert wires.now_s < 7
    wires.hops(1)
    wires.change("A", max_kw=12)
    transcript = [row for row in wires.run() if "dispatch" in row or "sets" in row]
    assert transcript == rows("""
        B > A  dispatch 1: export 15 kW
        B > C  dispatch 1: export 5 kW
        A      sets 12 kW               # 3 kW short of its dispatch
        C      sets 5 kW
        B > A  dispatch 2: export 12 kW
        B > C  dispatch 2: export 8 kW  # which C makes up, so the total is 20 kW again
        C      sets 8 kW
    """)
