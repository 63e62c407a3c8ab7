"""A host's systemd units, their installer, and the alert rules."""

import asyncio
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import aiohttp
import pytest
import yaml
from pytest import approx

from evengrid.cli.main import main
from evengrid.deploy.services import ALERTS
from evengrid_broker.client.process import free_ports
from evengrid_grid.files.grid_file import write_grid
from tests.gateway.sockets import emulating, on_free_ports
from tests.harness import IN_CI, background, eventually, finished, needs_mosquitto
from tests.sites import LINE, MAINS, PV, two_buses


def needs(program):
    return pytest.mark.skipif(not shutil.which(program) and not IN_CI, reason=f"{program} is not installed")


def deploy(site, out, *flags):
    write_grid(site, out / "site.yaml")
    words = ["deploy", out / "site.yaml", "-o", out, "--devices", "--write", "--force", *flags]
    assert main([*map(str, words)]) == 0


def roof():
    site = two_buses(MAINS, PV | {"max_kvar": 0, "response_s": 0.2}, line=LINE | {"max_a": 30}, name="roof")
    return on_free_ports(site, control={"interval_s": 0.2, "fallback_after_s": 3}, pv={"fallback_kw": 5})


@needs("systemd-analyze")
@pytest.mark.slow
def test_systemd_finds_no_fault_in_the_units(tmp_path):
    deploy(roof(), tmp_path, "--hosts", "north,south", "--remote")
    for host, count in (("north", 7), ("south", 3)):
        units = sorted((tmp_path / "hosts" / host / "systemd").iterdir())
        assert len(units) == count
        for unit in units:  # it wants the programs to exist
            unit.write_text(re.sub(r"ExecStart=\S+", "ExecStart=/bin/true", unit.read_text()))
        checked = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
        assert (checked.returncode, checked.stderr) == (0, "")


