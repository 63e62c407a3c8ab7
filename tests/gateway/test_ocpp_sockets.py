"""The central system on a real port, against clients that share no code with it."""

import asyncio
import base64
import json
import logging
import os
import ssl
import subprocess
import sys
import time
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import aiohttp
import pytest

from evengrid_broker.client.process import free_ports
from evengrid_broker.server.certificates import new_certificates
from evengrid_gateway.control_points import ControlTarget
from evengrid_gateway.entries import OcppEntry
from evengrid_gateway.ocpp.access import OcppAccess, read_access
from evengrid_gateway.ocpp.adapter import OcppAdapter
from evengrid_gateway.ocpp.central import CentralSystem
from evengrid_gateway.ocpp.profiles import BASE_FORMS, BASELESS_FORMS, LEASE_FORMS, STATION_LEASE_FORMS
from evengrid_gateway.ocpp.server import serving_chargers
from evengrid_gateway.readings import RequestRefused
from evengrid_grid.devices.charger import Charger
from evengrid_grid.errors import EvengridError, GridError
from tests.harness import IN_CI, eventually

PASSWORDS = {"one": "00112233445566778899aabbccddeeff", "two": "another secret"}
MODULES = os.environ.get("OCPP_RPC_MODULES")


@asynccontextmanager
async def central_system(**keys):
    central = CentralSystem(PASSWORDS, clock=time.monotonic, utc=time.time)
    access = OcppAccess(**{"port": free_ports(1)[0], "passwords": PASSWORDS} | keys)
    async with (
        serving_chargers(central, access, logging.getLogger("test")),
        aiohttp.ClientSession() as session,
    ):

        def dial(name, password=None, protocol="ocpp1.6", **options):
            login = base64.b64encode(f"{name}:".encode() + (password or PASSWORDS[name].encode())).decode()
            headers = {"Authorization": f"Basic {login}"}
            return session.ws_connect(
                f"{access.url}ocpp/{name}", protocols=[protocol], headers=headers, **options
            )

        central.access = access
        yield central, dial


async def answer_to(socket, action, payload):
    await socket.send_json([2, "asked", action, payload])
    while (reply := await socket.receive_json(timeout=30))[1] != "asked":
        pass
    return reply


async def test_only_a_known_id_with_its_own_password_gets_in(caplog):
    caplog.set_level(logging.DEBUG)
    async with central_system() as (central, dial), dial("one", bytes.fromhex(PASSWORDS["one"])) as socket:
        attempts = [("onne", b"whatever"), ("one", PASSWORDS["two"].encode()), ("two", None, "ocpp2.0.1")]
        for attempt, status in zip(attempts, (404, 401, 400), strict=True):
            with pytest.raises(aiohttp.WSServerHandshakeError) as caught:
                await dial(*attempt)
            assert caught.value.status == status
        assert (await answer_to(socket, "Heartbeat", {}))[0] == 3
        assert central.strangers["'onne'"].endswith("did you mean 'one'?")
        assert "does not offer OCPP 1.6J" in central.charge_points["two"].why_absent
        with pytest.raises(EvengridError, match="cannot listen for chargers at ws://127"):
            await central_system(port=central.access.port).__aenter__()
    assert "chargers dial in at" in caplog.text
    assert not any(each in caplog.text + repr(central.access) for each in PASSWORDS.values())


async def test_a_bad_message_is_answered_or_dropped_and_stops_no_other_charger():
    dropped = [
        "",
        "{",
        "[]",
        "[2]",
        '{"a":1}',
        "[" * 30000,
        '[2,[],"Heartbeat",{}]',
        '[3,"x",{}]',
        "9" * 9000,
    ]
    sample = {"timestamp": "never", "sampledValue": [{"value": "nan", "measurand": "Power.Active.Import"}]}
    answered = [
        ("Unheard", {}, "NotImplemented"),
        (["Heartbeat"], {}, "NotImplemented"),
        ("Heartbeat", None, "TypeConstraintViolation"),
        ("StartTransaction", {}, "ProtocolError"),
        (
            "StatusNotification",
            {"connectorId": 1, "errorCode": "NoError", "status": "?"},
            "PropertyConstraintViolation",
        ),
        ("MeterValues", {"connectorId": 1, "meterValue": [sample], "own": 1}, {}),
    ]
    async with central_system() as (central, dial), dial("one") as bad, dial("two") as good:
        adapter_of(central, "one")
        for text in dropped:
            await bad.send_str(text)
        await bad.send_bytes(b"\xff")
        assert [(await answer_to(bad, *each[:2]))[2] for each in answered] == [each[2] for each in answered]
        assert central.charge_points["one"].connectors[1].sample is None
        await answer_to(
            bad, "BootNotification", {"chargePointVendor": "a\n\x1b[2J", "chargePointModel": "b" * 999}
        )
        assert central.charge_points["one"].make == "a\\n\\x1b[2J " + "b" * 20
        await bad.send_str("x" * 100_000)
        await eventually(lambda: "over 64 kB" in central.charge_points["one"].why_absent, 30)
        async with dial("one") as flooding:
            for n in range(3000):
                await flooding.send_json([2, str(n), "Authorize", {"idTag": "x"}])
            await flooding.send_json(
                [2, "last", "BootNotification", {"chargePointVendor": "c", "chargePointModel": ""}]
            )
            assert (await answer_to(good, "Heartbeat", {}))[0] == 3
            assert central.charge_points["one"].make != "c ", "it was served only after the flood"
            async with dial("one") as successor:
                assert (await answer_to(successor, "Heartbeat", {}))[0] == 3


