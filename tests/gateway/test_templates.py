"""Devices on their makers' own registers: templates, batteries, Modbus RTU, and what `probe` says of them."""

import pytest
import yaml
from pytest import approx

import evengrid
from evengrid.cli.main import main
from evengrid.configuring.gateway_configs import for_devices
from evengrid_gateway.entries import RegisterEntry
from evengrid_gateway.point_map import point_map_of
from evengrid_gateway.templates import SHIPPED, with_template
from evengrid_grid.errors import GridError
from tests.gateway.rig import Rig, wired
from tests.gateway.sockets import command, emulating, entry_of, on_free_ports, probed
from tests.gateway.test_files import site_file
from tests.gateway.test_makers import BOX, ROOF, STORE
from tests.sites import LINE, MAINS, two_buses

SUNSPEC_METER = {"sunspec": "meter"}


def modbus(**keys):
    return {"modbus": {"host": "device"} | keys}


def house(*devices, meter=SUNSPEC_METER, max_a=8, **more):
    return two_buses(MAINS, *devices, line=LINE | {"max_a": max_a} | meter, **more)


def registers_of(rig, name):
    (device,) = rig.emulator.units_of(name)[0].register_devices
    return {address: word for (table, address), word in device.words.items() if table == "holding"}


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_template_names_two_sources_and_says_that_it_has_not_run_on_hardware(name):
    entry = RegisterEntry(**with_template({"template": name, "host": "device"}))
    assert len({source.split("/")[3] for source in entry.sources}) >= 2
    assert "has not run on hardware" in entry.note


@pytest.mark.parametrize(
    ("device", "meter", "registers"),
    [
        (ROOF | modbus(template="huawei-sun2000"), "eastron-sdm630", {40127: 5000}),
        (ROOF | modbus(template="sungrow-sg"), "carlo-gavazzi-em", {5006: 0xAA, 5007: 500}),
        (ROOF | modbus(template="solaredge-limit") | {"sunspec": "device"}, "eastron-sdm630", {0xF001: 50}),
        (BOX | modbus(template="keba-p30"), "eastron-sdm630", {5004: 7200}),
        (BOX | modbus(template="victron-evcs"), "carlo-gavazzi-em", {5016: 7}),
    ],
)
def test_a_template_holds_its_device_within_the_limit(device, meter, registers):
    rig = Rig(wired(house(device, meter=modbus(host="meter", template=meter))))
    rig.run(12)
    assert 0.86 < rig.run_safely(3).max_loading < 0.901
    found = registers_of(rig, device["id"])
    assert {address: found[address] for address in registers} == approx(registers, rel=0.02)
    assert rig.troubles == []
    assert len(rig.logged_with("has not run on hardware")) == 2


def test_a_charger_is_never_set_below_the_least_current_that_it_takes():
    rig = Rig(wired(house(BOX | {"floor_kw": 0} | modbus(template="keba-p30"), max_a=3)))
    rig.run(12)
    assert registers_of(rig, "box")[5004] == 6000


POWER = {"p_kw": {"address": 0, "type": "int32", "unit": "W"}}
MODE = {"address": 20, "value": 2, "released": 5}


def setting(address=10, kind="int16", **keys):
    return {"address": address, "type": kind} | keys


@pytest.mark.parametrize(
    ("keys", "charging", "released"),
    [
        (POWER | {"setpoint_kw": setting(unit="W", scale=-1), "enable": MODE}, {10: 3000, 20: 2}, {20: 5}),
        (POWER | {"setpoint_kw": setting(scale=0.1)}, {10: 2**16 - 30}, {10: 0}),
        (POWER | {"setpoint_kw": setting(unit="percent"), "rated_kw": 6}, {10: 2**16 - 50}, {10: 0}),
        (
            POWER
            | {"charge_kw": setting(unit="A"), "discharge_kw": setting(11, unit="A"), "modes": [MODE]}
            | {"volts": 50, "phases": 1},
            {10: 60, 11: 0, 20: 2},
            {20: 5},
        ),
        ({"template": "sungrow-sh-battery"}, {13049: 2, 13050: 0xAA, 13051: 3000}, {13049: 0}),
    ],
)
def test_a_battery_is_set_through_named_registers_either_way(keys, charging, released):
    rig = Rig(wired(house(ROOF | {"sunspec": "roof"}, STORE | modbus(**keys), load_kw=8)))
    rig.type("set B load_kw=0")
    assert rig.run(8).devices["store"].p_kw == approx(-3)
    assert registers_of(rig, "store").items() >= charging.items()
    rig.type("set roof available_kw=0")
    rig.type("set B load_kw=7")
    assert rig.run(12).devices["store"].p_kw == approx(2, abs=0.15)
    assert rig.troubles == []
    rig.stop_gateways(releases=True)
    assert registers_of(rig, "store").items() >= released.items()


def test_the_modes_come_before_the_power_and_the_enable_after_it():
    keys = POWER | {"setpoint_kw": setting(unit="W"), "modes": MODE, "enable": MODE | {"address": 5}}
    rig = Rig(wired(house(ROOF | {"sunspec": "roof"}, STORE | modbus(**keys))))
    rig.run(3)
    assert [address for _, name, address, _ in rig.written if name == "store"][:3] == [20, 10, 5]


