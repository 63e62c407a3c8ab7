"""A simulated microgrid whose agents, links, broker and plant can be broken and mended."""

import math
from collections import deque

from evengrid.simulation.world import PLANT, Post, World
from evengrid_agents.core import AgentCore
from evengrid_broker.protocol.messages import Link, Meter, SetPoint
from evengrid_grid.schema.grid import AnyGrid
from evengrid_plant.core import Plant


class FaultyWorld(World):
    def __init__(self, grid: AnyGrid, *, seed: int = 0) -> None:
        super().__init__(grid, seed=seed, play=False)
        self.dead: set[str] = set()
        self.frozen: dict[str, list[list[Post]]] = {}
        """The batches of messages that have queued up for each frozen agent."""
        self.cut: set[tuple[str, str]] = set()
        """Routes that carry nothing, as (sender, receiver). Either may be `PLANT`."""
        self.broker_down = False
        self._runs = 1
        self._sent: deque[tuple[str, str, Link | Meter | SetPoint]] = deque(maxlen=5000)

    def kill(self, bus: str) -> None:
        self.frozen.pop(bus, None)
        self.dead.add(bus)

    def freeze(self, bus: str) -> None:
        if bus not in self.dead:
            self.frozen.setdefault(bus, [])

    def restart(self, bus: str, *, run: int | None = None) -> None:
        """Replace the agent by one that remembers nothing. A low `run` imitates a clock that was set back."""
        self.frozen.pop(bus, None)
        self.dead.discard(bus)
        self.agents[bus] = AgentCore(
            self._configs[bus], self._law, now_s=self.now_s, run=run or self._next_run()
        )
        self._wake_s[bus] = math.inf

    def revive(self, bus: str) -> None:
        """Thaw a frozen agent, which then works through its queued messages; restart a dead one."""
        if bus in self.dead:
            self.restart(bus)
        for posts in self.frozen.pop(bus, []):
            self._deliver(bus, posts)

    def restart_plant(self) -> None:
        """Replace the plant by one that starts from the grid file, as a restarted process does."""
        self.plant = Plant(self.grid, run=self._next_run(), seed=self._seed, play=False)
        self.plant.start()
        self._plant_epoch_s = self._plant_due_s = self.now_s

    def replay(self, count: int) -> None:
        """Deliver old messages once more."""
        old = list(self._sent)
        for sender, receiver, message in self._random.sample(old, min(count, len(old))):
            self._send(sender, receiver, message)

    def heal(self) -> None:
        self.cut.clear()
        self.broker_down = False
        for bus in sorted(self.dead | self.frozen.keys()):
            self.revive(bus)

    def _next_run(self) -> int:
        self._runs += 1000
        return self._runs

    def _send(self, sender: str, receiver: str, message: Link | Meter | SetPoint) -> None:
        if not self.broker_down and (sender, receiver) not in self.cut:
            self._sent.append((sender, receiver, message))
            super()._send(sender, receiver, message)

    def _deliver(self, receiver: str, posts: list[Post]) -> None:
        if receiver in self.frozen:
            self.frozen[receiver].append(posts)
        elif receiver == PLANT or receiver not in self.dead:
            super()._deliver(receiver, posts)