async def test_with_a_certificate_it_speaks_tls(tmp_path):
    certificates = new_certificates(["127.0.0.1"])
    (tmp_path / "a.pem").write_text(certificates.broker)
    (tmp_path / "a.key").write_text(certificates.broker_key)
    (tmp_path / "ocpp.yaml").write_text("certificate: a.pem\nkey: a.key\npasswords: {one: 01234567}")
    access = read_access(tmp_path / "ocpp.yaml", ["one"])
    async with (
        central_system(certificate=access.certificate, key=access.key) as (_, dial),
        dial("one", ssl=ssl.create_default_context(cadata=certificates.authority)) as socket,
    ):
        assert (await answer_to(socket, "Heartbeat", {}))[0] == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("passwords:\n  one: *hunter2hunter2", "a line `ID: 'PASSWORD'`"),
        ("one:hunter2hunter2", "a line `ID: 'PASSWORD'`"),
        ("passwords: {two: hunter2hunter2}", "there is none for one"),
        ("passwords: {one: hunter2}", "that of one has fewer than 8 characters"),
        ("hunter2hunter2:\npasswords: {one: hunter2hunter2}", "unknown key; the keys are listen"),
        ("listen: depot.local\npasswords: {one: hunter2hunter2}", "one of this machine's IP addresses"),
        ("certificate: a\nkey: b\npasswords: {one: hunter2hunter2}", "No such file"),
    ],
)
def test_a_bad_file_of_passwords_is_refused_without_quoting_one(tmp_path, text, message):
    (path := tmp_path / "site-ocpp.yaml").write_text(text)
    with pytest.raises(GridError) as caught:
        read_access(path, ["one"])
    assert message in str(caught.value)
    assert "site-ocpp.yaml" in str(caught.value)
    assert "hunter2" not in str(caught.value).replace(str(tmp_path), "")


def adapter_of(central, name):
    part = Charger(id=name, bus="B", kind="charger", max_a=16, min_a=6.5).at_voltage(0.4)
    entry = OcppEntry(id=name, autostart=True)
    return OcppAdapter(entry, central.charge_points[name], part, settling_s=60, poll_s=1, writes=True)


@pytest.mark.skipif(not MODULES and not IN_CI, reason="OCPP_RPC_MODULES names no node_modules with ocpp-rpc")
async def test_every_message_passes_the_strict_mode_of_ocpp_rpc():
    rows = []

    async def tell(*lines):
        for line in lines:
            charger.stdin.write(f"{line}\n".encode())
            while "done" not in (row := json.loads(await charger.stdout.readline())):
                rows.append(row)

    async def write(adapter, limit_kw, **target):
        await adapter.read(time.monotonic())
        control = (await adapter.read_control_points())["ceiling"]
        for each in control.plan(
            ControlTarget(limit_kw, control.capability, fallback=5, timer_s=120, **target)
        ):
            with suppress(RequestRefused):
                await adapter.write([each])
        await adapter.read(time.monotonic())

    async with central_system() as (central, _), asyncio.timeout(120):
        words = [
            Path(__file__).with_name("strict_charger.js"),
            central.access.url + "ocpp",
            "two",
            PASSWORDS["two"],
        ]
        pipes = dict.fromkeys(("stdin", "stdout"), asyncio.subprocess.PIPE)
        charger = await asyncio.create_subprocess_exec(
            "node", *words, env=os.environ | {"NODE_PATH": MODULES}, **pipes
        )
        try:
            await tell(".")
            await write(adapter_of(central, "two"), 7.77)
            await tell(*central.charge_points["two"].handlers)
            for taken in ("TxDefaultProfile Relative 0", "ChargePointMax", "nothing"):
                await tell(taken)
                await write(adapter := adapter_of(central, "two"), 7.77)
            await write(adapter, None, is_release=True)
            await tell(".")
        finally:
            charger.kill()
            await charger.wait()
    assert [row for row in rows if "fault" in row] == []
    assert {row.get("answered") for row in rows} == {None, *central.charge_points["two"].handlers}
    assert len({row["called"] for row in rows if "called" in row}) == 6
    profiles = [
        row["params"]["csChargingProfiles"] for row in rows if row.get("called") == "SetChargingProfile"
    ]
    forms = {
        (
            each["chargingProfilePurpose"],
            each["chargingProfileKind"],
            each["stackLevel"] > 0,
            "by expiry"
            if "validTo" in each
            else ["never", "by a second period"][len(each["chargingSchedule"]["chargingSchedulePeriod"]) - 1],
        )
        for each in profiles
    }
    assert forms == {*BASE_FORMS, *LEASE_FORMS, *STATION_LEASE_FORMS, *BASELESS_FORMS}
    assert {each["chargingSchedule"]["chargingRateUnit"] for each in profiles} == {"A", "W"}


def test_a_gateway_without_chargers_loads_no_server_for_them():
    code = "import sys, evengrid.cli.gateway; sys.exit('aiohttp' in sys.modules or 'ocpp' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
