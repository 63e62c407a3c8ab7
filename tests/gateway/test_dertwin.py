"""dertwin, a simulator that is not ours, held within a limit through templates.

It needs pyserial and an older pymodbus, so DERTWIN_PYTHON names the Python of an environment of its own.
It serves the register maps that it is given: here those of a Sungrow inverter and a Carlo Gavazzi meter,
which ship as templates, and a battery with a user's template.
"""

import asyncio
import json
import os
from contextlib import contextmanager

import pytest
import yaml
from pymodbus.client import ModbusTcpClient
from pytest import approx

import evengrid
from evengrid_broker.client.process import free_ports
from tests.gateway.test_live import logged, with_gateways
from tests.harness import IN_CI, background, eventually, needs_mosquitto

DERTWIN_PYTHON = os.environ.get("DERTWIN_PYTHON")
pytestmark = [
    pytest.mark.slow,
    needs_mosquitto,
    pytest.mark.skipif(not DERTWIN_PYTHON and not IN_CI, reason="DERTWIN_PYTHON is not set"),
]


def register(name, address, kind, scale, *, is_written=False):
    """dertwin's powers are in kW."""
    access = {"func": 6, "direction": "write"} if is_written else {"func": 4, "direction": "read"}
    layout = {"type": kind, "count": 2 if "32" in kind else 1, "scale": scale, "endian": "little"}
    return {"name": name, "internal_name": name, "address": address} | access | layout


MAPS = {
    "energy_meter": [
        register("total_active_power", 0x28, "int32", 0.0001),
        *(register(f"phase_voltage_{phase}", 2 * n, "int32", 0.1) for n, phase in enumerate("abc")),
    ],
    "inverter": [
        register("total_active_power", 5030, "uint32", 0.001),
        register("active_power_rate", 5007, "uint16", 0.1, is_written=True),
    ],
    "bess": [
        register("active_power", 0, "int16", 0.01),
        register("system_soc", 1, "uint16", 0.1),
        register("start_stop_standby", 10, "uint16", 1, is_written=True),
        register("active_power_setpoint", 11, "int16", 0.01, is_written=True),
    ],
}
RATINGS = {"inverter": {"rated_kw": 20}, "bess": {"max_charge_kw": 4, "max_discharge_kw": 4}}
BATTERY_TEMPLATE = """\
p_kw: {address: 0, type: int16, table: input, scale: 0.01}
soc: {address: 1, type: uint16, table: input, scale: 0.001}
modes: {address: 10, value: 1, released: 2}
setpoint_kw: {address: 11, type: int16, unit: W, scale: 10}
"""


def write_site(folder, meter, roof, store):
    """dertwin's meter gives no currents, so that key of the template is taken away."""
    quick = {"bus": "house", "response_s": 0.5}
    site = {
        "format": 2,
        "voltage_kv": 0.4,
        "buses": [{"id": "street"}, {"id": "house", "load_kw": 2}],
        "lines": [
            {"from": "street", "to": "house", "max_a": 16, "r_ohm": 0.01, "x_ohm": 0.003}
            | {"modbus": meter | {"template": "carlo-gavazzi-em", "current_a": None, "at": "house"}}
        ],
        "devices": [
            {"id": "mains", "bus": "street", "kind": "grid"},
            quick
            | {"id": "roof", "kind": "pv", "rated_kva": 20, "ramp_kw_per_s": 2}
            | {"modbus": roof | {"template": "sungrow-sg"}},
            quick
            | {
                "id": "store",
                "kind": "battery",
                "min_kw": -4,
                "max_kw": 4,
                "rated_kva": 4,
                "capacity_kwh": 100,
            }
            | {"modbus": store | {"template": "battery.yaml"}},
        ],
    }
    (folder / "battery.yaml").write_text(BATTERY_TEMPLATE)
    (folder / "site.yaml").write_text(yaml.safe_dump(site))
    return evengrid.read_grid(folder / "site.yaml")


def write_config(folder, protocols):
    assets = []
    for kind, registers in MAPS.items():
        (folder / f"{kind}.yaml").write_text(yaml.safe_dump({"registers": registers}))
        served = [each | {"register_map": f"{kind}.yaml"} for each in protocols[kind]]
        assets.append({"type": kind, "protocols": served} | RATINGS.get(kind, {}))
    noon = {"start_time_h": 12, "external_models": {"power": {"base_load_w": 2000}}}
    (folder / "dertwin.json").write_text(json.dumps(noon | {"register_map_root": ".", "assets": assets}))
    return folder / "dertwin.json"


@contextmanager
def rs485_bus(units):
    """Yields the names of a master's serial port and of one for each unit, which hears its own frames."""
    import tty

    pairs = [os.openpty() for _ in range(units + 1)]
    master, *slaves = [near for near, _ in pairs]
    loop = asyncio.get_running_loop()

    def pass_on(source):
        frame = os.read(source, 300)
        os.write(slaves[frame[0] - 1] if source == master else master, frame)

    for near, far in pairs:
        tty.setraw(far)
        loop.add_reader(near, pass_on, near)
    try:
        yield [os.ttyname(far) for _, far in pairs]
    finally:
        for near, far in pairs:
            loop.remove_reader(near)
            os.close(near)
            os.close(far)


def over_tcp(port):
    return {"kind": "modbus_tcp", "ip": "127.0.0.1", "port": port}


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
async def test_dertwin_is_held_within_its_limit_with_its_pv_and_its_battery(tmp_path, transport):
    def export_kw():
        """Returns dertwin's own figure, read by a second protocol of its meter."""
        with ModbusTcpClient("127.0.0.1", port=witness, timeout=20) as client:
            words = client.read_input_registers(0x28, count=2).registers if client.connected else [0, 0]
        return -int.from_bytes(words[1].to_bytes(2) + words[0].to_bytes(2), signed=True) / 10_000

    witness, *ports = free_ports(4)
    with rs485_bus(3) as (own_port, *serial_ports):
        if transport == "tcp":
            served = list(map(over_tcp, ports))
            entries = [{"host": "127.0.0.1", "port": port} for port in ports]
        else:
            served = [
                {"kind": "modbus_rtu", "port": port, "unit_id": n} for n, port in enumerate(serial_ports, 1)
            ]
            entries = [{"serial": own_port, "unit": n} for n in (1, 2, 3)]
        protocols = {kind: [each] for kind, each in zip(MAPS, served, strict=True)}
        protocols["energy_meter"].append(over_tcp(witness))
        config = write_config(tmp_path, protocols)
        async with background("-c", config, program=[DERTWIN_PYTHON, "-m", "dertwin.main"]):
            await eventually(lambda: export_kw() > 15, 60)  # a loading of 1.35
            async with with_gateways(write_site(tmp_path, *entries), writes=True) as live:
                await logged(live, "store is set to -4.00 kW")
                await logged(live, "roof is set to at most 1")
                await eventually(lambda: export_kw() == approx(0.9 * 16 * 0.693, abs=0.3), 60)
                assert live.operator.state.ac.gateways.troubles == []
            await logged(live, "store is left at its fallback")
            await logged(live, "roof is left at its fallback")
            assert export_kw() < 16 * 0.693
