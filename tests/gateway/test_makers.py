"""Devices that take writes as their makers' manuals and hardware reports say."""

import pytest
from pytest import approx

from evengrid_broker.client.process import free_ports
from evengrid_gateway.modbus.registers import encode_text
from evengrid_gateway.sunspec.hybrid import battery_kw
from evengrid_gateway.sunspec.model_chain import ModelAddress, ModelBlock
from evengrid_grid.files.grid_file import write_grid
from tests.gateway.rig import Rig, wired
from tests.gateway.sockets import emulating, on_free_ports
from tests.harness import background, finished
from tests.sites import LINE, MAINS, two_buses

QUICK = {"bus": "B", "response_s": 0.01}
ROOF = QUICK | {"id": "roof", "kind": "pv", "available_kw": 10, "rated_kva": 10}
STORE = QUICK | {
    "id": "store",
    "kind": "battery",
    "min_kw": -3,
    "max_kw": 3,
    "rated_kva": 3,
    "capacity_kwh": 50,
}
BOX = QUICK | {"id": "box", "kind": "load", "demand_kw": 11, "rated_kw": 11, "floor_kw": 4.2}


def house(*devices, max_a=8, load_kw=0, **changes):
    """Returns a wired site whose line takes 5 kW."""
    return wired(two_buses(MAINS, *devices, line=LINE | {"max_a": max_a}, load_kw=load_kw), **changes)


def with_standing_limit(site, quirks):
    """Returns a rig whose gateway starts once the limit is in force."""
    rig = Rig(site, f"standing-limit {quirks}")
    rig.gateways = []
    rig.run(1)
    rig.start_gateways()
    return rig


def roof_kw(rig, span_s):
    return rig.run(span_s).devices["roof"].p_kw


@pytest.mark.parametrize("make", ["SMA", "Unheard of"])
def test_a_limit_that_always_reads_0_is_written_and_judged_by_the_power(make):
    rig = Rig(
        house(ROOF | {"fallback_kw": 0}), {"roof": {"legacy", "no-timer", "write-only", f"make:{make}"}}
    )
    assert roof_kw(rig, 15) == approx(5, abs=0.1)
    assert rig.troubles == []
    assert rig.stop_gateways()[0] == "roof is left at its fallback: at most 0.00 kW"
    assert roof_kw(rig, 1) == 0


def test_a_fallback_of_0_is_written_though_the_limit_reads_0_from_the_start():
    rig = Rig(house(ROOF | {"fallback_kw": 0}, max_a=50), "legacy no-timer write-only")
    rig.stop_gateways()
    assert roof_kw(rig, 1) == 0


def test_a_fallback_that_the_power_does_not_bear_out_is_not_reported_as_done():
    rig = Rig(house(ROOF | {"fallback_kw": 0}), "legacy write-only no-effect")
    rig.run(12)
    assert rig.stop_gateways()[0].endswith("it is written, but the power is still 10.00 kW")
    assert not rig.logged_with("roof is set to")


def test_a_timer_that_cannot_be_stopped_gets_its_longest_period_and_is_named():
    rig = Rig(house(ROOF), {"roof": {"legacy", "timer-returns", "make:KACO new energy"}})
    rig.run(5)
    assert "does NOT STAY as it is left" in (notice := rig.stop_gateways()[0])
    assert "within 18 h it RETURNS TO FULL POWER" in notice
    rig.now_s += 3000
    assert rig.truth.max_loading < 1


def test_a_timer_that_comes_back_on_an_unknown_make_is_refreshed_while_the_gateway_runs():
    rig = Rig(house(ROOF), "legacy timer-returns")
    rig.run(5)
    rig.silenced = {"B"}
    rig.run_safely(60)


@pytest.mark.parametrize("quirk", ["function-6", "function-16"])
def test_a_device_is_written_by_the_function_that_it_takes(quirk):
    assert roof_kw(Rig(house(ROOF), f"legacy {quirk}"), 5) == approx(5, abs=0.1)


