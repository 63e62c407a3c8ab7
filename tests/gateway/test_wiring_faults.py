"""The emulator's wiring faults, as the drivers read them."""

import pytest
from pytest import approx

from evengrid_gateway.point_map import name_of
from evengrid_grid.errors import EvengridError
from tests.gateway.rig import Rig, at_once, wired

FARM = wired()


def readings(**quirks):
    rig = Rig(FARM, {name.replace("_", "-"): {quirk} for name, quirk in quirks.items()}, writes=False)
    (gateway,) = rig.gateways
    for driver in gateway.drivers:
        at_once(driver.poll())
    parts = [*FARM.lines, *FARM.devices[1:]]
    return {name_of(part): driver.latest for part, driver in zip(parts, gateway.drivers, strict=True)}


def test_swapped_meters_show_each_others_line():
    sound, swapped = readings(), readings(board_house="swapped:board-barn")
    assert (swapped["board-house"], swapped["board-barn"]) == (sound["board-barn"], sound["board-house"])


def test_a_device_on_another_bus_flows_through_that_buses_line():
    moved = readings(shed_roof="bus:house")
    assert (moved["barn-shed"].p_kw, moved["shed-roof"].p_kw) == approx((0, 36), abs=0.01)
    assert moved["board-house"].p_kw < -25


def test_a_single_phase_device_shows_on_its_phase_up_to_the_mains():
    sound, single = readings(), readings(shed_roof="phase:L2")
    assert single["shed-roof"].currents_a == approx((0, 3 * sound["shed-roof"].currents_a[0], 0), abs=0.1)
    first, second, third = single["street-board"].currents_a
    assert second - first == approx(36 / (single["street-board"].voltages_kv[1] / 3**0.5), rel=0.01)
    assert (first, single["board-house"]) == (third, sound["board-house"])


def test_reversed_reactive_power_leaves_the_active_power_alone():
    sound, found = readings()["board-dairy"], readings(board_dairy="reversed-kvar")["board-dairy"]
    assert (found.p_kw, found.q_kvar) == (sound.p_kw, -sound.q_kvar) != (sound.p_kw, 0)


@pytest.mark.parametrize(
    ("quirks", "message"),
    [
        ({"battery": "bus:sheds"}, "did you mean 'shed'"),
        ({"battery": "swapped:board-barn"}, "is for one part"),
    ],
)
def test_a_fault_that_the_site_cannot_have_is_refused(quirks, message):
    with pytest.raises(EvengridError, match=message):
        readings(**quirks)
