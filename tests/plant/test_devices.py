"""The droop supplier, and a device of another kind behind the same seam."""

import math

import pytest
from pytest import approx

from evengrid.simulation.world import World
from evengrid_broker.protocol.messages import SetPoint
from evengrid_broker.protocol.wire import Incoming
from evengrid_grid.devices.kind import Injection
from evengrid_grid.devices.offer import Offer
from evengrid_plant.commands import obey
from evengrid_plant.core import Plant
from evengrid_plant.devices.device import Device
from tests.harness import change, example, state_at
from tests.plant.support import perform, started


def limits_kw(plant):
    """Of A in the stall, which has 24 to 36 kW."""
    snapshot = plant.snapshot()
    return snapshot.min_kw[0], snapshot.max_kw[0]


@pytest.mark.parametrize(("quantity", "away_kw", "back_kw"), [("max_kw", 5, 36), ("min_kw", 50, 24)])
def test_a_limit_that_crosses_the_other_lets_go_of_it_again(quantity, away_kw, back_kw):
    plant = started(example("stall"))
    perform(plant, bus="A", **{quantity: away_kw})
    assert limits_kw(plant) == (away_kw, away_kw)
    perform(plant, bus="A", **{quantity: back_kw})
    assert limits_kw(plant) == (24, 36)
    assert plant.summary().setpoints_kw["A"] == 30


@pytest.mark.parametrize("between", ["hold", "linear"])
def test_a_profile_that_dips_below_the_minimum_leaves_it_as_it_was(between):
    dip = {
        "bus": "A",
        "quantity": "max_kw",
        "times_s": [0, 1, 2],
        "values_kw": [36, 5, 36],
        "between": between,
    }
    plant = started(example("stall"), profiles=[dip])
    plant.advance(1)
    assert limits_kw(plant) == (5, 5)
    plant.advance(3)
    assert limits_kw(plant) == (24, 36)


def test_a_command_that_lifts_the_maximum_gives_the_minimum_back():
    plant = started(
        example("stall"), profiles=[{"bus": "A", "quantity": "max_kw", "times_s": [0], "values_kw": [5]}]
    )
    for max_kw, expected in ((10, (10, 10)), (36, (24, 36))):
        assert obey(
            plant, Incoming("evengrid/stall/cmd/supplier/A", b'{"max_kw": %d}' % max_kw, False)
        ).accepted
        assert limits_kw(plant) == expected


@pytest.mark.parametrize(("asked", "factor"), [(1e9, 10), (1e-9, 0.1), (120, 2)])
def test_a_droop_is_kept_within_ten_times_its_rating(asked, factor):
    plant = started(example("stall"))
    plant.take_setpoint("A", SetPoint(v=1, run=1, seq=1, setpoint_kw=36, droop_kw_per_hz=asked))
    plant.advance(10)
    assert dict(plant.read_meters(10))["A"].inverter.droop_kw_per_hz == approx(60 * factor)
    assert plant.summary().frequency_hz - 50 == approx(6 / (60 * factor + 100), rel=1e-4)


class Lagging(Device):
    """Follows the grid, has no droop, and takes its set-point with a time constant of half a second."""

    def __init__(self, offer):
        super().__init__(offer.wish_kw)
        self._offer = offer
        self._output_kw = offer.wish_kw

    @property
    def offer(self):
        return self._offer

    @property
    def injection(self):
        return Injection(p_kw=self._output_kw)

    @property
    def at_rest(self):
        return abs(self._output_kw - self.setpoint_kw) < 1e-6

    def advance(self, span_s):
        self._output_kw += (self.setpoint_kw - self._output_kw) * -math.expm1(-span_s / 0.5)


def stall_with_a_lagging_d():
    grid = example("stall", law="exact")
    world = World(grid)
    world.plant = Plant(grid, devices={"D": Lagging(Offer(min_kw=24, max_kw=36, wish_kw=30))})
    world.plant.start()
    return world


def test_a_device_without_a_droop_is_dispatched_like_any_other():
    world = stall_with_a_lagging_d()
    assert state_at(world, 0.52).setpoints_kw["D"] == 36
    assert world.snapshot().outputs_kw[3] == approx(36 - 6 / math.e, abs=0.2)
    state = state_at(world, 12)
    assert (state.worst_loading, state.frequency_hz) == approx((0.45, 50), abs=1e-5)
    assert world.plant.physics.at_rest


def test_a_device_that_only_follows_cannot_hold_an_island():
    world = stall_with_a_lagging_d()
    change(world, line=("B", "D"), closed=False)
    assert state_at(world, 1).dark == ["D", "E"]
