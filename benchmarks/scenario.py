"""The example's scenario: its peak loading live, and how much faster than that it simulates."""

import asyncio

from benchmarks.common import example, seconds, spread
from evengrid.live.microgrid import Launch, Microgrid
from evengrid.simulation.simulating import new_run, simulate_run
from evengrid_broker.server.mosquitto import find_mosquitto


async def live_peak(law: str, embedded: bool) -> float:
    async with Microgrid(example(law=law), Launch(port=0, embedded=embedded)).running() as live:
        await live.operator.until(lambda: live.operator.state and live.operator.state.t_s >= 11)
        assert live.operator.state
        return live.operator.state.peak_loading


def main() -> None:
    for law in ("consensus", "exact"):
        grid = example(law=law)
        speeds = [grid.scenario.end_s / seconds(lambda: simulate_run(new_run(grid))) for _ in range(5)]  # noqa: B023
        print(f"{law}: simulates {spread(speeds, ' times')} faster than real time", flush=True)
        for embedded in (False, True) if find_mosquitto() else (True,):
            peaks = [asyncio.run(live_peak(law, embedded)) for _ in range(3)]
            print(
                f"{law}: live on {'amqtt' if embedded else 'Mosquitto'}, peak loading {spread(peaks)}",
                flush=True,
            )


if __name__ == "__main__":
    main()
