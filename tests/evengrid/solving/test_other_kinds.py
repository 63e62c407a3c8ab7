"""A kind of device that `solving` has never heard of is treated by its role and its own range."""

import pytest
from pytest import approx

import evengrid
from evengrid.solving.optimum import optimum_at
from evengrid.solving.steady_site import SteadySite
from evengrid_grid.devices.registry import registered
from evengrid_grid.network import Network
from evengrid_plant.observing import state_of
from tests.sites import MAINS, two_buses
from tests.test_new_kind import WindTurbine

MILL = {"id": "mill", "bus": "B", "kind": "tidal", "rated_kva": 10, "available_kw": 8, "wake_loss": 0.5}


@pytest.fixture(autouse=True)
def _wind():
    with registered(WindTurbine):
        yield


def test_the_optimum_of_a_state_takes_its_range_as_read():
    network = Network(two_buses(MAINS, MILL))
    steady = SteadySite(network)
    steady.settle()
    assert optimum_at(network, state_of(steady.physics, 0.0)).devices["mill"].p_kw == approx(4)


def test_its_fallback_limit_allows_for_its_whole_rating():
    assert evengrid.fallback(two_buses(MAINS, MILL)).limits_kw == {"mill": 10}


def test_its_move_is_told_in_the_words_of_its_role():
    site = two_buses(MAINS, MILL | {"rated_kva": 400, "available_kw": 400})
    assert str(evengrid.solve(site).yields[0]).startswith("mill curtails")
