"""The emulator under independent clients, and our own client on awkward connections."""

import asyncio
import shutil
import subprocess
from contextlib import asynccontextmanager

import pytest
import yaml
from pytest import approx
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from evengrid_broker.client.process import free_ports
from evengrid_gateway.modbus.address import ModbusAddress
from evengrid_gateway.modbus.connection import ModbusConnection, UnitPort
from evengrid_gateway.readings import ResponseTimeout
from tests.gateway.sockets import command, emulating, entry_of, on_free_ports, probed, serving
from tests.harness import IN_CI, eventually

QUICK = {name: {"response_s": 0.01} for name in ("barn-roof", "shed-roof", "battery")}


async def scanned(site, name):
    client = SunSpecModbusClientDeviceTCP(
        slave_id=1, ipaddr="127.0.0.1", ipport=entry_of(site, name).port, timeout=20
    )
    await asyncio.to_thread(client.scan)
    return client


async def write(model, **values):
    for name, value in values.items():
        model.points[name].cvalue = value
        await asyncio.to_thread(model.write)


async def reaches(servers, name, p_kw, q_kvar=0):
    def delivered():
        device = servers.truth().devices[name]
        return device.p_kw, device.q_kvar

    await eventually(lambda: delivered() == approx((p_kw, q_kvar), abs=0.01))


@pytest.mark.slow
async def test_pysunspec2_reads_and_commands_the_emulator():
    site = on_free_ports(**QUICK)
    async with emulating(site) as servers:
        roof, battery, meter = [
            await scanned(site, name) for name in ("shed-roof", "battery", "street-board")
        ]
        truth = servers.truth()
        assert [roof.models[model][0].W.cvalue for model in (103, 701)] == [36000, 36000]
        assert roof.models[701][0].VL2.cvalue == approx(truth.voltages_pu["shed"] * 400 / 3**0.5, abs=0.01)
        assert meter.models[203][0].AphC.cvalue == approx(truth.currents_a[0], abs=0.05)
        assert meter.models[203][0].W.cvalue == approx(1000 * truth.lines[0].flow_kw, abs=10)
        assert battery.models[713][0].SoC.cvalue == battery.models[124][0].ChaState.cvalue == 50

        await write(
            roof.models[123][0], WMaxLimPct=50, WMaxLim_Ena=1, VArPct_Mod=2, VArMaxPct=-50, VArPct_Ena=1
        )
        await reaches(servers, "shed-roof", 20, -8.5)
        await write(roof.models[123][0], WMaxLim_Ena=0, VArPct_Ena=0)
        await write(
            roof.models[704][0], WMaxLimPctRvrt=10, WMaxLimPctEnaRvrt=1, WMaxLimPct=75, WMaxLimPctEna=1
        )
        await reaches(servers, "shed-roof", 30)
        await write(roof.models[704][0], WMaxLimPctRvrtTms=1, WMaxLimPct=70)
        await reaches(servers, "shed-roof", 4)

        await write(battery.models[124][0], OutWRte=-40, StorCtl_Mod=2)
        await reaches(servers, "battery", -6)
        await write(battery.models[704][0], WSetMod=1, WSet=5000, WSetEna=1)
        await reaches(servers, "battery", 5)
        with pytest.raises(Exception, match="Modbus exception: 3"):
            await write(roof.models[123][0], WMaxLimPct=250)


