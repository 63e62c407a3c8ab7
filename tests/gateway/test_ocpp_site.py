"""A site with OCPP chargers as a whole: under its agents, with real processes, commissioned and deployed."""

import asyncio
import os
import signal
import stat

import pytest
import yaml

from evengrid.cli.main import main
from evengrid.configuring.gateway_configs import Gateways, for_devices, gateway_configs, uplinks_of
from evengrid_broker.client.process import free_ports
from evengrid_broker.server.certificates import new_certificates
from evengrid_gateway.commissioning.bench import Bench
from evengrid_gateway.commissioning.feeder import Feeder
from evengrid_gateway.commissioning.findings import Change, Examiner
from evengrid_gateway.commissioning.step_test import run_step_tests
from evengrid_gateway.config import read_gateway_config
from evengrid_gateway.emulator.console import run_command
from evengrid_gateway.ocpp.access import new_access, read_access
from evengrid_grid.files.grid_file import write_grid
from tests.gateway.sockets import emulating, on_free_ports
from tests.gateway.test_ocpp import BAY, Yard, yard
from tests.harness import eventually, live_grid, needs_mosquitto
from tests.sites import LINE, MAINS, two_buses

pytestmark = pytest.mark.slow


@needs_mosquitto
async def test_the_limits_hold_through_a_redial_and_a_killed_agent_broker_and_gateway():
    """Two cars share 24 A. `benchmarks/ocpp_depot.py` does the same to the whole depot."""
    entry = {"lease_s": 4, "write_every_s": 0.2, "writes_per_day": 100_000}
    bays = [BAY | {"id": name, "response_s": 0.1, "fallback_kw": 4.2} for name in ("one", "two")]
    site = two_buses(MAINS, *bays, line=LINE | {"max_a": 27}, control={"interval_s": 0.2})
    site = on_free_ports(site)
    chargers = (each.model_copy(update={"ocpp": {"id": each.id} | entry}) for each in site.devices[1:])
    site = for_devices(site.model_copy(update={"devices": (site.devices[0], *chargers)}))
    access = new_access(["one", "two"], port=free_ports(1)[0])
    gateways = Gateways(gateway_configs(site), writes=True, ocpp=access)

    def offered_a():
        servers.catch_up()
        return [each.charging.offered_a for each in servers.emulator.plant.snapshot().ac.devices[1:]]

    async with emulating(site, ocpp=access) as servers, live_grid(site, gateways=gateways) as live:
        plant = servers.emulator.plant
        one = servers.emulator.charge_points["one"]
        await eventually(lambda: sum("is set to" in line["text"] for line in live.lines) >= 2, 60)
        for name in ("one", "two"):
            run_command(servers.emulator, f"set {name} plugged=true kwh=50")
        await eventually(lambda: sum(offered_a()) >= 20, 60)
        run_command(servers.emulator, "redial one")
        await eventually(lambda: not one.must_redial, 60)
        for name in ("agent B", "broker"):
            os.kill(live.children[name].pid, signal.SIGKILL)
        os.kill(live.children["gateway"].pid, signal.SIGSTOP)
        await eventually(lambda: offered_a() == [6, 6], 60)
        os.kill(live.children["gateway"].pid, signal.SIGKILL)
        await eventually(lambda: sum(offered_a()) >= 20, 60)
        assert plant.summary().ac.totals.overloaded_s == 0
    assert offered_a() == [6, 6]
    assert not any(each in str(live.lines) for each in access.passwords.values())


def test_commission_finds_a_chargers_rotation_and_tries_its_lease():
    site = yard(6, entry={})
    turned = (site.devices[0], site.devices[1].model_copy(update={"phases": ("L3", "L1", "L2")}))
    rig = Yard(site, emulated=site.model_copy(update={"devices": turned}), car="kwh=50 car_phases=1")

    async def sleep(span_s):
        rig.now_s += span_s
        rig.serve_chargers()

    async def commission():
        bench = Bench(rig.configs[0], rig.io, sleep, writes=True)
        feeder = Feeder(rig.site, uplinks_of(rig.site))
        steady = await bench.start()
        return Examiner(bench, feeder, steady).findings(
            await run_step_tests(bench, feeder, lambda name: None)
        )

    found = asyncio.run(commission())
    assert found.faults == ["bay-1 is on L3, and the file has it on L2"]
    assert found.changes == [Change("bay-1", "phases", ["L3", "L1", "L2"])]
    assert "its revert timer works" in " ".join(found.devices["bay-1"])
    rig.kill_gateways()
    rig.emulator.advance(rig.now_s + 600)
    assert rig.emulator.plant.snapshot().ac.devices[1].charging.offered_a == 6


def holders_of(folder, secret):
    return [path for path in folder.rglob("*") if path.is_file() and secret.encode() in path.read_bytes()]


def test_deploy_gives_the_passwords_to_the_chargers_gateway_alone(tmp_path):
    write_grid(yard(8, 8), site := tmp_path / "yard.yaml")
    assert main(["deploy", str(site), "--devices", "--hosts", "a,b", "-o", str(tmp_path / "hosts")]) == 0
    password = read_access(path := tmp_path / "yard-ocpp.yaml", ["bay-1"]).passwords["bay-1"]
    (holder,) = holders_of(tmp_path / "hosts", password)
    assert stat.S_IMODE(holder.stat().st_mode) == stat.S_IMODE(path.stat().st_mode) == 0o600
    assert read_gateway_config(holder.with_name("gateway.json")).devices[-1].rated_kw == pytest.approx(
        11.085, 1e-4
    )
    assert (
        "ports"
        not in yaml.safe_load((tmp_path / "hosts/stack.yml").read_text())["services"][holder.parent.name]
    )

    certificates = new_certificates(["192.0.2.7"])
    (tmp_path / "a.pem").write_text(certificates.broker)
    (tmp_path / "a.key").write_text(certificates.broker_key)
    path.write_text(path.read_text().replace("127.0.0.1", "192.0.2.7") + "certificate: a.pem\nkey: a.key\n")
    out = tmp_path / "compose"
    for _ in range(2):
        assert main(["deploy", str(site), "--devices", "-o", str(out)]) == 0
    (holder,) = holders_of(out, password)
    assert stat.S_IMODE(holder.parent.stat().st_mode) == 0o700
    assert read_access(holder, ["bay-1"]).key == str(holder.with_name("ocpp.key"))
    services = yaml.safe_load((out / "docker-compose.yml").read_text())["services"]
    assert [name for name, each in services.items() if "chargers/" in str(each)] == ["gateway-a"]
    assert services["gateway-a"]["ports"] == ["192.0.2.7:9000:9000"]
