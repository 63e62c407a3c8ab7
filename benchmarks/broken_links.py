"""The ways in which communication breaks in a schedule of faults, on any grid."""

from collections.abc import Callable
from typing import NamedTuple

from evengrid.simulation.faults import FaultyWorld
from evengrid.simulation.world import Post
from evengrid_broker.protocol.messages import Meter, Stamp
from evengrid_grid.names import line_name
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.scenario import Event

POOR_NETWORK = {"delay_ms": 5, "jitter_ms": 4, "loss": 0.1, "duplication": 0.05, "reordering": 0.05}


class Disturbance(NamedTuple):
    weight: int
    text: str
    action: Callable[[], object]


class MeteredWorld(FaultyWorld):
    """Knows each agent's newest reading. What the plant applies proves nothing, since it clamps."""

    def __init__(self, grid: AnyGrid, *, seed: int) -> None:
        super().__init__(grid, seed=seed)
        self.outside_limits = False
        self._newest: dict[str, Meter] = {}

    def _deliver(self, receiver: str, posts: list[Post]) -> None:
        if receiver not in self.frozen and receiver not in self.dead:
            for _, message in posts:
                known = self._newest.get(receiver)
                if isinstance(message, Meter) and (not known or _stamp(message) > _stamp(known)):
                    self._newest[receiver] = message
        super()._deliver(receiver, posts)

    def performing(self, **change: object) -> Callable[[], object]:
        return lambda: self.disturbed().perform(Event.model_validate({"at_s": 0, **change}))


def _stamp(meter: Meter) -> Stamp:
    return Stamp(run=meter.run, seq=meter.seq)


def breakdowns(world: FaultyWorld, bus: str, ends: tuple[str, str]) -> list[Disturbance]:
    """Of this bus's agent, of the link along this line, of the broker and of the plant; and repairs."""
    down = sorted(world.dead | world.frozen.keys())
    line = line_name(*ends)

    def toggle_broker() -> None:
        world.broker_down = not world.broker_down

    return [
        Disturbance(3, f"kill {bus}", lambda: world.kill(bus)),
        Disturbance(2, f"freeze {bus}", lambda: world.freeze(bus)),
        Disturbance(1, f"restart {bus}", lambda: world.restart(bus)),
        Disturbance(2 * bool(down), f"revive {down[:1]}", lambda: world.revive(down[0])),
        Disturbance(1, f"cut the link {line} one way", lambda: world.cut.add(ends)),
        Disturbance(1, f"cut the link {line}", lambda: world.cut.update([ends, ends[::-1]])),
        Disturbance(bool(world.cut), "mend all links", world.cut.clear),
        Disturbance(8 if world.broker_down else 1, "start or stop the broker", toggle_broker),
        Disturbance(1, "restart the plant", world.restart_plant),
        Disturbance(1, "replay old messages", lambda: world.replay(50)),
    ]
