"""The example's scenario: how much faster than real time it simulates, and its load step live, by broker."""

import asyncio
import subprocess
import sys
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple

import psutil

from benchmarks.common import STEPPED_KW, example, seconds, spread
from benchmarks.footprint import cpu_s
from evengrid.deploy.folders import BROKER
from evengrid.live.microgrid import Launch, Microgrid
from evengrid.simulation.simulating import new_run, simulate_run
from evengrid_broker.protocol.telemetry import Summary
from evengrid_broker.server.mosquitto import find_mosquitto
from evengrid_grid.minimax.solution import solve_grid

STEP_S = 6.0
STEP_BACK_S = 12.0
SETTLING_S = 2.5
WITHIN = 0.01


class LoadStep(NamedTuple):
    peak: float
    settled_s: float
    """From the step until the worst loading stays within 1% of the optimum."""
    off_percent: float
    """The furthest that it is from the optimum, from 2.5 s after the step."""
    broker_cores: float
    """In the 2.5 s after the step."""


def stepped_optimum() -> float:
    grid = example()
    buses = [bus.model_copy(update={"load_kw": STEPPED_KW.get(bus.id, bus.load_kw)}) for bus in grid.buses]
    return solve_grid(grid.model_copy(update={"buses": tuple(buses)})).worst_loading


async def live_step(law: str, *, embedded: bool) -> LoadStep:
    """With all that `evengrid up` starts."""
    live = Microgrid(example(law=law), Launch(port=0, embedded=embedded, dashboard=True, dashboard_port=0))
    states: list[Summary] = []
    live.operator.listeners.append(lambda heard: states.append(heard) if isinstance(heard, Summary) else None)

    async def until(t_s: float) -> None:
        await live.operator.until(lambda: states[-1].t_s >= t_s)

    async with live.running():
        broker = psutil.Process(live.children[BROKER].pid)
        await until(STEP_S)
        before_s = cpu_s(broker)
        await until(STEP_S + SETTLING_S)
        broker_cores = (cpu_s(broker) - before_s) / SETTLING_S
        await until(STEP_BACK_S)
    optimum = stepped_optimum()
    offs = {
        state.t_s - STEP_S: abs((state.worst_loading or 0.0) / optimum - 1)
        for state in states
        if STEP_S <= state.t_s < STEP_BACK_S
    }
    last_off_s = max((t_s for t_s, off in offs.items() if off > WITHIN), default=0.0)
    return LoadStep(
        peak=states[-1].peak_loading,
        settled_s=min((t_s for t_s in offs if t_s > last_off_s), default=float("inf")),
        off_percent=100 * max(off for t_s, off in offs.items() if t_s >= SETTLING_S),
        broker_cores=broker_cores,
    )


@contextmanager
def one_core_busy() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"], start_new_session=True) as spinner:
        try:
            yield
        finally:
            spinner.kill()


@contextmanager
def one_core_only() -> Iterator[None]:
    """Child processes inherit it."""
    process = psutil.Process()
    cores = process.cpu_affinity()
    process.cpu_affinity(cores[:1])
    try:
        yield
    finally:
        process.cpu_affinity(cores)


MACHINES: dict[str, Callable[[], AbstractContextManager[None]]] = {"idle": nullcontext, "busy": one_core_busy}
if hasattr(psutil.Process, "cpu_affinity"):  # not on macOS
    MACHINES["one-core"] = one_core_only


def measure_live(law: str, machine: str, *, runs: int) -> None:
    """The brokers take turns."""
    brokers = ["embedded", "Mosquitto"] if find_mosquitto() else ["embedded"]
    steps: dict[str, list[LoadStep]] = {broker: [] for broker in brokers}
    with MACHINES[machine]():
        for broker in brokers * runs:
            steps[broker].append(asyncio.run(live_step(law, embedded=broker == "embedded")))
    for broker, own in steps.items():
        print(f"{law}, {machine}, live on {broker}")
        for name in LoadStep._fields:
            values = [getattr(step, name) for step in own]
            print(f"  {name} {spread(values)}: {' '.join(f'{value:.3g}' for value in values)}", flush=True)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--laws", nargs="+", default=["consensus", "exact"])
    parser.add_argument("--machines", nargs="+", choices=MACHINES, default=["idle", "busy"])
    args = parser.parse_args()
    for law in args.laws:
        grid = example(law=law)
        speeds = [grid.scenario.end_s / seconds(lambda: simulate_run(new_run(grid))) for _ in range(5)]  # noqa: B023
        print(f"{law}: simulates {spread(speeds, ' times')} faster than real time", flush=True)
        for machine in args.machines:
            measure_live(law, machine, runs=args.runs)


if __name__ == "__main__":
    main()
