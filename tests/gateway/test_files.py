"""Entries in a site's file, each gateway's configuration, and what `deploy` makes of them."""

import json
import shlex

import pytest
import yaml

import evengrid
from evengrid.cli.main import main
from evengrid.configuring.gateway_configs import for_devices, gateway_configs
from evengrid_gateway.config import read_gateway_config
from evengrid_gateway.point_map import point_map_of
from evengrid_grid.files.grid_file import write_grid
from tests.gateway.rig import wired

SITE = """\
format: 2
voltage_kv: 0.4
buses: [{{id: A}}, {{id: B}}]
lines:
  - {{from: A, to: B, max_a: 100, r_ohm: 0.1, x_ohm: 0.03, {line}}}
devices:
  - {{id: mains, bus: A, kind: grid}}
  - {{id: roof, bus: B, kind: pv, rated_kva: 40, {roof}}}
  - {{id: car, bus: B, kind: load, {car}}}
"""


def site_file(folder, line="", roof="sunspec: '127.0.0.1:1'", car=""):
    path = folder / "site.yaml"
    path.write_text(SITE.format(line=line, roof=roof, car=car))
    return path


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (
            {"roof": "sunspec: {ports: [1, 2]}"},
            ":8: devices[1].sunspec.ports: unknown key 'ports'; did you mean 'port'?",
        ),
        (
            {"roof": "sunspec: 'inverter on the roof'"},
            ":8: devices[1].sunspec: 'inverter on the roof' is not a host",
        ),
        ({"roof": "sunspec: 'pv:70000'"}, ":8: devices[1].sunspec: must be like 192.168.1.20:502"),
        (
            {"roof": "sunspec: {host: pv, unit: 300}"},
            ":8: devices[1].sunspec.unit: must be less than or equal to 255",
        ),
        (
            {"roof": "sunspec: {host: pv, control: 705}"},
            ":8: devices[1].sunspec.control: must be 123, 124, 704 or 'none'",
        ),
        ({"roof": "sunspec: {host: pv, write_every_s: 10}"}, "set control.fallback_after_s to 30 or more"),
        ({"line": "sunspec: {host: m, at: C}"}, ":5: lines[0].sunspec.at: must be 'A' or 'B', not 'C'"),
        (
            {"line": "modbus: {host: m, p_kw: {address: 1, type: double}}"},
            ":5: lines[0].modbus.p_kw[0].type: must be 'int16'",
        ),
        (
            {"car": "mqtt: {p_kw: w, limit_kw: set}"},
            ":9: devices[2].mqtt.limit_kw: needs the load's rated_kw",
        ),
        ({"car": "rated_kw: 11, mqtt: {limit_kw: set}"}, ":9: devices[2].mqtt: nothing reads its power"),
        ({"car": "mqtt: {p_kw: 'car/#'}"}, "'car/#' is not a plain topic"),
        ({"car": 'mqtt: {p_kw: "car\\ntopic readwrite x"}'}, "is not a plain topic"),
        ({"car": "mqtt: {p_kw: evengrid/site/meter/A}"}, "topics under evengrid/ are the grid's own"),
        (
            {"car": "mqtt: {p_kw: w, broker: 'mqtt://me:secret@home'}"},
            "put the password in EVENGRID_PASSWORD",
        ),
        ({"car": "sunspec: m, mqtt: {p_kw: w}"}, "both sunspec and mqtt read it; keep one"),
        (
            {"car": "sunspec: m, rated_kw: 9", "roof": "sunspec: {host: M, meter: 1}"},
            "m:502 unit 1 is already roof",
        ),
        ({"roof": ""}, "no device or line has an address"),
    ],
)
def test_a_bad_entry_opens_and_is_refused_once_devices_are_used(tmp_path, capsys, entries, message):
    path = site_file(tmp_path, **entries)
    assert evengrid.read_grid(path).name == "site"
    assert main(["deploy", str(path), "--devices", "-o", str(tmp_path / "out")]) == 2
    error = capsys.readouterr().err
    assert error.startswith(f"evengrid: {path}")
    assert message in error
    assert "secret" not in error
    assert not (tmp_path / "out").exists()


