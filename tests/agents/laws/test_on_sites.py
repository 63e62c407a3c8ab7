"""Volt-var, and the paper's laws, in closed loop with the AC plant."""

import math

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

import evengrid
from evengrid import Decision, DeviceSetPoint, EvengridError, Law, with_settings
from evengrid.configuring.agent_configs import agent_configs
from evengrid.simulation.world import World
from evengrid.views.comparison import default_controllers
from evengrid_agents.journal import Journal
from evengrid_agents.laws.volt_var import VOLT_VAR, VOLT_WATT, on_curve
from evengrid_broker.protocol.messages import Meter
from evengrid_grid.network import Network
from evengrid_grid.points import site_point_of
from tests.harness import change
from tests.sites import BATTERY, MAINS, PV, farm, two_buses


def point_at(world, t_s):
    world.run_until(t_s)
    world.catch_up()
    return site_point_of(Network(world.grid), world.snapshot())


def volt_var_share(voltage_pu):
    return np.interp(voltage_pu, [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44])


def volt_watt_share(voltage_pu):
    return np.interp(voltage_pu, [1.06, 1.1], [1, 0.2])


def test_the_curves_are_the_standard_s():
    for voltage_pu in np.arange(0.85, 1.15, 0.007):
        assert on_curve(VOLT_VAR, voltage_pu) == approx(volt_var_share(voltage_pu))
        assert on_curve(VOLT_WATT, voltage_pu) == approx(volt_watt_share(voltage_pu))


@pytest.mark.slow
def test_volt_var_settles_on_its_curves_and_leaves_the_farm_s_line_overloaded():
    world = World(with_settings(farm(), law="volt-var"))
    point = point_at(world, 60)
    for part in world.grid.devices[1:3]:
        voltage_pu = point.voltages_pu[part.bus]
        pv = point.devices[part.id]
        assert pv.q_kvar == approx(max(volt_var_share(voltage_pu) * part.rated_kva, -part.max_kvar), abs=0.01)
        assert pv.p_kw == approx(volt_watt_share(voltage_pu) * part.rated_kva, abs=0.01)
    assert (point.out_of_band, point.max_loading > 1.1, point.devices["battery"].p_kw) == ([], True, 0)
    assert world.plant.physics.at_rest
    for name in ("barn-roof", "shed-roof"):
        change(world, device=name, available_kw=5)
    change(world, device="mains", voltage_pu=1.0)
    assert all(
        each.asked.p_kw is None and each.q_kvar == 0
        for each in list(point_at(world, 150).devices.values())[1:]
    )


@pytest.mark.slow
def test_volt_var_raises_a_low_voltage_and_holds_back_a_discharging_battery():
    low = point_at(World(two_buses(MAINS, PV, load_kw=120, control={"law": "volt-var"})), 40)
    assert low.devices["pv"].q_kvar == approx(40 * volt_var_share(low.voltages_pu["B"]), abs=0.01)
    assert low.devices["pv"].q_kvar > 5
    site = two_buses(MAINS | {"voltage_pu": 1.09}, BATTERY | {"schedule_kw": 10}, control={"law": "volt-var"})
    high = point_at(World(site), 60)
    assert high.devices["battery"].p_kw == approx(12 * volt_watt_share(high.voltages_pu["B"]), abs=0.01)


def test_the_exact_law_leaves_a_healthy_site_alone_and_the_mains_balances():
    world = World(with_settings(farm(night=True), law="exact"))
    change(world, device="barn-roof", available_kw=30)
    point = point_at(world, 3)
    assert point.redispatch_kw == 0
    assert point.devices["mains"].p_kw == approx(10.5 - 30 + point.losses_kw)


def test_the_exact_law_meets_its_limit_in_kilowatts_and_so_misses_it_in_amperes():
    site = with_settings(farm(night=True), law="exact", limit=1.0)
    world = World(site)
    change(world, device="battery", soc=0)
    change(world, device="chargers", demand_kw=66)
    point = point_at(world, 2)
    assert -point.devices["chargers"].p_kw + 10.5 - point.devices["battery"].p_kw == approx(math.sqrt(3) * 40)
    assert point.violations[0].startswith("overloaded: street-board")


def test_the_exact_law_keeps_the_mains_within_its_limit_but_for_the_losses():
    site = two_buses(MAINS | {"max_export_kw": 12}, PV, control={"law": "exact"})
    assert point_at(World(site), 2).devices["pv"].p_kw == approx(12)


@pytest.mark.slow
def test_the_consensus_law_ends_the_farm_s_overload():
    assert evengrid.simulate(farm(), "consensus", duration_s=5).final.violations == []


class Absorbing(Law):
    def decide(self, view):
        pvs = [name for name, each in view.meter.ac.devices.items() if each.kind == "pv"]
        return Decision(devices={name: DeviceSetPoint(q_kvar=np.float32(-math.inf)) for name in pvs})


def test_a_law_of_your_own_reads_and_sets_each_device():
    final = evengrid.simulate(farm(), Absorbing, duration_s=1).final
    assert (final.devices["barn-roof"].q_kvar, final.devices["shed-roof"].q_kvar) == (-33, -17)