def test_a_refused_write_shows_its_exception():
    rig = Rig(house(ROOF, roof={"sunspec": {"write_function": 16}}), "legacy no-timer function-6")
    rig.run(5)
    assert rig.troubles == ["roof: it refuses the write to WMaxLimPct: Modbus exception 2, illegal address"]
    assert len({address for _, _, address, _ in rig.written}) == 1  # the old value is not enabled
    assert rig.stop_gateways()[0].endswith("Modbus exception 2, illegal address")


def test_a_charger_that_refuses_reads_of_its_limit_and_function_16_is_limited():
    registers = {
        "host": "127.0.0.1",
        "p_kw": {"address": 1020, "type": "uint32", "scale": 1e-6},
        "limit_kw": {"address": 5004, "type": "uint16", "scale": 0.00069},
    }
    site = two_buses(MAINS, BOX | {"modbus": registers}, line=LINE | {"max_a": 10, "sunspec": "127.0.0.1:1"})
    rig = Rig(wired(site), {"box": {"write-only", "function-6"}})
    assert rig.run(8).max_loading == approx(0.9, abs=0.01)
    assert rig.troubles == []
    rig.written.clear()
    rig.run(20)
    assert len(rig.written) == 2  # it may have lost what cannot be read back


@pytest.mark.parametrize(("make", "within_s"), [("Fronius", 2), ("Unheard of", 6)])
def test_a_limit_that_acts_on_its_enable_gets_that_again(make, within_s):
    rig = Rig(house(ROOF, load_kw=3), {"roof": {"legacy", "no-timer", "acts-on-enable", f"make:{make}"}})
    assert roof_kw(rig, 10) == approx(8, abs=0.1)
    rig.type("set B load_kw=0")
    assert roof_kw(rig, within_s) == approx(5, abs=0.1)


@pytest.mark.parametrize("models", ["", "legacy"])
def test_a_standing_limit_is_the_most_even_if_the_gateway_dies(models):
    rig = with_standing_limit(house(ROOF, max_a=50), models)
    assert roof_kw(rig, 15) == approx(6)
    assert rig.logged_with("roof had a standing limit of 60%")
    rig.gateways = []
    assert roof_kw(rig, 30) == approx(6)


def test_a_release_leaves_a_standing_limit():
    rig = with_standing_limit(house(ROOF, max_a=50), "legacy")
    assert rig.stop_gateways(releases=True)[0] == "roof is released: at most 6.00 kW"
    assert roof_kw(rig, 30) == approx(6)


def test_a_standing_limit_survives_the_fallback_of_an_inverter_that_sleeps():
    rig = Rig(house(ROOF | {"available_kw": 0, "fallback_kw": 9}, max_a=50), "standing-limit legacy")
    rig.run(5)
    rig.type("set roof available_kw=10")
    assert roof_kw(rig, 15) == approx(6)


@pytest.mark.parametrize(("most_percent", "p_kw"), [(100, 10), (70, 7)])
def test_the_file_may_overrule_a_standing_limit(most_percent, p_kw):
    rig = with_standing_limit(
        house(ROOF, max_a=50, roof={"sunspec": {"most_percent": most_percent}}), "legacy"
    )
    assert roof_kw(rig, 30) == approx(p_kw)


@pytest.mark.parametrize("models", ["", "legacy"])
def test_the_exit_names_what_stays_limited_and_a_release_ends_that(models):
    rig = Rig(house(ROOF, STORE), models)
    rig.run(5)
    assert rig.stop_gateways()[-1].startswith("still limited: roof, store; to give them back")
    rig.start_gateways()
    assert rig.stop_gateways(releases=True) == [
        "roof is released: no limit",
        "store is released: its own control",
    ]
    devices = rig.run(30).devices
    assert (devices["roof"].p_kw, devices["store"].asked.p_kw) == (10, None)


