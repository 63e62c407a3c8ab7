"""What is written, in which order and how often, and what the devices are never told."""

import json
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from evengrid_gateway.adapters import TopicAdapter
from evengrid_gateway.commands import DeviceCommand
from evengrid_gateway.control_points import PointWrite
from evengrid_gateway.entries import TopicEntry
from evengrid_gateway.modbus.registers import encode_text
from evengrid_gateway.readings import DeviceError
from evengrid_grid.state import DeviceSetPoint
from tests.gateway.rig import Rig, at_once, wired

INSTANT = {name: {"response_s": 1e-6} for name in ("barn-roof", "shed-roof", "battery", "chargers")}
AT_ONCE = wired(**INSTANT)
"""The farm with devices that respond at once, since a moving device costs a power flow every tick."""


class WriterBench:
    """One device's writer, without agents."""

    def __init__(self, name, quirks="", emulated=None, **changes):
        self.rig = Rig(wired(**{name: changes}), quirks, emulated=emulated or AT_ONCE)
        self.name = name
        self.writer = next(each.writer for each in self.rig.gateways[0].devices if each.part.id == name)

    def hold(self, span_s, **powers):
        """Commands these powers for a while, and returns the times of the writes."""
        rig = self.rig
        rig.written.clear()
        self.writer.command = DeviceCommand(DeviceSetPoint(**powers))
        for _ in range(round(2 * span_s)):
            rig.now_s += 0.5
            rig.emulator.advance(rig.now_s)
            at_once(self.writer.sync())
        return sorted({at_s for at_s, *_ in rig.written})

    @property
    def asked(self):
        return self.rig.truth.devices[self.name].asked


def test_the_timer_and_the_fallback_come_before_the_value_and_the_enable_last():
    roof = WriterBench("shed-roof")
    roof.hold(0.5, p_kw=20)
    names = {each.point.address: each.point.name for each in roof.writer.plans["ceiling"]}
    assert [(names[address], words) for _, _, address, words in roof.rig.written] == [
        ("WMaxLimPctRvrt", [6637]),  # 26.55 of 40 kW, rounded down
        ("WMaxLimPctEnaRvrt", [1]),
        ("WMaxLimPctRvrtTms", [0, 20]),
        ("WMaxLimPct", [5000]),
        ("WMaxLimPctEna", [1]),
    ]


def test_a_steady_limit_is_only_refreshed_and_well_in_time():
    roof = WriterBench("shed-roof")
    assert {later - earlier for earlier, later in pairwise(roof.hold(40, p_kw=20))} == {6.5, 7}
    assert roof.asked.p_kw == 20


def test_without_a_timer_nothing_is_rewritten_and_the_enable_is_written_once():
    roof = WriterBench("shed-roof", "legacy no-timer")
    assert len(roof.hold(30, p_kw=20)) == 1
    for powers in ({"p_kw": 25}, {}):
        roof.hold(5, **powers)
        assert len(roof.rig.written) == 1
    assert roof.asked.p_kw is None


def test_an_sma_is_refreshed_without_its_enable():
    roof = WriterBench("shed-roof", "legacy")
    roof.rig.emulator.units_of("shed-roof")[0].sunspec_map.store(40004, encode_text("SMA", 16))
    roof.hold(1, p_kw=20)
    assert len(roof.hold(30, p_kw=20)) > 3
    assert {address for _, _, address, _ in roof.rig.written} == {
        roof.writer.control_points["ceiling"].value.address
    }
    assert roof.asked.p_kw == 20


def test_the_stated_rate_holds_however_often_the_command_changes():
    roof = WriterBench("shed-roof", sunspec={"write_every_s": 3})
    times_s = [at_s for step in range(30) for at_s in roof.hold(0.5, p_kw=step)]
    assert {later - earlier for earlier, later in pairwise(times_s)} == {3}


def test_a_write_that_is_not_kept_is_tried_ever_more_seldom():
    roof = WriterBench("shed-roof", "drops-writes no-timer")
    assert [later - earlier for earlier, later in pairwise(roof.hold(100, p_kw=20))] == [3, 6, 12, 24, 48]
    assert "WMaxLimPct" in roof.writer.unconfirmed
    assert roof.writer.confirmed is None


