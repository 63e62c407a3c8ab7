"""What one agent refuses to believe, whatever its law."""

import pytest
from msgspec.structs import replace
from pytest import approx

from evengrid_agents import core
from evengrid_agents.laws.consensus import ConsensusLaw
from evengrid_agents.laws.exact.law import ExactLaw
from evengrid_agents.laws.law import Decision, Law
from evengrid_broker.protocol.messages import Link
from tests.agents.wires import Bus, Wires, rows


def pair(law=ExactLaw):
    wires = Wires({"A": Bus(p_kw=10), "B": Bus(load_kw=20, p_kw=10)}, {"A-B": 20}, law=law)
    wires.run(1)
    return wires


@pytest.mark.parametrize("age", [0, 1])
def test_a_replayed_reading_is_dropped(age):
    wires = pair()
    agent = wires.cores["A"]
    reading = wires.meter("A")
    assert agent.take_meter(1.0, reading) is None
    old = replace(reading, seq=reading.seq - age, flows_kw={"B": 99.0})
    assert agent.take_meter(1.1, old) == "replayed"
    assert agent.status(1.1).neighbours["B"].flow_kw == reading.flows_kw["B"]


def test_a_reading_of_an_earlier_plant_is_believed_only_after_a_silence():
    wires = pair()
    agent = wires.cores["A"]
    assert agent.take_meter(1.0, replace(wires.meter("A"), run=7)) is None
    assert agent.take_meter(3.9, replace(wires.meter("A"), run=6)) == "replayed"
    assert agent.take_meter(4.1, replace(wires.meter("A"), run=6)) is None


def test_a_replayed_link_message_is_dropped():
    agent = pair().cores["A"]
    last = agent.neighbours["B"].last
    for old in (last, replace(last, seq=last.seq - 1), replace(last, run=0, seq=last.seq + 1)):
        assert agent.take_link(1.0, "B", old) == "replayed"
    assert agent.take_link(1.0, "Z", last) == "not a neighbour"
    assert agent.take_link(1.0, "B", replace(last, seq=last.seq + 1)) is None


def test_a_thawed_agent_starts_a_new_run_and_does_not_act_on_its_old_mail():
    wires = Wires({"A": Bus(p_kw=10), "B": Bus(load_kw=20), "C": Bus(p_kw=10)}, {"A-B": 30, "B-C": 10})
    wires.run(1)
    wires.change("B", load_kw=28)
    wires.hops(4)
    wires.frozen = {"C"}
    assert "B > C  dispatch 2: export 7 kW" in wires.hops(2)
    wires.change("B", load_kw=12)
    wires.run(5)
    wires.frozen = set()
    transcript = wires.run()
    assert transcript[:1] == rows("C > B  run 2")
    assert "C      sets 7 kW" not in transcript
    assert wires.setpoints_kw() == approx({"A": 9, "C": 3})


def test_a_link_that_fails_one_way_is_down_at_both_ends():
    wires = pair()
    wires.lost = {"A>B"}
    wires.run(4.5)
    assert wires.cores["B"].neighbours["A"].contact == "silent"
    assert wires.cores["A"].neighbours["B"].contact == "deaf"


@pytest.mark.parametrize(
    ("decision", "limit_kw"),
    [
        (Decision(setpoint_kw=1e6), 40),
        (Decision(setpoint_kw=-float("inf")), 0),
        (Decision(rate_kw_per_s=700.0), 40),
        (Decision(rate_kw_per_s=-700.0), 0),
    ],
)
def test_whatever_a_law_decides_the_set_points_sent_are_within_the_limits(decision, limit_kw):
    class Greedy(Law):
        def decide(self, view):
            return decision

    wires = Wires({"A": Bus(p_kw=10), "B": Bus()}, {"A-B": 20}, law=Greedy)
    sent_kw = [float(row.split()[2]) for row in wires.run(1) if "sets" in row]
    assert all(0 <= each_kw <= 40 for each_kw in sent_kw)
    assert sent_kw[-1] == limit_kw


@pytest.mark.parametrize(("law", "keeps_sums"), [(ConsensusLaw, True), (ExactLaw, False)])
def test_sums_are_kept_only_for_a_law_that_reads_them(monkeypatch, law, keeps_sums):
    calls = []
    for name in ("NeighbourSums", "own_sums"):
        original = getattr(core, name)
        monkeypatch.setattr(core, name, lambda *a, call=original, **k: calls.append(call) or call(*a, **k))
    heard: Link = pair(law).cores["A"].neighbours["B"].last
    assert (bool(calls), heard.sums is not None, heard.sweeps is None) == (keeps_sums,) * 3