@pytest.mark.slow
async def test_the_release_command_needs_no_broker_and_fails_for_a_device_that_refuses(tmp_path):
    async def released(quirks):
        async with emulating(site, quirks) as servers, background(*words) as gateway:
            return await finished(gateway), gateway.output, servers.emulator.writes

    site = on_free_ports(two_buses(MAINS, ROOF), roof={"sunspec": {"most_percent": 100}})
    write_grid(site, tmp_path / "site.yaml")
    words = ["gateway", tmp_path / "site.yaml", "--release", "--broker", f"127.0.0.1:{free_ports(1)[0]}"]
    status, output, writes = await released("legacy standing-limit")
    assert (status, "roof is released: no limit" in output, writes) == (0, True, 1)
    status, output, _ = await released("legacy standing-limit drops-writes")
    assert (status, "not released: roof" in output) == (2, True)


@pytest.mark.slow
def test_after_a_stall_of_the_gateway_pv_is_let_up_in_steps():
    roofs = [ROOF | {"id": name, "response_s": 1} for name in ("east", "west")]
    rig = Rig(house(roofs[0] | {"cost": 2}, roofs[1], max_a=20, control={"fallback_after_s": 8}))
    before = rig.run(10)
    assert before.devices["east"].p_kw == approx(10, abs=0.01)
    stalled, rig.gateways = rig.gateways, []
    assert rig.run(15.5).devices["east"].p_kw < 7
    rig.gateways = stalled
    stalled[0].buses["B"].falls_back_s = rig.now_s + 8  # as by a set-point that has waited in the socket
    assert rig.run_safely(6).devices["east"].p_kw < 9


def hybrid(*devices, **changes):
    on_one_inverter = [each | {"sunspec": "127.0.0.1:1"} for each in devices]
    line = LINE | {"max_a": 8, "sunspec": "127.0.0.1:2"}
    return two_buses(MAINS, *on_one_inverter, line=line, **changes)


@pytest.mark.parametrize("models", ["", "legacy"])
def test_a_hybrid_charges_its_battery_and_curtails_the_rest(models):
    rig = Rig(hybrid(ROOF, STORE), models)
    rig.run(10)
    truth = rig.run_safely(5)
    assert (truth.devices["store"].p_kw, truth.devices["roof"].p_kw) == approx((-3, 8), abs=0.1)
    seen = rig.summary.ac.devices
    assert (seen["store"].p_kw, seen["roof"].p_kw, rig.troubles) == (approx(-3), approx(8, abs=0.1), [])
    rig.stop_gateways()
    assert rig.run_safely(25).devices["store"].p_kw == 0


def test_a_hybrid_that_hides_its_batterys_power_is_limited_but_its_battery_is_not_written():
    rig = Rig(hybrid(ROOF, STORE), "legacy hides-battery")
    assert roof_kw(rig, 8) == approx(5, abs=0.1)
    assert rig.truth.devices["store"].asked.p_kw is None
    assert rig.logged_with("store is a hybrid inverter that does not give its battery's own power")


def test_a_hybrid_that_the_file_has_as_a_battery_is_never_discharged_into_the_overload():
    store = STORE | {"min_kw": -5, "max_kw": 5, "rated_kva": 10}
    real = hybrid(ROOF | {"available_kw": 6}, store)
    rig = Rig(hybrid(store), "legacy hides-battery", emulated=real)
    assert rig.run(10).devices["store"].p_kw == 0
    assert (rig.written, len(rig.logged_with("the battery is NOT WRITTEN"))) == ([], 1)


def test_a_batterys_power_comes_from_the_modules_that_are_labelled_so():
    def block(*modules):
        words = [160, 0, 0, 0, 1, 0, 0, 0, len(modules), 0]
        for label, count in modules:
            words += [0, *encode_text(label, 8), 0, 0, count, *[0] * 8]
        return ModelBlock(ModelAddress(model=160, address=0, length=len(words) - 2), words)

    assert battery_kw(block(("MPPT 1", 600), ("StCha 3", 250), ("StDisCha 4", 0xFFFF))) == -2.5
    assert battery_kw(block(("MPPT 1", 600), ("MPPT 2", 250))) is None