def test_pv_that_is_larger_than_its_file_says_keeps_to_the_files_kva():
    roof = WriterBench("shed-roof", rated_kva=25)
    roof.hold(1, q_kvar=-15)
    assert (roof.asked.p_kw, roof.asked.q_kvar) == approx((20, -15))


BENCHES = {}


@pytest.mark.slow
@pytest.mark.parametrize("quirks", ["", "legacy coarse"])
@settings(max_examples=25)
@given(p_kw=st.floats(-1e30, 1e30) | st.floats(-50, 50), q_kvar=st.floats(-1e30, 1e30) | st.floats(-50, 50))
def test_nothing_beyond_the_files_or_the_devices_limits_is_written(quirks, p_kw, q_kvar):
    """The battery is smaller than its file says one way, and larger the other."""
    if quirks not in BENCHES:
        real = wired(**INSTANT | {"battery": INSTANT["battery"] | {"min_kw": -9.7, "max_kvar": 6}})
        BENCHES[quirks] = [
            WriterBench("battery", quirks, emulated=real, max_kw=7.33, max_kvar=10),
            WriterBench("shed-roof", quirks, emulated=real, rated_kva=30.1, max_kvar=5.3),
            WriterBench("chargers", quirks),
        ]
    battery, roof, chargers = BENCHES[quirks]
    for each in BENCHES[quirks]:
        each.hold(1, p_kw=p_kw, q_kvar=q_kvar)
        assert each.writer.is_done
    assert -9.7 - 1e-9 <= battery.asked.p_kw <= 7.33
    assert abs(battery.asked.q_kvar) <= 6 + 1e-9
    assert battery.asked.p_kw == approx(min(max(p_kw, -9.7), 7.33), abs=0.15)
    assert 0 <= roof.asked.p_kw <= min(max(p_kw, 0), 30.1) + 1e-6
    assert abs(roof.asked.q_kvar) <= 5.3 + 1e-9
    assert 8.4 - 1e-9 <= -chargers.asked.p_kw <= 66


def topics(**keys):
    sent = []
    adapter = TopicAdapter(TopicEntry(**keys), lambda *message: sent.append(message) or True, rated_kw=11)
    return adapter, sent


@pytest.mark.parametrize(
    ("payload", "key", "p_kw"),
    [(b"1500", "", 1.5), (b' "2e3"\n', "", 2), (b'{"em": [{"w": -250}]}', "em.0.w", -0.25), (b"0", "", 0)]
    + [
        (bad, key, None)
        for bad in (b"", b"null", b"true", b"NaN", b"unavailable", b"\xff", b"[" * 9999, b"1e999")
        for key in ("", "w")
    ],
)
def test_a_topic_gives_its_number_or_no_reading(payload, key, p_kw):
    adapter, _ = topics(p_kw={"topic": "heat/power", "key": key, "scale": 0.001})
    adapter.receive(0, "heat/power", payload)
    if p_kw is not None:
        assert at_once(adapter.read(5)).p_kw == p_kw
    with pytest.raises(
        DeviceError, match="holds no number" if p_kw is None else "no value on heat/power for 5 s"
    ):
        at_once(adapter.read(0 if p_kw is None else 5.1))


def test_a_limit_goes_to_its_topic_in_the_devices_own_unit():
    adapter, sent = topics(limit_kw={"topic": "car/set", "key": "limit.amps", "scale": 0.69, "whole": True})
    point = at_once(adapter.read_control_points())["ceiling"].value
    at_once(adapter.write([PointWrite(point, 11, "value")]))
    assert [(topic, json.loads(payload)) for topic, payload in sent] == [("car/set", {"limit": {"amps": 11}})]
    assert at_once(adapter.read_control_points())["ceiling"].applied_value is None
    adapter.receive(0, *sent[0])
    assert at_once(adapter.read_control_points())["ceiling"].applied_value == approx(7.59)