def test_a_law_cannot_reach_another_bus_s_device():
    class Meddling(Law):
        def decide(self, view):
            return Decision(devices={"battery": DeviceSetPoint(p_kw=1)})

    with pytest.raises(EvengridError, match="'battery', which is no device of that bus"):
        evengrid.simulate(farm(), Meddling, duration_s=1)


def test_set_points_that_never_reach_a_device_are_reported(monkeypatch):
    world = World(with_settings(farm(), law="volt-var"))
    with monkeypatch.context() as patch:
        patch.setattr(world.plant, "take_setpoint", lambda bus, message: True)
        world.run_until(5)
        assert world.agents["shed"].status(5).device_stuck
    world.run_until(7)
    assert not world.agents["shed"].status(7).device_stuck


def test_an_agent_knows_only_its_own_bus_and_logs_what_happens_there():
    site = with_settings(farm(), law="volt-var")
    config = next(each for each in agent_configs(Network(site)) if each.bus == "shed")
    assert (list(config.site.devices), config.site.ratings_a) == (["shed-roof"], {"barn": 63})
    world = World(site)
    journal = Journal(config)
    texts = []
    for t_s in np.arange(0.1, 10, 0.5):
        world.run_until(t_s)
        texts += [entry.text for entry in journal.entries(t_s, world.agents["shed"].status(t_s))]
    assert texts[0] == "the voltage is 1.118 pu, OUTSIDE its band of 0.9 to 1.1"
    assert sum("back within its band" in text for text in texts) == 1
    assert texts[-1].startswith("shed-roof is curtailed to ")
    outage = []
    for t_s, online in {11: False, 12: True}.items():
        change(world, device="mains", online=online)
        world.run_until(t_s)
        outage.append(next(journal.entries(t_s, world.agents["shed"].status(t_s))).text)
    assert outage == ["the bus is dark", "the bus has power again"]


class RenamedKinds(World):
    """Its agents meet each device under a kind that they do not know, with the role that it acts as."""

    def __init__(self, site):
        super().__init__(site)
        for config in self._configs.values():
            config.site.devices.update(self._renamed(config.site.devices))

    def _renamed(self, devices):
        return {name: replace(each, kind="novel", acts_as=each.role) for name, each in devices.items()}

    def _send(self, sender, receiver, message):
        if isinstance(message, Meter):
            message = replace(message, ac=replace(message.ac, devices=self._renamed(message.ac.devices)))
        super()._send(sender, receiver, message)


@pytest.mark.parametrize("law", ["newton", "volt-var"])
def test_a_device_of_a_new_kind_is_controlled_and_logged_by_its_role(law):
    site = with_settings(farm(), law=law)
    outcomes = []
    for world in (World(site), RenamedKinds(site)):
        world.run_until(6)
        status = world.agents["shed"].status(6)
        logged = list(Journal(world.agents["shed"].config).entries(6, status))
        outcomes.append((world.snapshot(), status.why, logged))
    assert outcomes[0] == outcomes[1]
    assert logged[-1].text.startswith("shed-roof is curtailed to ")


def test_volt_var_gives_pv_of_a_new_kind_a_ceiling_above_its_available_power():
    site = two_buses(MAINS | {"voltage_pu": 1.07}, PV | {"available_kw": 5}, control={"law": "volt-var"})
    world = RenamedKinds(site)
    world.run_until(6)
    assert 5 < world.agents["B"].status(6).ac.devices["pv"].asked.p_kw < PV["rated_kva"]


def street(**settings):
    return with_settings(
        evengrid.read_grid("street").model_copy(update={"scenario": evengrid.Scenario()}), **settings
    )


@pytest.mark.slow
def test_volt_var_answers_the_phases_that_each_inverter_is_on():
    final = evengrid.simulate(street(), "volt-var", duration_s=40).final
    voltages_pu = final.phases.voltages_pu
    buses = [each.id for each in street().buses]
    on_l3_pu = voltages_pu[buses.index("no-2")][2]
    mean_pu = np.mean(voltages_pu[buses.index("bakery")])
    assert final.devices["roof-2"].q_kvar == approx(5.5 * volt_var_share(on_l3_pu), abs=0.01)
    assert final.devices["bakery-roof"].q_kvar == approx(25 * volt_var_share(mean_pu), abs=0.01)


def test_a_law_of_your_own_reads_each_phase():
    class OffWhereHigh(Law):
        def decide(self, view):
            ac = view.meter.ac
            is_high = dict(
                zip(("L1", "L2", "L3"), (each > 1.12 for each in ac.phases.voltages_pu), strict=True)
            )
            high = [name for name, each in ac.devices.items() if each.phases and is_high[each.phases[0]]]
            self.off = getattr(self, "off", {}) | dict.fromkeys(high, DeviceSetPoint(p_kw=0))
            return Decision(devices=self.off)

    devices = evengrid.simulate(street(), OffWhereHigh, duration_s=1).final.devices
    assert [devices[name].p_kw for name in ("roof-4", "roof-6", "car")] == [7, 0, -7.4]


@pytest.mark.parametrize("law", ["exact", "consensus"])
def test_a_law_that_sums_the_phases_is_refused_on_an_unbalanced_site(law):
    with pytest.raises(EvengridError, match="sees only the sum of a line's phases"):
        street(law=law)
    assert list(default_controllers(street())) == ["none", "volt-var", "newton"]
