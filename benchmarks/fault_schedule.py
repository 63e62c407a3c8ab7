"""One seeded schedule of faults on one random tree, and the promises checked along it."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field

from benchmarks.broken_links import POOR_NETWORK, Disturbance, MeteredWorld, breakdowns
from evengrid.configuring.settings import with_settings
from evengrid_agents.core import Output
from evengrid_grid.minimax.solution import solve_grid
from evengrid_grid.random_grids import random_grid
from evengrid_grid.schema.forest import forest_of
from evengrid_grid.schema.steady_state import OperatingPoint, steady_state
from evengrid_plant.observing import grid_at

SETTLE_S = 14.0
SLACK = 1e-3
"""Ten times the change of a boundary flow that an agent notices."""


@dataclass
class Outcome:
    checks: int = 0
    """Settled states of an island with broken communication."""
    worse_by: list[float] = field(default_factory=list)
    """For each that was worse than with frozen set-points, by how much."""
    outside_limits: bool = False
    """An agent sent a set-point beyond the limits that its meter had shown it."""
    gap_after_healing: float = 0.0


class AuditedWorld(MeteredWorld):
    """Checks set-points as they are sent."""

    def _publish(self, bus: str, output: Output) -> None:
        if output.setpoint and output.setpoint.setpoint_kw is not None:
            inverter = self._newest[bus].inverter
            within = (
                inverter is not None and inverter.min_kw <= output.setpoint.setpoint_kw <= inverter.max_kw
            )
            self.outside_limits |= not within
        super()._publish(bus, output)


class Schedule:
    """Bursts of one to three disturbances, 1 ms to 3 s apart, each followed by time to settle."""

    def __init__(self, seed: int, law: str, tell: Callable[[str], None] = lambda text: None) -> None:
        self._random = random.Random(f"faults {seed}")
        self._tell = tell
        network = POOR_NETWORK if seed % 3 == 0 else None
        self._grid = with_settings(random_grid(seed, 10), law=law, network=network)
        self._world = AuditedWorld(self._grid, seed=seed)
        self.outcome = Outcome()

    def play(self) -> Outcome:
        world = self._world
        rng = self._random
        self._wait(4.0)
        for _ in range(3):
            for _ in range(rng.randint(1, 3)):
                self._wait(math.exp(rng.uniform(math.log(1e-3), math.log(3))))
                self._tell(f"{world.now_s:8.3f} s  {self._disturb()}")
                frozen_kw = self._setpoints_kw()
            self._wait(SETTLE_S)
            self._compare_with(frozen_kw)
        world.heal()
        self._wait(SETTLE_S)
        best = solve_grid(grid_at(self._grid, world.snapshot()), "lp")
        self.outcome.gap_after_healing = abs(
            (world.plant.summary().worst_loading or 0.0) - best.worst_loading
        )
        self._tell(f"{world.now_s:8.3f} s  healed: {self.outcome.gap_after_healing:.2g} from the optimum")
        self.outcome.outside_limits = world.outside_limits
        return self.outcome

    def _wait(self, span_s: float) -> None:
        self._world.run_until(self._world.now_s + span_s)

    def _setpoints_kw(self) -> dict[str, float]:
        return self._world.plant.summary().setpoints_kw

    def _disturb(self) -> str:
        world = self._world
        rng = self._random
        grid = self._grid
        bus = rng.choice(grid.buses).id
        supplier = rng.choice(list(grid.suppliers))
        line = rng.choice(grid.lines)
        ends = (line.from_bus, line.to_bus)
        own = grid.suppliers[supplier]
        gear = world.plant.equipment
        perform = world.performing
        is_on = gear.supplying[gear.bus(supplier)]
        choices = [
            *breakdowns(world, bus, ends),
            Disturbance(5, f"step the load at {bus}", perform(bus=bus, load_kw=rng.uniform(0, 35))),
            Disturbance(
                1, f"limit {supplier}", perform(bus=supplier, max_kw=rng.uniform(own.min_kw, own.max_kw))
            ),
            Disturbance(1, f"switch {supplier}", perform(bus=supplier, online=not is_on)),
            Disturbance(
                2, f"switch {line.name}", perform(line=ends, closed=not gear.closed[gear.line(*ends)])
            ),
        ]
        (chosen,) = rng.choices(choices, [each.weight for each in choices])
        chosen.action()
        return chosen.text

    def _compare_with(self, frozen_kw: dict[str, float]) -> None:
        world = self._world
        grid = grid_at(self._grid, world.snapshot())
        frozen = steady_state(grid, frozen_kw)
        settled = steady_state(grid, self._setpoints_kw())
        closed = {frozenset((line.from_bus, line.to_bus)) for line in grid.lines if line.closed}
        troubled = (
            world.dead | world.frozen.keys() | {link[0] for link in world.cut if frozenset(link) in closed}
        )
        for island in forest_of(grid).islands:
            buses = {grid.buses[bus].id for bus in island}
            if len(island) > 1 and grid.buses[island[0]].supplier and (world.broker_down or buses & troubled):
                now = _worst(settled, buses)
                then = _worst(frozen, buses)
                self.outcome.checks += 1
                if now > then + SLACK:
                    self.outcome.worse_by.append(now - then)
                self._tell(f"{world.now_s:8.3f} s  settled at {now:.4f}; frozen set-points give {then:.4f}")


def _worst(point: OperatingPoint, buses: set[str]) -> float:
    return max(
        (line.loading for line in point.lines if line.controllable and line.from_bus in buses), default=0.0
    )
