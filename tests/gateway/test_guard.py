"""Wrong wiring: control may leave the site worse than its fallback only until it has noticed."""

import itertools
import random

import pytest
from pytest import approx

from evengrid_grid.schema.building import build_grid
from evengrid_grid.state import DeviceSetPoint
from tests.gateway.rig import Rig, wired
from tests.sites import BATTERY, CHARGER, LINE, MAINS, PV, two_buses

pytestmark = pytest.mark.slow

QUICK = {"response_s": 0.5}
NOTICED_WITHIN_S = 12


def yard(*, load_kw=5, max_a=63, battery=True, **changes):
    roofs = [PV | QUICK | {"id": name, "available_kw": 38, "max_kvar": 0} for name in ("east", "west")]
    devices = [*roofs, *[BATTERY | QUICK] * battery]
    return wired(
        two_buses(MAINS, *devices, line=LINE | {"max_a": max_a, "r_ohm": 0.05}, load_kw=load_kw), **changes
    )


def loadings(rig, span_s):
    return [rig.run(1).max_loading for _ in range(span_s)]


def test_a_reversed_meter_is_named_and_never_steered_by():
    rig = Rig(yard(), {"A-B": {"reversed"}})
    before = rig.truth.max_loading
    seen = loadings(rig, 40)
    assert (max(seen), max(seen[8:])) == approx((before, 0.8), abs=0.02)
    assert before > 1.5
    assert "the meter of A-B has the wrong sign (`invert`)" in rig.troubles[0]


def test_a_reversed_meter_that_the_files_load_could_explain_shows_in_the_first_move():
    rig = Rig(yard(load_kw=100), {"A-B": {"reversed"}})
    rig.type("set B load_kw=5")
    seen = loadings(rig, 45)
    assert max(seen[8:]) < 1 < seen[0] < max(seen)
    (trouble,) = rig.troubles
    assert trouble.startswith("battery moved by +10.0 kW, but the meter of A-B by -")


def test_a_meter_that_is_reversed_later_is_found():
    rig = Rig(yard(battery=False))
    rig.run(10)
    rig.type("quirk A-B reversed")
    rig.type("set B load_kw=0")
    assert max(loadings(rig, 25)[NOTICED_WITHIN_S:]) < 1
    assert "the meter of A-B has the wrong sign" in rig.troubles[0]


def test_control_returns_once_the_readings_add_up_again():
    rig = Rig(yard(battery=False, max_a=120), {"A-B": {"reversed"}})
    rig.run(8)
    assert rig.troubles
    rig.type("mend A-B reversed")
    rig.run_safely(35)
    assert rig.troubles == []
    assert rig.truth.devices["east"].p_kw == approx(38)


def test_a_load_that_mimics_a_reversed_meter_costs_only_the_move_to_the_fallback():
    rig = Rig(yard(load_kw=40, max_a=35, battery=False))
    rig.silenced = {"B"}
    rig.run(2)
    for device in rig.gateways[0].devices[1:]:
        device.ask(DeviceSetPoint(p_kw=30))
    rig.run(1)
    rig.type("set B load_kw=8")  # it falls with the PV, and by twice as much
    rig.run(4)
    assert rig.troubles
    rig.run(6)
    assert rig.troubles == []


def test_a_real_load_far_above_the_files_is_controlled():
    site = wired(two_buses(MAINS, CHARGER | QUICK, line=LINE | {"max_a": 63}, load_kw=5))
    rig = Rig(site)
    rig.type("set B load_kw=30")
    assert rig.run(15).max_loading == approx(0.9, abs=0.01)
    assert rig.troubles == []


def test_a_battery_that_goes_the_wrong_way_is_named_and_tried_ever_more_seldom():
    rig = Rig(yard(), {"battery": {"opposite"}})
    rig.run(100)
    assert rig.troubles[0].startswith("battery was set from 0.0 to -")
    assert len([each for each in rig.logged_with("went to") if "over" not in each]) == 2
    assert rig.truth.devices["battery"].p_kw == 0