def test_entries_are_read_as_they_are_typed(tmp_path):
    roof = "sunspec: {host: '::1', control: 123, revert: no}, "
    roof += "modbus: {host: pv, limit_kw: {address: 0xF001, type: uint16}}"
    point_map = point_map_of(for_devices(evengrid.read_grid(site_file(tmp_path, roof=roof))).devices[1])
    assert (point_map.reader.socket, point_map.reader.control, point_map.reader.revert) == (
        "[::1]:502",
        123,
        False,
    )
    assert point_map.writer.limit_kw.address == 61441


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("up farm --write", "--write is for real devices; add --devices"),
        ("up stall --devices", "stall: real devices need a site"),
        ("up island --devices", "island: bus 'powerhouse' is not on the mains"),
        ("up farm --devices --controller exact", "real devices run under newton"),
        ("emulate farm --quirk slwo", "did you mean 'slow'?"),
        ("emulate farm --quirk shed=slow", "did you mean 'shed-roof'?"),
        ("emulate farm --out mine.yaml", "mine.yaml: exists, and was not written by `evengrid emulate`"),
        ("gateway .", "gateway.json: cannot read it"),
        ("gateway mine.yaml --buses A,b", "mine.yaml: it has no bus 'b'; did you mean 'B'?"),
    ],
)
def test_what_cannot_run_says_why(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    text = site_file(tmp_path).rename("mine.yaml").read_text()
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


def test_the_others_fallback_leaves_room_for_a_device_that_is_only_read():
    limits_kw = [
        {part.id: part.fallback_kw for part in gateway_configs(for_devices(site))[0].devices}
        for site in (wired(), wired(**{"shed-roof": {"sunspec": {"control": "none"}}}))
    ]
    assert limits_kw[1]["barn-roof"] < limits_kw[0]["barn-roof"] - 10


def deployed(tmp_path, site, *flags):
    write_grid(site, tmp_path / "farm.yaml")
    assert main(["deploy", str(tmp_path / "farm.yaml"), "-o", str(tmp_path / "out"), "--force", *flags]) == 0
    return tmp_path / "out"


@pytest.mark.slow
def test_a_fallback_that_cannot_be_safe_is_named(tmp_path, capsys):
    deployed(tmp_path, wired(), "--devices")
    assert capsys.readouterr().err == ""
    deployed(
        tmp_path, wired(**{"barn-roof": {"sunspec": {"control": "none"}, "rated_kva": 120}}), "--devices"
    )
    assert "NOT SAFE: without control and with the most supply, overloaded: " in capsys.readouterr().err


@pytest.mark.slow
def test_each_host_gets_a_gateway_that_knows_only_its_own_buses(tmp_path):
    car = {"modbus": None, "mqtt": {"p_kw": "car/power", "limit_kw": "car/limit"}}
    out = deployed(tmp_path, wired(chargers=car), "--devices", "--hosts", "north,south")
    (north,) = out.glob("hosts/north/gateway-*")
    (south,) = out.glob("hosts/south/gateway-*")
    assert sorted(path.name for path in south.iterdir()) == ["ca.pem", "gateway.json", "login.json"]
    assert read_gateway_config(south / "gateway.json").bus_ids == ["barn", "shed"]
    text = (south / "gateway.json").read_text()
    assert not any(word in text for word in ("street", "dairy", "chargers", "car/", "times_s"))
    ports = [
        {part["sunspec"]["port"] for key in ("lines", "devices") for part in config[key] if "sunspec" in part}
        for config in (json.loads((folder / "gateway.json").read_text()) for folder in (north, south))
    ]
    assert (len(ports[0] | ports[1]), ports[0] & ports[1]) == (9, set())
    acl = {
        block.splitlines()[0]: block for block in (out / "hosts/north/broker/acl").read_text().split("\n\n")
    }
    rules = acl[f"user {south.name}"]
    assert {row.split("/")[2] for row in rules.splitlines() if "write" in row} == {
        "gateway",
        "meter",
        "border",
    }
    assert not any(word in rules for word in ("+", "#", "street", "car/"))
    assert "topic readwrite car/limit" in acl[f"user {north.name}"]
    assert "meter" not in acl["user plant"]
    assert (out / "devices" / "login.json").exists()
    assert f"evengrid gateway {south.name} --broker" in (out / "hosts/south/run.sh").read_text()
    assert "grid.json --devices" in (out / "hosts/north/run.sh").read_text()

    deployed(tmp_path, wired(), "--devices", "--write", "--hosts", "north,south")
    service = yaml.safe_load((out / "stack.yml").read_text())["services"][south.name]
    assert "--write" in service["command"]
    assert service["deploy"]["placement"]["constraints"] == ["node.hostname == south"]
    deployed(tmp_path, wired(), "--hosts", "north,south")
    assert not list(out.glob("hosts/*/gateway-*"))


def test_buses_that_need_one_modbus_host_get_one_gateway(tmp_path, capsys):
    site = wired(**{"shed-roof": {"sunspec": {"port": 5, "unit": 2}}})  # with the meter of street-board
    out = deployed(tmp_path, site, "--devices", "--hosts", "north,south")
    (south,) = out.glob("hosts/south/gateway-*/gateway.json")
    assert read_gateway_config(south).bus_ids == ["barn"]
    assert main(["gateway", str(tmp_path / "farm.yaml"), "--buses", "barn,shed"]) == 2
    assert "shed and board both need 127.0.0.1:5" in capsys.readouterr().err


def test_in_compose_only_the_gateway_has_a_way_to_the_devices(tmp_path):
    out = deployed(tmp_path, wired(), "--devices")
    services = yaml.safe_load((out / "docker-compose.yml").read_text())["services"]
    (name,) = [name for name, service in services.items() if "devices" in service.get("networks", [])]
    assert "--write" not in services[name]["command"]
    assert "--devices" in services["plant"]["command"]
    for folder in services["provision"]["build"]["args"]["FOLDERS"].split():
        (tmp_path / "volumes" / folder).mkdir(parents=True)
    words = shlex.join(services["provision"]["command"]).replace(" /provision", f" {tmp_path}/volumes")
    assert main(shlex.split(words.replace("/grid.yaml", str(out / "grid.yaml")))) == 0
    assert len(read_gateway_config(tmp_path / "volumes" / name / "gateway.json").buses) == 7
    assert json.loads(next(tmp_path.glob("volumes/bus-shed-*/agent.json")).read_text())["interval_s"] == 1
