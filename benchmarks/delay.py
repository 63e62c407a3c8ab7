"""The delay per hop at which the example stops settling, with 20% loss and jitter of half the delay."""

from functools import partial

from benchmarks.common import example, for_seeds
from evengrid.simulation.world import World

OPTIMUM = 0.657895
SEEDS = range(10)


def settles(law: str, delay_ms: float, seed: int) -> bool:
    """Within 1% of the optimum from 30 s to 40 s, after the scenario's two steps."""
    network = {"delay_ms": delay_ms, "jitter_ms": delay_ms / 2, "loss": 0.2}
    world = World(example(law=law, network=network), seed=seed)
    for tenths in range(300, 401):
        world.run_until(tenths / 10)
        if abs((world.plant.summary().worst_loading or 0.0) / OPTIMUM - 1) > 0.01:
            return False
    return True


def main() -> None:
    for law in ("consensus", "exact"):
        for delay_ms in (50, 75, 100, 150, 200, 300, 400):
            count = sum(for_seeds(partial(settles, law, delay_ms), SEEDS))
            print(f"{law}, {delay_ms} ms a hop: {count} of {len(SEEDS)} seeds settle", flush=True)
            if not count:
                break


if __name__ == "__main__":
    main()