def test_a_fixed_watchdog_is_fed_and_named_at_the_exit():
    rig = Rig(wired(house(ROOF | modbus(**POWER, limit_kw=setting(unit="W"), watchdog_s=6))))
    rig.run(3)
    rig.run_safely(15)
    assert rig.stop_gateways()[0].endswith("within 6 s it RETURNS TO FULL POWER")
    assert rig.run(7).violations


@pytest.mark.slow
def test_a_users_template_is_found_beside_the_site_and_goes_into_its_copies(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/mine.yaml").write_text("unit: 7\np_kw: {address: 0x10, type: int16, unit: W}\n")
    path = site_file(tmp_path / "site", roof="modbus: {host: pv, template: mine.yaml}")
    assert main(["solve", str(path), "--fallback", "--out", str(tmp_path / "copy.yaml")]) == 0
    assert main(["deploy", str(tmp_path / "copy.yaml"), "--devices", "-o", str(tmp_path / "out")]) == 0
    (tmp_path / "site/mine.yaml").unlink()
    entry = point_map_of(evengrid.read_grid(tmp_path / "out/grid.yaml").devices[1]).reader
    assert (entry.title, entry.unit, entry.p_kw[0].address, entry.p_kw[0].scale) == ("mine", 7, 16, 0.001)
    with pytest.raises(GridError, match=r"mine\.yaml: cannot read it"):
        evengrid.read_grid(path)


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ([ROOF | modbus(template="sungrow")], "did you mean 'sungrow-sg'"),
        ([ROOF | modbus(template="sungrow-sh-battery")], "discharge_kw is for the kind battery"),
        ([ROOF | modbus(template="sungrow-sg", serial="COM3")], "give either host, or serial"),
        ([ROOF | {"sunspec": {"serial": "spy://COM3?file=x"}}], "must be a serial port"),
        ([STORE | modbus(template="sungrow-sh-battery", direction=None)], "so it needs a direction"),
        ([ROOF | modbus(template="huawei-sun2000", write_function=6)], "function 6 writes one register"),
        ([ROOF | modbus(template="sungrow-sg", modes=MODE | {"value": -1})], "does not fit the type"),
        (
            [
                ROOF | {"sunspec": {"serial": "COM3"}},
                STORE | {"sunspec": {"serial": "COM3", "unit": 2, "baud": 19200}},
            ],
            "another entry has 9600 for COM3",
        ),
        (
            [ROOF | {"sunspec": "one"}, STORE | {"sunspec": "one", "bus": "A"}],
            "one:502 unit 1 is already roof",
        ),
    ],
)
def test_an_entry_that_cannot_work_says_why(devices, message):
    with pytest.raises(GridError, match=message):
        for_devices(house(*devices))


def printed_entries(printed):
    return [
        yaml.safe_load(row) for row in printed.splitlines() if row.startswith(("  sunspec:", "  modbus:"))
    ]


async def test_probe_finds_a_two_wire_meter_at_its_base_and_prints_the_entry_that_reads_it():
    site = on_free_ports(house(ROOF, meter={"sunspec": {"host": "meter", "base": 4096}}, max_a=50))
    port = entry_of(site, "A-B").port
    async with emulating(site, "two-wire"):
        assert "check --unit and --base" in (await command("probe", f"127.0.0.1:{port}", "--timeout", 20))[1]
        _, printed = await command("probe", f"127.0.0.1:{port}", "--base", "0x1000", "--timeout", 20)
    (entry,) = printed_entries(printed)
    assert (entry["sunspec"]["base"], entry["sunspec"]["phases"]) == (4096, 1)
    for meter, has_reading in ((entry, True), ({"sunspec": entry["sunspec"] | {"phases": None}}, False)):
        rig = Rig(house(ROOF, meter=meter, max_a=50), "two-wire")
        rig.run(3)
        assert bool(rig.logged_with("if it is not wired, give `phases`")) != has_reading
        assert rig.summary.max_loading == (
            approx(3 * rig.truth.max_loading, rel=0.01) if has_reading else None
        )


async def test_probe_reads_by_a_template_over_rtu_and_a_serial_port_is_emulated_so():
    meter = {"modbus": {"serial": "/dev/ttyUSB0", "baud": 19200, "unit": 3, "template": "eastron-sdm630"}}
    site = on_free_ports(house(ROOF, meter=meter))
    flags = ["--framing", "rtu", "--unit", 3, "--template", "eastron-sdm630", "--timeout", 20]
    async with emulating(site, "two-wire") as servers:
        found = await probed(entry_of(site, "A-B").port, *flags)
        assert found["p_kw"] == approx(servers.truth().lines[0].flow_kw)
    assert (found["modbus"]["phases"], found["modbus"]["framing"]) == (1, "rtu")
    assert found["voltages_v"][1:] == [0, 0]


@pytest.mark.parametrize(("quirks", "most_percent"), [("", None), ("legacy", 100), ("standing-limit", 60)])
async def test_probe_records_a_standing_limit_or_that_there_is_none(quirks, most_percent):
    site = on_free_ports(house(ROOF | {"available_kw": 5, "sunspec": "roof"}))
    async with emulating(site, quirks):
        found = await probed(entry_of(site, "roof").port, "--timeout", 20)
    assert found["sunspec"].get("most_percent") == most_percent


async def test_probe_names_a_serial_port_that_is_not_there(tmp_path):
    status, printed = await command("probe", "/" + (tmp_path / "tty").as_posix().lstrip("/"))
    assert (status, printed.startswith("evengrid: cannot open")) == (2, True)
