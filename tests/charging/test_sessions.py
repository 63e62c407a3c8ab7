"""Sessions as files state them, and the cars that the plant makes of them."""

import json

import pytest
from pytest import approx

import evengrid
from evengrid_broker.protocol.wire import Incoming
from evengrid_grid.state import DeviceSetPoint
from evengrid_plant.commands import obey
from tests.charging.support import KW_PER_A, van, yard
from tests.sites import running

SITE = """format: 2
voltage_kv: 0.4
buses: [{id: main}]
devices:
  - {id: mains, bus: main, kind: grid}
  - {id: bay-1, bus: main, kind: charger, max_a: 16}
  - {id: bay-2, bus: main, kind: charger, max_a: 16}
scenario: {sessions: [{file: vans.csv%s}]}
"""
HEADER = "charger,arrival,departure,kwh\n"
FIRST = "bay-1,2025-01-13 18:00,2025-01-14 06:00,25.9\n"


def read(tmp_path, text, keys=""):
    (tmp_path / "vans.csv").write_text(text, encoding="utf-8")
    (tmp_path / "site.yaml").write_text(SITE % keys)
    return evengrid.read_grid(tmp_path / "site.yaml")


def hours_and_kwh(site):
    return [(each.arrives_s / 3600, each.leaves_s / 3600, each.session.kwh) for each in site.scenario.stays]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (HEADER + FIRST + "bay-2,2025-01-13 19:30,2025-01-13 23:00,7\n", ""),
        ("charger,arrival,departure,kwh\nbay-2,19:30,23:00,7\nbay-1,18:00,6:00,25.9\n", ""),
        (
            "Export\n\nLadepunkt;Beginn;Ende;Energie (Wh)\nbay-1;13.01.2025 18:00;14.01.2025 06:00;25900\n"
            "bay-2;13.01.2025 19:30;13.01.2025 23:00;7000\nSumme;;;32900\n",
            "",
        ),
        (
            "Station ID,Start Date,Start Time,End Date,End Time,Energy (kWh)\n"
            "bay-1,1/13/2025,6:00 PM,1/14/2025,6:00 AM,25.9\nbay-2,1/13/2025,7:30 PM,1/13/2025,11:00 PM,7\n",
            "",
        ),
        (
            "where,a,b,kwh\nbay-1,2025-01-13T17:00Z,2025-01-14T06:00+01:00,25.9\n"
            "bay-2,2025-01-13 19:30,2025-01-13 23:00,7\n",
            ", time_zone: Europe/Berlin, columns: {charger: where, arrival: a, departure: b}",
        ),
    ],
)
def test_exports_give_the_same_sessions(tmp_path, text, keys):
    site = read(tmp_path, text, keys)
    assert hours_and_kwh(site) == [(0, 12, 25.9), (1.5, 5, 7)]
    assert "18:00" in site.scenario.start


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("bay-1,2025-01-14 05:00,2025-01-14 09:00,5", "column arrival: the sessions overlap"),
        (
            "bay-2,2025-01-14 05:00,2025-01-13 09:00,5",
            "column departure: the departure, .* is before the arrival",
        ),
        (
            "bay2,2025-01-14 05:00,2025-01-14 09:00,5",
            "column charger: unknown charger 'bay2'; did you mean 'bay-2'",
        ),
        ("mains,2025-01-14 05:00,2025-01-14 09:00,5", "column charger: mains is of kind grid"),
        ("bay-2,2025-01-14 05:00,2025-01-14 09:00,25900", "column kwh: .* plainly in Wh; write 25.9"),
        ("bay-2,2025-01-14 05:00,2025-01-14 09:00,", "column kwh: is missing"),
        ("bay-2,2025-02-30 05:00,2025-03-14 09:00,5", "column arrival: .* is not a date that exists"),
        ("bay-2,soon,2025-01-14 09:00,5", "column arrival: 'soon' is not a time"),
        ("bay-2,01/02/2025 05:00,01/02/2025 09:00,5", "column arrival: .* can be day or month first"),
    ],
)
def test_a_bad_row_is_refused_with_its_file_row_and_cause(tmp_path, row, cause):
    with pytest.raises(evengrid.GridError, match=rf"vans\.csv:3: {cause}"):
        read(tmp_path, HEADER + FIRST + row)


def test_an_unknown_departure_is_the_default_or_the_next_arrival(tmp_path):
    with pytest.warns(evengrid.AssumptionWarning, match="2 sessions without a departure will stay 8 h"):
        site = read(tmp_path, "charger,arrival,kwh\nbay-1,18:00,5\nbay-1,20:00,6\n")
    assert hours_and_kwh(site) == [(0, 2, 5), (2, 10, 6)]


def reading_at(plant, hours, bay=0):
    plant.advance(3600 * hours)
    return plant.snapshot().devices[1 + bay]


def test_cars_draw_on_their_own_phases_until_they_are_full_or_gone():
    plant = running(yard([van(0, 10, max_kw=5), van(1, 20, phases=1), van(2, 5, "19:00", phases=2)]))
    plant.advance(1.1 * 3600)
    assert plant.snapshot().phases.flows_kw[0] == approx([5 / 3 + 16 * KW_PER_A] * 3, rel=0.005)
    assert reading_at(plant, 2.01).p_kw == 0
    gone = reading_at(plant, 5, bay=1)
    assert (gone.p_kw, gone.charging.present) == (0, None)
    assert gone.missed_kwh == approx(20 - 4 * 16 * KW_PER_A)


def test_a_charger_is_off_or_at_its_minimum_and_its_current_holds_for_the_next_car():
    plant = running(yard([van(0, 40, departure="19:00"), van(0, 40, "19:00", phases=1)]))
    drawn_a = []
    for step, asked in enumerate(
        [DeviceSetPoint(p_kw=-4.2), DeviceSetPoint(p_kw=-4.1), DeviceSetPoint(current_a=7.0)]
    ):
        plant.equipment.request_each(1, {"bay-0": asked})
        plant.advance(plant.now_s + 1)
        drawn_a.append(-reading_at(plant, 0.1 * (step + 1)).p_kw / KW_PER_A / 3)
    assert drawn_a == approx([6, 0, 7])
    assert reading_at(plant, 0.9).charging.session.pauses == 1
    assert reading_at(plant, 1.5).p_kw == approx(-7 * KW_PER_A)


def test_commands_plug_in_change_and_unplug():
    plant = running(yard(start="20:00"))

    def command(**fields):
        return obey(
            plant,
            Incoming(
                topic="evengrid/site/cmd/device/bay-0", payload=json.dumps(fields).encode(), retained=False
            ),
        )

    assert "no car is at bay-0" in command(kwh=5).reason
    assert "plainly in Wh" in command(plugged=True, kwh=20000).reason
    assert command(plugged=True).reason == "bay-0: a car plugs in, and wants 30 kWh by 04:00"
    assert command(kwh=15, stay_h=2, car_phases=1).reason == "bay-0: its car wants 15 kWh by 22:00"
    assert reading_at(plant, 1).phases == ("L1",)
    assert command(plugged=False).reason == "bay-0: a car leaves with 3.7 of 15.0 kWh"
