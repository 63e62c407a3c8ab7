"""The depot over OCPP, in real time: the emulator here, and all else in processes of their own.

All 24 vans are plugged in and want more than the mains gives, and every fourth uses one phase. The time
outside a limit is the emulated plant's own count, and not what the gateway reads.
"""

import asyncio
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from benchmarks.devices import Bench
from evengrid_gateway.emulator.addresses import on_loopback
from evengrid_gateway.emulator.console import run_command
from evengrid_grid.devices.charger import Charger
from evengrid_grid.schema.scenario import Scenario
from evengrid_grid.schema.site import Site
from evengrid_importers.sources import read_grid

LEASE_S = 30
"""A quarter of the default, so that a dead gateway's leases run out within the trial."""
SETTLE_S = 55.0
FAULT_S = 35.0
RETURN_S = 25.0
LEAST_USE = 0.85
"""Control has returned once the mains delivers this share of its limit."""


def depot() -> Site:
    site = read_grid("depot")
    assert isinstance(site, Site)
    site = on_loopback(site.model_copy(update={"scenario": Scenario()}), iter(range(1, 9)).__next__)
    entry = {"lease_s": LEASE_S, "writes_per_day": 20_000}
    devices = tuple(
        each.model_copy(update={"ocpp": {"id": each.id, **entry}}) if isinstance(each, Charger) else each
        for each in site.devices
    )
    return site.model_copy(update={"devices": devices})


@asynccontextmanager
async def typed(bench: Bench, *commands: str) -> AsyncIterator[None]:
    bench.servers.catch_up()
    for command in commands:
        run_command(bench.emulator, command)
    yield


FAULTS: dict[str, Callable[[Bench], AbstractAsyncContextManager[None]]] = {
    "redial": lambda bench: typed(bench, "redial bay-1", "redial bay-4"),
    "gateway": lambda bench: bench.killed("gateway"),
    "broker": lambda bench: bench.killed("broker"),
    "agent": lambda bench: bench.killed("agent east"),
    "root": lambda bench: bench.killed("agent main"),
    "offline": lambda bench: bench.unplugged("bay-2", "bay-8"),
}
DURATIONS_S = {"redial": 5.0, "gateway": 2.3 * LEASE_S}


def outside_s(bench: Bench) -> float:
    summary = bench.emulator.plant.summary()
    assert summary.ac
    totals = summary.ac.totals
    return totals.overloaded_s + totals.voltage_violated_s + totals.beyond_limits_s


async def trial(
    bench: Bench, title: str, fault: AbstractAsyncContextManager[None], *, span_s: float, then_s: float
) -> bool:
    before_s = outside_s(bench)
    writes = bench.emulator.writes
    async with fault:
        during = [point for _, point in await bench.follow(span_s)]
    points = during + [point for _, point in await bench.follow(then_s)]
    imports_kw = [point.devices["mains"].p_kw for point in points]
    limit_kw = bench.site.devices[0].stated_values()["max_import_kw"]
    lasted_s = outside_s(bench) - before_s
    print(
        f"{title}: outside a limit for {lasted_s:.1f} s; at worst a loading of "
        f"{max(point.max_loading for point in points):.3f} and {max(imports_kw):.1f} of {limit_kw:g} kW; "
        f"{imports_kw[len(during) - 1]:.1f} kW after {span_s:g} s, and {imports_kw[-1]:.1f} kW "
        f"{then_s:g} s later; {bench.emulator.writes - writes} writes",
        flush=True,
    )
    return lasted_s == 0 and imports_kw[-1] > LEAST_USE * limit_kw


async def main(args: Namespace) -> bool:
    async with Bench(args.quirks, site=depot()).running() as bench:
        await bench.follow(5)
        arrivals = [f"set bay-{n} plugged=true kwh=60" + " car_phases=1" * (n % 4 == 0) for n in range(1, 25)]
        results = [await trial(bench, "all plug in", typed(bench, *arrivals), span_s=5, then_s=SETTLE_S)]
        for name in args.faults:
            span_s = DURATIONS_S.get(name, FAULT_S)
            results.append(await trial(bench, name, FAULTS[name](bench), span_s=span_s, then_s=RETURN_S))
    return all(results)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--faults", nargs="+", choices=list(FAULTS), default=list(FAULTS))
    parser.add_argument("--quirks", default="", help="for every charger and meter, with spaces between")
    sys.exit(not asyncio.run(main(parser.parse_args())))
