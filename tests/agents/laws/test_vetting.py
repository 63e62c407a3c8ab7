"""A user's law does the same simulated and live, whatever kinds of number it returns."""

import numpy as np
import pytest

import evengrid
from evengrid import Decision, EvengridError, Law
from evengrid_broker.protocol.messages import Sweeps
from evengrid_broker.protocol.wire import encode
from tests.agents.wires import Bus, Wires


def deciding(**fields):
    return type("Own", (Law,), {"decide": lambda self, view: Decision(**fields)})


def test_numpy_numbers_and_booleans_arrive_as_floats():
    notes = {"on": True, "off": np.False_, "count": np.int64(3), np.str_("mean"): np.float32(0.5)}
    law = deciding(
        setpoint_kw=np.float64(12),
        rate_kw_per_s=np.int32(100),
        droop_kw_per_hz=np.array(30),
        wake_s=np.float32("inf"),
        saturated=np.True_,
        notes={"B": notes},
    )
    wires = Wires({"A": Bus(p_kw=10), "B": Bus()}, {"A-B": 20}, law=law)
    wires.run(0.2)
    heard = wires.cores["B"].neighbours["A"].last
    assert encode(heard.notes) == b'{"on":1.0,"off":0.0,"count":3.0,"mean":0.5}'
    assert b'"setpoint_kw":12.0' in encode(wires.cores["A"].status(wires.now_s))


def test_a_note_that_the_law_changes_in_place_is_news():
    class Clock(Law):
        def __init__(self, config):
            self.notes = {"B": {}}

        def decide(self, view):
            self.notes["B"]["now_s"] = view.now_s
            return Decision(notes=self.notes, wake_s=view.now_s + 0.01)

    wires = Wires({"A": Bus(p_kw=10), "B": Bus()}, {"A-B": 20}, law=Clock)
    wires.run(0.7)
    assert wires.cores["B"].neighbours["A"].last.notes["now_s"] > 0.65


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"notes": {"B": {"x": float("nan")}}}, "bus A gave nan as the note 'x', which must be finite"),
        ({"notes": {"B": {"x": "1.5"}}}, "gave '1.5' as the note 'x', which must be one number"),
        ({"notes": {"B": {"x": None}}}, "gave None as the note 'x'"),
        ({"notes": {"B": {"x": np.ones(2)}}}, "must be one number"),
        ({"notes": {"B": {"x": np.complex128(1j)}}}, "must be one number"),
        ({"notes": {"B": {"x": 1e31}}}, "notes for B that no message can carry"),
        ({"notes": {"B": {"x" * 129: 1}}}, "notes for B that no message can carry"),
        ({"notes": {"B": dict.fromkeys(map(str, range(65)), 1)}}, "length <= 64"),
        ({"notes": {"B": 1.5}}, "not a mapping of numbers"),
        ({"notes": None}, "not a mapping"),
        ({"setpoint_kw": "12"}, "gave '12' as setpoint_kw"),
        ({"setpoint_kw": np.nan}, "not finite"),
        ({"rate_kw_per_s": np.inf}, "not finite"),
        ({"setpoint_kw": 1, "droop_kw_per_hz": 0}, "droop_kw_per_hz that no message can carry"),
        ({"sweeps": {"B": Sweeps(height=-1)}}, "a message from A to B would not cross the wire: Expected"),
        ({"sweeps": {"B": Sweeps(height=np.int64(1))}}, "would not cross the wire: Encoding objects of type"),
    ],
)
def test_the_simulator_refuses_what_the_wire_would(fields, message):
    with pytest.raises(EvengridError) as refusal:
        evengrid.simulate("stall", deciding(**fields), duration_s=0.1)
    assert message in str(refusal.value)


def test_a_law_that_returns_nothing_is_told_so():
    with pytest.raises(EvengridError, match="returned NoneType in place of a Decision"):
        evengrid.simulate("stall", type("Own", (Law,), {"decide": lambda self, view: None}), duration_s=0.1)