@needs_mosquitto
@pytest.mark.slow
async def test_a_changed_site_is_taken_up_within_the_limits_and_a_broken_one_is_undone(tmp_path, monkeypatch):
    tls_port, page_port = free_ports(2)
    monkeypatch.setattr("evengrid.deploy.hosts.TLS_PORT", tls_port)
    root = tmp_path / "root"
    root.mkdir()
    systemctl = f'exec {sys.executable} {Path(__file__).with_name("systemctl.py")} "$@"'
    stand_ins = dict.fromkeys(["useradd", "usermod", "chown", "sleep"], "")
    for name, text in (stand_ins | {"runuser": 'shift 3; exec "$@"', "systemctl": systemctl}).items():
        (root / name).write_text(f"#!/bin/sh\n{text}\n")
        (root / name).chmod(0o755)
    path = os.pathsep.join([str(root), str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"PATH": path, "DESTDIR": str(root), "PORT": str(page_port)}

    def bundle_of(site, name, *flags):
        deploy(site, tmp_path, "--hosts", "localhost", "--agents-per-process", 2, *flags)
        bundle = shutil.copytree(tmp_path / "hosts" / "localhost", tmp_path / name)
        for conf in bundle.glob("broker/mosquitto*.conf"):  # the stand-in changes to no other user
            text = conf.read_text().replace(f"listener {tls_port}", f"listener {tls_port} 127.0.0.1")
            conf.write_text(f"user root\n{text}")
        return bundle

    async def install(bundle):
        async with background(bundle / "install.sh", program=["sh"], env=env) as script:
            await eventually(lambda: script.returncode is not None, 200)
            return await finished(script)

    async def roof_reaches(p_kw):
        await eventually(lambda: servers.truth().devices["pv"].p_kw == approx(p_kw, abs=0.3), 60)

    def overloaded_s():
        return servers.emulator.plant.summary().ac.totals.overloaded_s

    site = roof()
    weaker = site.model_copy(update={"lines": (site.lines[0].model_copy(update={"max_a": 20}),)})
    first = bundle_of(site, "first", "--no-dashboard")
    second = bundle_of(weaker, "second")
    broken = bundle_of(site, "broken", "--no-dashboard")
    (broken / "bus-a" / "agent.json").write_text("{}")
    async with emulating(site) as servers:
        try:
            assert await install(first) == 0
            await roof_reaches(18.9)
            await eventually((root / "evengrid-roof/recording/run.json").exists, 60)
            before_s = overloaded_s()
            assert await install(second) == 0
            await roof_reaches(12.5)
            assert await install(broken) == 1
            await roof_reaches(12.5)
            assert overloaded_s() == before_s
            await eventually(lambda: list(root.glob("evengrid-roof/recording/*/*/run.json")), 60)
            served = set()
            async with asyncio.timeout(60):
                while "evengrid_agents" not in served:  # until the page has heard the plant
                    await asyncio.sleep(0.2)
                    async with aiohttp.request("GET", f"http://127.0.0.1:{page_port}/metrics") as page:
                        served = set(re.findall(r"^evengrid_\w+", await page.text(), re.MULTILINE))
            assert set(re.findall(r"evengrid_\w+", ALERTS.read_text())) <= served
        finally:
            units = [each.stem for each in root.glob("*.pid")]
            units.sort(key=lambda name: "gateway" not in name)
            async with background("stop", *units, program=[root / "systemctl"], env=env) as stopping:
                await finished(stopping)


HEALTHY = {
    'evengrid_plant_up{grid="g"}': "1x30",
    'evengrid_agents{grid="g"}': "3x30",
    'evengrid_agents_online{grid="g"}': "3x30",
    'evengrid_loop_found{grid="g"}': "0x30",
    'evengrid_devices_stuck{grid="g"}': "0x30",
    'evengrid_overloaded_seconds_total{grid="g"}': "0+1x30",
    'evengrid_violation_seconds_total{grid="g",kind="voltage"}': "0+1x30",
    **{
        f'evengrid_violations{{grid="g",kind="{kind}"}}': "0x30" for kind in ("overload", "unread", "trouble")
    },
}
FAULTS = {
    "EvengridNotScraped": {'evengrid_plant_up{grid="g"}': "1x10 stale"},
    "EvengridSilent": {'evengrid_plant_up{grid="g"}': "1x10 0x20"},
    "EvengridOutsideLimits": {'evengrid_violations{grid="g",kind="overload"}': "0x10 1x20"},
    "EvengridOftenOutsideLimits": {'evengrid_violation_seconds_total{grid="g",kind="voltage"}': "0+10x30"},
    "EvengridNoReading": {'evengrid_violations{grid="g",kind="unread"}': "0x10 1x20"},
    "EvengridDeviceTrouble": {'evengrid_violations{grid="g",kind="trouble"}': "0x10 1x20"},
    "EvengridAgentOffline": {'evengrid_agents_online{grid="g"}': "3x10 2x20"},
    "EvengridLoop": {'evengrid_loop_found{grid="g"}': "0x10 1x20"},
}


@needs("promtool")
@pytest.mark.slow
def test_promtool_accepts_the_rules_and_each_fault_fires_its_own_alert_alone(tmp_path):
    def case(alert, changes):
        firing = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else []
        query = 'group by (alertname) (ALERTS{alertstate="firing"})'
        return {
            "interval": "1m",
            "input_series": [{"series": name, "values": each} for name, each in (HEALTHY | changes).items()],
            "promql_expr_test": [{"expr": query, "eval_time": "25m", "exp_samples": firing}],
        }

    (group,) = yaml.safe_load(ALERTS.read_text())["groups"]
    assert [rule["alert"] for rule in group["rules"]] == list(FAULTS)
    cases = [case(None, {}), *(case(*each) for each in FAULTS.items())]
    (tmp_path / "cases.yaml").write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": cases}))
    for words in (["check", "rules", ALERTS], ["test", "rules", tmp_path / "cases.yaml"]):
        checked = subprocess.run(["promtool", *words], capture_output=True, text=True)
        assert checked.returncode == 0, checked.stdout + checked.stderr
