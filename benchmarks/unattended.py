"""An hour of real processes on an emulated site of two buses, with a fault every three minutes.

Memory must stay flat, and the recording within its size. The recorder's midnight comes halfway.
"""

import asyncio
import itertools
import os
import random
import signal
import sys
import tempfile
import time
from argparse import ArgumentParser
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import psutil

from evengrid.configuring.gateway_configs import Gateways, for_devices, gateway_configs, with_real_timing
from evengrid.deploy.folders import GRID_FILE
from evengrid.live.microgrid import Launch, Microgrid
from evengrid.runs.day_folders import size_of
from evengrid_broker.client.process import free_ports
from evengrid_broker.server.access import OPERATOR
from evengrid_gateway.emulator.addresses import on_loopback
from evengrid_gateway.emulator.console import run_command
from evengrid_gateway.emulator.core import Emulator
from evengrid_gateway.emulator.server import EmulatorServers
from evengrid_grid.schema.building import build_grid

SITE = {
    "format": 2,
    "name": "house",
    "voltage_kv": 0.4,
    "buses": [{"id": "street"}, {"id": "house", "load_kw": 3}],
    "lines": [{"from": "street", "to": "house", "max_a": 30, "r_ohm": 0.1, "x_ohm": 0.03}],
    "devices": [
        {"id": "mains", "bus": "street", "kind": "grid"},
        {"id": "roof", "bus": "house", "kind": "pv", "available_kw": 30, "rated_kva": 30},
    ],
}
FAULTS = ("street-house", "gateway", "roof", "agent house", "broker", "plant")
"""Parts are unplugged. Processes are stopped and not killed, since a new one would hide a leak."""
FAULT_EVERY_MINUTES = 3
KEEP_MB = 2
WARM_MINUTES = 5
MOST_GROWTH_MB = 5.0


@asynccontextmanager
async def recorder(live: Microgrid, out: Path, *, midnight_in_minutes: int) -> AsyncIterator[int]:
    ahead_minutes = -(int(time.time() // 60) + midnight_in_minutes) % (24 * 60)
    zone = f"ZONE-{ahead_minutes // 60}:{ahead_minutes % 60:02}"
    words = ["record", live.folder / OPERATOR / GRID_FILE, "--out", out, "--keep-mb", KEEP_MB]
    command = [sys.executable, "-m", "evengrid", *map(str, words), "--broker", live.endpoint.url]
    process = await asyncio.create_subprocess_exec(*command, env=os.environ | {"TZ": zone})
    try:
        yield process.pid
    finally:
        process.terminate()
        await process.wait()


async def clouds(servers: EmulatorServers, span_s: int, rng: random.Random) -> None:
    for second in range(span_s):
        servers.catch_up()
        servers.emulator.plant.notices.clear()
        if second % 5 == 0:
            run_command(servers.emulator, f"set roof available_kw={rng.uniform(12, 30)}")
        await asyncio.sleep(1)


@asynccontextmanager
async def failing(name: str, live: Microgrid, emulator: Emulator) -> AsyncIterator[None]:
    pid = live.children[name].pid if name in live.children else None
    if pid:
        os.kill(pid, signal.SIGSTOP)
    else:
        run_command(emulator, f"unplug {name}")
    try:
        yield
    finally:
        if pid:
            os.kill(pid, signal.SIGCONT)
        else:
            run_command(emulator, f"plug {name}")


async def run(minutes: int, out: Path) -> bool:
    site = for_devices(on_loopback(with_real_timing(build_grid(SITE)), iter(free_ports(2)).__next__))
    servers = EmulatorServers(Emulator(site, {}, play=False))
    gateways = Gateways(gateway_configs(site), writes=True)
    live = Microgrid(site, Launch(port=0, gateways=gateways, dashboard=True, dashboard_port=0))
    rng = random.Random(0)
    faults = itertools.cycle(FAULTS)
    sizes_mb = []
    disk_mb = []
    async with (
        servers.running(),
        live.running(),
        recorder(live, out, midnight_in_minutes=minutes // 2) as pid,
    ):
        processes = {name: psutil.Process(child.pid) for name, child in live.children.items()}
        processes["record"] = psutil.Process(pid)
        for minute in range(1, minutes + 1):
            if minute % FAULT_EVERY_MINUTES:
                await clouds(servers, 30, rng)
            else:
                async with failing(next(faults), live, servers.emulator):
                    await clouds(servers, 30, rng)
            await clouds(servers, 30, rng)
            sizes_mb.append({name: each.memory_info().rss / 1e6 for name, each in processes.items()})
            disk_mb.append(size_of(out) / 1e6)
            print(
                f"{minute} min: {sum(sizes_mb[-1].values()):.1f} MB, {disk_mb[-1]:.2f} MB on disk", flush=True
            )
        restarts = sum(child.crashes for child in live.children.values())
    warm_mb = sizes_mb[min(WARM_MINUTES, minutes) - 1]
    growth_mb = {name: sizes_mb[-1][name] - warm_mb[name] for name in processes}
    print("growth in MB:", ", ".join(f"{name} {each:.2f}" for name, each in growth_mb.items()))
    print(f"disk: at most {max(disk_mb):.2f} of {KEEP_MB} MB, in {len(list(out.glob('*/')))} days")
    print(f"restarts: {restarts}")
    return max(growth_mb.values()) < MOST_GROWTH_MB and max(disk_mb) <= KEEP_MB and not restarts


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=60)
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not asyncio.run(run(parser.parse_args().minutes, Path(folder))))


if __name__ == "__main__":
    main()