@pytest.mark.skipif(not shutil.which("mbpoll") and not IN_CI, reason="mbpoll is not installed")
async def test_mbpoll_reads_and_commands_the_emulator():
    site = on_free_ports(**QUICK)

    async def mbpoll(address, *values):
        words = [
            "mbpoll",
            "-0",
            "-1",
            "-o",
            "10",
            "-p",
            entry_of(site, "shed-roof").port,
            "-r",
            address,
            "127.0.0.1",
            *values,
        ]
        done = await asyncio.to_thread(subprocess.run, list(map(str, words)), capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    async with emulating(site, "legacy") as servers:
        assert "[40084]: \t3600\n" in await mbpoll(40084)  # W, in tens
        await mbpoll(40187, 2500, 0, 0, 0, 1)  # from WMaxLimPct to its enable
        await reaches(servers, "shed-roof", 10)
        assert "[40084]: \t10000\n" in await mbpoll(40084)
        await mbpoll(40191, 0)
        await reaches(servers, "shed-roof", 36)
        assert servers.emulator.writes == 2


@pytest.mark.parametrize(
    "quirks", ["", "legacy float", "odd-map one-connection", "zero-frames shifting-scale"]
)
async def test_probe_reads_and_never_writes(quirks):
    site = on_free_ports()
    async with emulating(site, quirks) as servers:
        found = await probed(entry_of(site, "barn-roof").port, "--timeout", 20)
        assert (found["manufacturer"], found["p_kw"], found["rated_kw"]) == ("evengrid", 70, 75)
        assert (704 in found["models"]) == any(each["fallback_value"] for each in found["controls"])
        assert (servers.emulator.writes, servers.connections) == (0, 1)


async def test_the_entries_that_probe_prints_are_those_of_the_site():
    """The shed's meter hangs on its inverter, and so shares its unit."""
    (port,) = free_ports(1)
    shared = {"host": "127.0.0.1", "port": port, "unit": 71, "timeout_s": 20, "word_order": "low-first"}
    site = on_free_ports(
        **{"shed-roof": {"sunspec": shared}, "barn-shed": {"sunspec": shared | {"meter": 1}}}
    )
    async with emulating(site, "float"):
        status, printed = await command(
            "probe", f"127.0.0.1:{port}", "--word-order", "low-first", "--timeout", 20
        )
    assert status == 0
    assert "36 kW, 0 kvar" in printed
    assert "meter 1  -35.1" in printed
    assert [yaml.safe_load(row)["sunspec"] for row in printed.splitlines() if "sunspec:" in row] == [
        shared,
        shared | {"meter": 1},
    ]


@asynccontextmanager
async def raw_server(answer):
    """Serves on a free port, which it yields, and replies to each request with the result of `answer`."""

    async def serve(reader, writer):
        try:
            while request := await reader.read(300):
                writer.write(await answer(request))
        except ConnectionError:
            pass
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1]


@pytest.mark.slow
async def test_a_late_reply_is_never_the_next_answer_and_no_write_is_repeated():
    """This holds even for a device whose replies all have the transaction id 0."""
    requests = []
    given_up = asyncio.Event()

    async def answer(request):
        requests.append(request)
        if len(requests) == 1:
            await given_up.wait()
        return bytes([0, 0, 0, 0, 0, 5, 1, 3, 2]) + request[8:10] if request[7] == 3 else b""

    async with raw_server(answer) as port:
        host = ModbusConnection(ModbusAddress(host="127.0.0.1", port=port))
        hasty = UnitPort(connection=host, unit=1, timeout_s=0.5, may_write=True)
        with pytest.raises(ResponseTimeout):
            await hasty.read(111, 1)
        asyncio.get_running_loop().call_later(0.05, given_up.set)
        assert await UnitPort(connection=host, unit=1, timeout_s=20).read(222, 1) == [222]
        with pytest.raises(ResponseTimeout):
            await hasty.write(5, [1])
        with pytest.raises(PermissionError):
            await UnitPort(connection=host, unit=1, timeout_s=1).write(5, [1])
        host.close()
    assert [request[7] for request in requests] == [3, 3, 16]


@pytest.mark.parametrize("reply", [b"HTTP/1.1 400 Bad Request\r\n\r\n", bytes([0, 1, 0, 0, 0, 3, 1, 3, 9])])
async def test_probe_names_what_is_not_a_device(reply, caplog):
    async def answer(request):
        return reply

    async with raw_server(answer) as port:
        status, printed = await command("probe", f"127.0.0.1:{port}", "--unit", 1, "--timeout", 0.1)
    assert status == 2
    assert printed.startswith(f"evengrid: no SunSpec device answers at 127.0.0.1:{port} (unit 1: ")
    assert not caplog.records


async def test_probe_names_a_closed_port_and_a_map_without_the_marker():
    async with serving(40000, [1, 2, 3, 4]) as (port, _):
        assert (
            "unit 1: no SunSpec marker" in (await command("probe", f"127.0.0.1:{port}", "--timeout", 20))[1]
        )
    status, printed = await command("probe", f"127.0.0.1:{port}")
    assert (status, printed.startswith("evengrid: cannot connect to")) == (2, True)
