"""Register dumps of real devices, against pysunspec2 as an independent client and its model definitions."""

import asyncio
import json
from pathlib import Path

import pytest
from pytest import approx
from sunspec2.device import Model
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from evengrid_gateway.emulator.sunspec_map import SunSpecMap
from evengrid_gateway.modbus.address import ModbusAddress
from evengrid_gateway.modbus.connection import ModbusConnection, UnitPort
from evengrid_gateway.readings import Asleep
from evengrid_gateway.sunspec.measurements import reading_of
from evengrid_gateway.sunspec.model_chain import ModelAddress, ModelBlock, discover, read_block
from evengrid_gateway.sunspec.models import POINTS, SPANS
from tests.gateway.sockets import command, probed, serving
from tests.harness import IN_CI

DUMPS = Path(__file__).parents[3] / "shared" / "devices" / "dumps"
needs_dumps = pytest.mark.skipif(not DUMPS.is_dir() and not IN_CI, reason="the dumps are not at hand")
WHOLE = {
    "dersec-emulator-700": {"p_kw": 9.8, "rated_kw": 10},
    "fimer-pvs": {"p_kw": 141.38, "rated_kw": 185},
    "kaco-86tl3": {"p_kw": 1.0, "rated_kw": 8.6},
    "kaco-86tl3-asleep": {"p_kw": None, "rated_kw": 8.6, "missing": "asleep", "frequency_hz": None},
    "sma-sb36-2023": {"p_kw": 1.08, "rated_kw": 3.68},
    "sma-sb36-2025": {"p_kw": 3.68, "rated_kw": 3.68, "soc": None},
    "sma-sb36-night": {"p_kw": None, "rated_kw": 3.68},
}


def dump(name):
    return json.loads((DUMPS / f"{name}.json").read_text())


def definition_of(model):
    """Each point's offset, type and scale factor, as SunSpec publishes them."""
    found = {}
    offset = 0
    for point in Model(model).model_def["group"]["points"]:
        found[point["name"]] = point | {"offset": offset}
        offset += point["size"]
    return found


@pytest.mark.parametrize("model", POINTS)
def test_every_point_is_where_sunspec_has_it(model):
    published = definition_of(model)
    by_offset = {point["offset"]: point for point in published.values()}
    for name, point in POINTS[model].items():
        theirs = by_offset[point.offset]
        # The models' authors spell the voltages between phases in two ways.
        assert theirs["name"].replace("PhVph", "PPVph") == name.replace("PhVph", "PPVph")
        assert point.kind == theirs["type"].replace("enum", "uint").replace("bitfield", "uint")
        assert point.scale_at == (published[theirs["sf"]]["offset"] if "sf" in theirs else None)
    assert SPANS[model] <= 125


@pytest.mark.parametrize("model", [103, 113, 120, 121, 123, 124, 203, 213, 701, 702, 704, 713])
def test_what_the_emulator_leaves_blank_is_not_implemented(model):
    sunspec_map = SunSpecMap("high-first", is_odd=False)
    block = sunspec_map.block(sunspec_map.add(model))
    theirs = Model(
        model, model_len=block.location.length, data=b"".join(word.to_bytes(2) for word in block.words)
    )
    given = [name for name, point in theirs.points.items() if point.value is not None and name != "Pad"]
    assert given == ["ID", "L"]
    assert block.location.length + 2 == theirs.len


def same(ours, point):
    """pysunspec2 takes a value without its scale factor as it stands; it is no reading."""
    lacks_scale = point.sf and point.model.points[point.sf].value is None
    return ours == (None if point.value is None or lacks_scale else approx(point.cvalue, rel=1e-12))


@needs_dumps
@pytest.mark.parametrize("name", WHOLE)
async def test_a_dump_decodes_as_pysunspec2_reads_it(name):
    async with serving(**dump(name)) as (port, functions):
        client = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr="127.0.0.1", ipport=port)
        await asyncio.to_thread(client.scan)
        client.close()
        host = ModbusConnection(ModbusAddress(host="127.0.0.1", port=port))
        ours = UnitPort(connection=host, unit=1, timeout_s=20)
        locations = await discover(ours)
        blocks = [
            await read_block(ours, location, "high-first")
            for location in locations
            if location.model in POINTS
        ]
        host.close()
        found = await probed(port, "--timeout", 20)
    theirs = [models[0] for key, models in client.models.items() if isinstance(key, int)]
    assert [(each.model, each.address) for each in locations] == [
        (each.model_id, each.model_addr) for each in theirs
    ]
    compared = [(block, name) for block in blocks for name in POINTS[block.location.model]]
    assert len(compared) >= 35
    assert [
        name
        for block, name in compared
        if not same(block.value(name), client.models[block.location.model][0].points[name])
    ] == []
    assert found["manufacturer"] == client.common[0].Mn.value.strip()
    assert found["models"] == [each.model_id for each in theirs]
    assert {key: found[key] for key in WHOLE[name]} == WHOLE[name]
    assert set(functions) == {3}


@needs_dumps
def test_the_sparse_dumps_decode_by_their_model_definitions():
    compared = asleep = 0
    paths = sorted((DUMPS / "solaredge").glob("*.json"))
    for path in paths:
        holding = {int(address): word for address, word in json.loads(path.read_text())["holding"].items()}
        for start in (address for address in (40069, 40188) if address in holding):
            sunspec_map = SunSpecMap("high-first", is_odd=False)
            blank = sunspec_map.block(sunspec_map.add(103 if start == 40069 else 203))
            words = [holding.get(start + n, word) for n, word in enumerate(blank.words)]
            block = ModelBlock(
                ModelAddress(model=holding[start], address=start, length=len(words) - 2), words
            )
            theirs = Model(holding[start], data=b"".join(word.to_bytes(2) for word in words))
            by_offset = {point.offset: point for point in theirs.points.values()}
            assert all(
                same(block.value(name), by_offset[each.offset])
                for name, each in POINTS[holding[start]].items()
            )
            compared += 1
            try:
                assert reading_of(block).p_kw == approx(theirs.W.cvalue / 1000)
            except Asleep:
                asleep += 1
                assert (theirs.St.value, theirs.W.value) == (2, 0)
    assert (len(paths), compared, asleep) == (11, 17, 1)


@needs_dumps
async def test_probe_tells_what_an_sma_hides():
    async with serving(**dump("sma-sb36-2025"), unit=126) as (port, _):
        status, printed = await command("probe", f"127.0.0.1:{port}", "--timeout", 20)
        found = await probed(port, "--timeout", 20)
    assert status == 0
    assert "NO revert timer" in printed
    assert "now set to 0 kW, which it does not follow" in printed
    assert "power" not in [each["action"] for each in found["controls"]]  # its model 124 is empty
    assert f"sunspec: {{host: 127.0.0.1, port: {port}, unit: 126, timeout_s: 20.0}}" in printed
