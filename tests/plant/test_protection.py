from itertools import pairwise

from pytest import approx

from evengrid_grid.schema.building import build_grid
from tests.harness import example, supplier
from tests.plant.support import started


def test_the_relay_trips_in_inverse_time():
    plant = started(example("stuck-line", law="none", relay=True))
    plant.advance(0.58)
    assert all(plant.snapshot().closed)
    plant.advance(0.64)  # 0.3 s / (1.5 - 1)
    assert plant.snapshot().closed == [True, True, False]


def chain(loads_kw, capacities_kw):
    names = ["S", *loads_kw]
    buses = [
        {"id": "S", "supplier": supplier(30)},
        *({"id": bus, "load_kw": kw} for bus, kw in loads_kw.items()),
    ]
    lines = [
        {"from": start, "to": end, "capacity_kw": capacity_kw, "coupling_kw": 900}
        for (start, end), capacity_kw in zip(pairwise(names), capacities_kw, strict=True)
    ]
    return started(build_grid({"buses": buses, "lines": lines, "relay": {}}))


def test_of_two_relays_in_series_that_fall_due_together_only_the_hotter_trips():
    plant = chain({"A": 5, "B": 25}, [19.9, 16.5])  # loadings of 1.508 and 1.515
    plant.advance(0.6)
    plant.advance(0.6)  # as after a command, the relays are looked at again before any has cooled
    plant.advance(3)
    assert plant.snapshot().closed == [True, False]
    assert plant.summary().dark == ["B"]


def test_the_second_relay_in_series_trips_if_its_overload_lasts():
    plant = chain({"A": 25, "B": 5}, [19.9, 3.3])
    plant.advance(3)
    trips_s = [notice.t_s for notice in plant.notices if "tripped" in notice.text]
    assert trips_s == approx([0.6, 0.62])
