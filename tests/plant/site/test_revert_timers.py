"""Devices go to their fallback when set-points stop."""

from evengrid import DeviceSetPoint
from evengrid_broker.protocol.messages import FallbackOrder, SetPoint
from tests.sites import BATTERY, CHARGER, MAINS, PV, faults, point_at, running, two_buses

FALLBACK = FallbackOrder(after_s=5, limits_kw={"pv": 12, "charger": 9, "battery": 3})


def send(plant, t_s, fallback):
    plant.advance(t_s)
    devices = {"pv": DeviceSetPoint(q_kvar=-4)}
    assert plant.take_setpoint("B", SetPoint(v=1, run=1, seq=t_s + 1, devices=devices, fallback=fallback))


def outputs(plant, t_s):
    return [complex(each.p_kw, each.q_kvar) for each in point_at(plant, t_s).devices.values()][1:]


def test_each_set_point_winds_the_timer_up_and_one_without_a_fallback_stops_it():
    plant = running(two_buses(MAINS, PV, CHARGER, BATTERY | {"schedule_kw": -8}))
    send(plant, 0, FALLBACK)
    send(plant, 4, FALLBACK)
    assert outputs(plant, 8.99) == [30 - 4j, -22, -8]
    assert outputs(plant, 9) == [12, -9, -3]
    assert faults(plant) == ["without set-points, devices go to their fallback at B"]
    send(plant, 10, FALLBACK)
    send(plant, 11, None)
    assert outputs(plant, 60)[0] == 30 - 4j


def test_a_stated_limit_holds_even_if_no_agent_ever_comes_but_only_under_the_newton_law():
    for law, expected_kw in {"newton": 7, "none": 30}.items():
        plant = running(two_buses(MAINS, PV | {"fallback_kw": 7}, control={"law": law}))
        assert [outputs(plant, t_s) for t_s in (9, 11)] == [[30], [expected_kw]]
