"""The farm at noon over Modbus, in real time: the emulator here, and all else in processes of their own.

Every figure is the emulator's own truth, sampled ten times a second, and not what the gateway reads.
"""

import asyncio
import os
import signal
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from evengrid.configuring.gateway_configs import Gateways, for_devices, gateway_configs, with_real_timing
from evengrid.live.microgrid import Launch, Microgrid
from evengrid.solving.optimum import SiteSolution, optimum_at
from evengrid_broker.client.process import free_ports
from evengrid_gateway.emulator.addresses import on_loopback
from evengrid_gateway.emulator.console import run_command
from evengrid_gateway.emulator.core import EVERY_PART, Emulator
from evengrid_gateway.emulator.server import EmulatorServers
from evengrid_gateway.ocpp.access import new_access
from evengrid_gateway.point_map import ocpp_ids_of
from evengrid_grid.network import Network
from evengrid_grid.points import SitePoint, site_point_of
from evengrid_grid.schema.site import Site
from evengrid_importers.sources import read_grid

SAMPLE_S = 0.1
SETTLE_S = 40.0
FAULT_S = 45.0
RETURN_S = 60.0
NEAR = 1.03
QUIRKS = ("", "legacy", "noisy", "coarse", "overshoots")


class Bench:
    def __init__(self, quirks: str = "", *, writes: bool = True, site: Site | None = None) -> None:
        next_port = iter(free_ports(12)).__next__
        self.site = for_devices(on_loopback(with_real_timing(site or read_grid("farm")), next_port))
        self.emulator = Emulator(self.site, {EVERY_PART: set(quirks.split())}, play=False)
        ocpp = new_access(ids, port=next_port()) if (ids := ocpp_ids_of(self.site.devices)) else None
        self.servers = EmulatorServers(self.emulator, ocpp)
        gateways = Gateways(gateway_configs(self.site), writes=writes, ocpp=ocpp)
        self.live = Microgrid(self.site, Launch(port=0, gateways=gateways))

    @asynccontextmanager
    async def running(self) -> AsyncIterator["Bench"]:
        async with self.servers.running(), self.live.running():
            yield self

    @property
    def truth(self) -> SitePoint:
        self.servers.catch_up()
        return site_point_of(Network(self.site), self.emulator.plant.snapshot())

    @property
    def optimum_per_h(self) -> float:
        """The optimum's cost at this instant. It changes, since a charged battery wishes to discharge."""
        best = optimum_at(Network(self.site), self.emulator.plant.snapshot())
        assert isinstance(best, SiteSolution)
        return best.cost_per_h

    async def follow(self, span_s: float) -> list[tuple[float, SitePoint]]:
        began_s = time.monotonic()
        samples = []
        while (t_s := time.monotonic() - began_s) < span_s:
            samples.append((t_s, self.truth))
            await asyncio.sleep(SAMPLE_S)
        return samples

    @asynccontextmanager
    async def killed(self, name: str) -> AsyncIterator[None]:
        """Kills a process, and keeps its restarted successor stopped until the block ends."""
        child = self.live.children[name]
        victim = child.pid
        assert victim
        os.kill(victim, signal.SIGKILL)
        while not (successor := child.pid) or successor == victim:
            await asyncio.sleep(0.001)
        os.kill(successor, signal.SIGSTOP)
        yield
        os.kill(successor, signal.SIGCONT)

    @asynccontextmanager
    async def unplugged(self, *names: str) -> AsyncIterator[None]:
        for name in names:
            run_command(self.emulator, f"unplug {name}")
        yield
        for name in names:
            run_command(self.emulator, f"plug {name}")


def last_s(samples: list[tuple[float, SitePoint]], is_wrong: Callable[[SitePoint], object]) -> float:
    return max((t_s for t_s, point in samples if is_wrong(point)), default=0.0)


def outcome(point: SitePoint) -> str:
    verdict = "OUTSIDE its limits" if point.violations else "within limits"
    return f"{verdict} at {point.max_loading:.4f} and {max(point.voltages_pu.values()):.4f} pu"


async def read_only() -> bool:
    async with Bench(writes=False).running() as bench:
        await bench.follow(SETTLE_S)
    print(f"read-only, with its exit: {bench.emulator.writes} writes; {outcome(bench.truth)}")
    return bench.emulator.writes == 0


async def settling(quirks: str) -> bool:
    async with Bench(quirks).running() as bench:
        samples = await bench.follow(SETTLE_S)
        end = bench.truth
        excess = end.cost_per_h / bench.optimum_per_h - 1
        before = bench.emulator.writes
        await bench.follow(20)
        outside_s = last_s(samples, lambda point: point.violations)
        print(
            f"{quirks or 'no quirk'}: last outside {outside_s:.1f} s after the agents were ready; "
            f"then {outcome(end)}, {excess:+.1%} on the optimum's cost, "
            f"{3 * (bench.emulator.writes - before)} writes a minute"
        )
    print(f"  after the exit: {outcome((await bench.follow(6))[-1][1])}")
    return not end.violations and (bool(quirks) or excess < NEAR - 1)


async def fault(bench: Bench, title: str, lasting: AbstractAsyncContextManager[None]) -> bool:
    async with lasting:
        during = await bench.follow(FAULT_S)
    after = await bench.follow(RETURN_S)
    near_per_h = NEAR * bench.optimum_per_h
    back_s = last_s(after, lambda point: point.violations or point.cost_per_h > near_per_h)

    def outside_s(samples: list[tuple[float, SitePoint]]) -> float:
        return samples[-1][0] * sum(bool(point.violations) for _, point in samples) / len(samples)

    loading = max(point.max_loading for _, point in during)
    voltage_pu = max(max(point.voltages_pu.values()) for _, point in during)
    print(
        f"{title}: outside for {outside_s(during):.1f} s, at worst {loading:.3f} and {voltage_pu:.4f} pu; "
        f"after {FAULT_S:g} s {outcome(during[-1][1])}; on its return outside for {outside_s(after):.1f} s, "
        f"and within 3% of the optimum after {back_s:.1f} s"
    )
    return not during[-1][1].violations and back_s < RETURN_S - 5


async def faults() -> bool:
    async with Bench().running() as bench:
        await bench.follow(20)
        results = [
            await fault(bench, f"{name} killed", bench.killed(name))
            for name in ("gateway", "agent shed", "agent board", "broker")
        ]
        for names in (["street-board"], ["street-board", "board-house"], ["shed-roof"]):
            results.append(await fault(bench, f"{' and '.join(names)} unplugged", bench.unplugged(*names)))
    async with Bench("legacy").running() as bench:
        await bench.follow(20)
        await fault(bench, "gateway killed, with model 123 alone", bench.killed("gateway"))  # as it warns
    return all(results)


async def main() -> bool:
    results = [await read_only(), *[await settling(quirks) for quirks in QUIRKS]]
    return await faults() and all(results)


if __name__ == "__main__":
    sys.exit(not asyncio.run(main()))