def test_an_overload_that_control_leaves_standing_goes_to_the_fallback():
    rig = Rig(yard(control={"fallback_after_s": 6}))
    rig.silenced = {"B"}
    for _ in range(12):
        rig.gateways[0].buses["B"].falls_back_s = rig.now_s + 6  # as if its agent kept asking for nothing
        rig.run(1)
    assert rig.truth.max_loading < 1
    assert rig.troubles[0].startswith("the meter of A-B has shown an overload for 9 s")


def test_read_only_names_the_meter_too():
    rig = Rig(yard(), {"A-B": {"reversed"}}, writes=False)
    rig.run(8)
    assert rig.troubles[0].endswith("the meter of A-B has the wrong sign (`invert`); control would stop")


BUSES = ("board", "barn", "shed", "yard")
LINES = ("street-board", "board-barn", "barn-shed", "board-yard")
DEVICES = ("barn-roof", "shed-roof", "battery", "chargers")
FAULTS = [
    *({name: {quirk}} for name in LINES for quirk in ("reversed", "reversed-kvar")),
    *({one: {f"swapped:{other}"}} for one, other in itertools.combinations(LINES, 2)),
    *({name: {quirk}} for name in DEVICES for quirk in ("bus:board", "phase:L2", "reversed-kvar")),
]


def drawn_site(seed):
    """Returns a farm by day or by night, whose real loads are below the file's, and those loads."""
    draw = random.Random(seed)
    sun = draw.uniform(0.7, 1) if seed % 3 else 0.05
    loads_kw = {bus: draw.choice([0, 10, 25]) for bus in ("board", "barn", "yard")}
    roof = PV | QUICK | {"max_kvar": 15}
    site = {
        "format": 2,
        "voltage_kv": 0.4,
        "buses": [{"id": "street"}, *({"id": bus, "load_kw": loads_kw.get(bus, 0)} for bus in BUSES)],
        "lines": [
            LINE | dict(zip(("from", "to"), name.split("-"), strict=True)) | {"max_a": max_a, "r_ohm": 0.07}
            for name, max_a in zip(LINES, (100, 80, 50, 80), strict=True)
        ],
        "devices": [
            MAINS | {"bus": "street", "voltage_pu": 1.03},
            roof | {"id": "barn-roof", "bus": "barn", "rated_kva": 50, "available_kw": 50 * sun},
            roof | {"id": "shed-roof", "bus": "shed", "available_kw": 40 * sun},
            BATTERY | QUICK | {"bus": "barn", "capacity_kwh": 100},
            CHARGER
            | QUICK
            | {"id": "chargers", "bus": "yard", "rated_kw": 66, "demand_kw": 11 if seed % 3 else 66},
        ],
    }
    return wired(build_grid(site)), {bus: draw.uniform(0.3, 1) * kw for bus, kw in loads_kw.items()}


def excess(point):
    """How far the site is outside its limits. A hundredth of voltage counts as a tenth of loading."""
    return max(point.max_loading - 1, *(10 * (abs(each - 1) - 0.1) for each in point.voltages_pu.values()), 0)


def seconds_worse_than_fallback(seed, span_s=20):
    """Returns the longest run of seconds in which this seed's site is worse than its fallback."""
    site, loads_kw = drawn_site(seed)
    rig = Rig(site, FAULTS[seed % len(FAULTS)])
    for bus, load_kw in loads_kw.items():
        rig.type(f"set {bus} load_kw={load_kw}")
    excesses = [excess(rig.run(1)) for _ in range(span_s)]
    rig.stop_gateways()
    at_fallback = excess(rig.truth)
    runs = itertools.groupby(each > at_fallback + 0.005 for each in excesses)
    return max((len(list(run)) for is_worse, run in runs if is_worse), default=0)


@pytest.mark.parametrize("seed", range(len(FAULTS)))
def test_no_wiring_fault_leaves_the_site_worse_than_its_fallback_for_long(seed):
    assert seconds_worse_than_fallback(seed) <= NOTICED_WITHIN_S
