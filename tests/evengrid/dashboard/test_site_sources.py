"""What the dashboard makes of a site's messages and of its recording, without a broker."""

import pytest
from pytest import approx

from evengrid.dashboard import live as live_module
from evengrid.dashboard import recorded
from evengrid.dashboard.description import network_description
from evengrid.dashboard.live import LiveGrid
from evengrid.dashboard.metrics import GridMetrics
from evengrid.simulation.simulating import new_run, simulate_run
from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.protocol.messages import SetPoint
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.network import Network
from evengrid_grid.schema.scenario import Event
from evengrid_grid.state import DeviceSetPoint
from evengrid_plant.core import Plant
from tests.evengrid.dashboard.sites import calm_farm, farm, town
from tests.evengrid.dashboard.support import report_solved, works
from tests.harness import example


@pytest.fixture
def hearing(monkeypatch):
    """Makes the dashboard of a grid, which has heard once from a plant."""
    monkeypatch.setattr(live_module, "STALE_S", float("inf"))
    monkeypatch.setattr(live_module, "SOLVING_SHARE", float("inf"))

    def make(grid, plant=None):
        live = LiveGrid(grid, Endpoint("127.0.0.1", 0))
        live.operator.link.connected.set()
        report_solved(live, plant or Plant(grid, play=False))
        return live

    return make


def metrics_of(live):
    """The metrics' values by name and first label, leaving out the grid's label."""
    samples = [each for family in GridMetrics(live).collect() for each in family.samples]
    return {
        (each.name.removeprefix("evengrid_"), *list(each.labels.values())[1:2]): each.value
        for each in samples
    }


def violations_of(values):
    return {key[1]: count for key, count in values.items() if key[0] == "violations" and count}


def test_the_metrics_of_the_farm_at_noon(hearing):
    values = metrics_of(hearing(farm(mains={"max_export_kw": 50}, yard={"voltage_band_pu": [0.95, 1.05]})))
    assert violations_of(values) == {"overload": 1, "voltage": 2, "mains_limit": 1}
    assert values["max_loading",] == values["line_loading", "street"] == approx(1.22, abs=0.001)
    assert values["line_current_a", "street"] == approx(122, abs=0.1)
    assert values["line_rating_a", "street"] == 100
    assert values["voltage_pu", "shed"] == approx(1.118, abs=0.001)
    assert (values["voltage_band_high_pu", "shed"], values["voltage_band_high_pu", "yard"]) == (1.1, 1.05)
    assert values["device_soc", "battery"] == 0.5
    delivered_kw = sum(kw for key, kw in values.items() if key[0] == "device_p_kw")
    assert delivered_kw - 13 == approx(values["losses_kw",], abs=1e-4)
    assert values["optimum_loading",] == approx(1, abs=1e-3)
    assert not {("device_soc", "barn-roof"), ("device_setpoint_kw", "mains")} & set(values)


def test_curtailment_is_measured_and_darkness_is_not_taken_for_it(hearing):
    plant = Plant(site := calm_farm())
    asked = {"shed-roof": DeviceSetPoint(p_kw=4, q_kvar=-3)}
    plant.take_setpoint("shed", SetPoint(v=1, run=1, seq=1, devices=asked))
    plant.advance(1)
    values = metrics_of(hearing(site, plant))
    assert violations_of(values) == {}
    of_shed = [values[f"device_{name}", "shed-roof"] for name in ("setpoint_kw", "q_kvar", "curtailed_kw")]
    assert of_shed == approx([4, -3, 6])

    plant.perform(Event(at_s=0, device="mains", online=False))
    values = metrics_of(hearing(site, plant))
    assert violations_of(values) == {"dark": 7}
    assert not {("max_loading",), ("device_curtailed_kw", "shed-roof")} & set(values)


def test_the_paper_s_model_has_the_highest_loading_of_any_line(hearing):
    plant = Plant(grid := works())
    plant.perform(Event(at_s=0, bus="Pumpe", load_kw=1800))
    plant.advance(20)
    values = metrics_of(hearing(grid, plant))
    assert values["max_loading",] == approx(0.9, abs=1e-3)
    assert values["worst_loading",] == approx(0.75, abs=1e-3)


@pytest.mark.parametrize(
    "shown",
    [example("island"), example(), farm(shed={"voltage_band_pu": [0.8, 1.2]}), farm(battery={"id": "other"})],
    ids=["another site", "the paper's model", "a wider band", "another device"],
)
def test_a_site_is_not_shown_against_another_file(hearing, shown):
    assert hearing(shown, Plant(farm())).stale_reason == "another grid"


def test_the_charted_optimum_follows_the_sun(hearing):
    live = hearing(site := farm(), plant := Plant(site))
    plant.perform(Event(at_s=0, device="barn-roof", available_kw=10))
    report_solved(live, plant)
    samples = live.history.after(0)
    assert samples[1].optimum == approx(1, abs=1e-3)
    assert samples[-1].optimum == samples[-1].worst < 0.9


def test_a_thinned_recording_keeps_every_kind_of_violation(monkeypatch):
    def pulse(at_s, target, **values):
        return [
            {"at_s": at_s + 0.04 * n, **target, key: both[n]} for key, both in values.items() for n in (0, 1)
        ]

    events = [
        *pulse(0.3, {"bus": "house"}, load_kw=(45, 4)),
        *pulse(0.5, {"device": "mains"}, voltage_pu=(1.12, 1.03)),
        *pulse(0.7, {"device": "mains"}, voltage_pu=(0.88, 1.03)),
        *pulse(0.9, {"line": ["board", "yard"]}, closed=(False, True)),
    ]
    monkeypatch.setattr(recorded, "MOST_SAMPLES", 6)
    run = simulate_run(new_run(calm_farm(events=events), duration_s=2))
    samples = recorded.RecordedRun(run).description()["recording"]["samples"]
    voltages_pu = [pu for each in samples for pu in each.voltages_pu if pu]
    assert len(samples) <= 6
    assert max(each.worst for each in samples) > 1
    assert min(voltages_pu) < 0.9 < 1.1 < max(voltages_pu)
    assert max(each.dark_buses for each in samples) == 1


def test_a_recording_tells_why_it_is_dark_only_while_it_is():
    events = [{"at_s": 0.1, "line": ["board", "yard"], "closed": False}]
    events += [
        {"at_s": 0.2, "line": ["barn", "shed"], "closed": False},
        events[0] | {"at_s": 0.3, "closed": True},
    ]
    shown = recorded.RecordedRun(simulate_run(new_run(calm_farm(events=events), duration_s=0.4)))
    reasons = [shown.frame(index)["findings"].dark_reasons for index in (2, 7, 12, 17)]
    unfed = [
        [text.removeprefix("neither the mains nor a forming device is connected to ") for text in each]
        for each in reasons
    ]
    assert unfed == [[], ["yard"], ["shed", "yard"], ["shed"]]


def test_the_shipped_farm_is_described_under_newton(hearing):
    description = hearing(example("farm")).description()
    assert description["law"] == "newton"
    assert description["laws"]["newton"] == CONTROLLERS["newton"].description


def test_no_two_parts_of_a_large_site_share_a_place():
    described = network_description(Network(town()))
    buses, devices = ([each["place"] for each in described[parts]] for parts in ("buses", "devices"))
    assert len({*buses, *devices}) == 250
    assert devices[0].column < min(place.column for place in buses)
