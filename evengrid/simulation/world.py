"""A whole microgrid in virtual time: an event queue in place of the broker and the clock."""

import heapq
import math
import random
from collections.abc import Iterator

from msgspec.structs import replace

from evengrid.configuring.agent_configs import agent_configs
from evengrid_agents.config import AgentConfig
from evengrid_agents.core import AgentCore, Output
from evengrid_agents.laws.law import Law, find_law
from evengrid_broker.protocol.messages import Link, Meter, SetPoint
from evengrid_broker.protocol.wire import Unsendable, as_received
from evengrid_grid.errors import EvengridError, printable
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.scenario import Communication
from evengrid_grid.state import State
from evengrid_plant.core import Plant

REORDER_WITHIN_S = 0.05
"""A reordered message is held back by up to this long."""

Post = tuple[str, Link | Meter | SetPoint | None]
"""A delivery: the sender and the message, or None for a wake-up."""
PLANT = ""
"""The plant's name as a sender or receiver, which no bus can have."""


def _with_wrong_impedances(config: AgentConfig, error: float, *, seed: int) -> AgentConfig:
    """Put each resistance and reactance off by up to the share `error`, the same at both ends of its line."""
    if not (config.site and error):
        return config
    lines = {}
    for neighbour, line in config.site.lines.items():
        rng = random.Random(f"impedances {seed} {line.name}")
        r_ohm = line.r_ohm * rng.uniform(1 - error, 1 + error)
        lines[neighbour] = replace(line, r_ohm=r_ohm, x_ohm=line.x_ohm * rng.uniform(1 - error, 1 + error))
    return replace(config, site=replace(config.site, lines=lines))


class World:
    """A plant and its agents. A seed fixes the run. Meters and set-points take one hop and are never lost."""

    def __init__(
        self, grid: AnyGrid, *, seed: int = 0, law: type[Law] | None = None, play: bool = True
    ) -> None:
        self.grid = grid
        self._seed = seed
        self._law = law or find_law(grid.control.law)
        self.now_s = 0.0
        self.messages = 0
        self.plant = Plant(grid, seed=seed, play=play)
        if self._law.fails_safe:
            # A live plant plays its scenario only once the agents are there, and hold idle chargers off.
            for device in self.plant.equipment.by_id.values():
                if (reading := device.reading()).charging:
                    device.ask(reading.at_current(0.0))
        self.plant.start()
        self._plant_epoch_s = 0.0
        self._random = random.Random(f"links {seed}")
        self._communication = grid.scenario.network
        self._configs = {
            config.bus: _with_wrong_impedances(config, self._communication.impedance_error, seed=seed)
            for config in agent_configs(self.plant.network)
        }
        skews = random.Random(f"skews {seed}")
        self._meter_late_s = {
            bus: skews.uniform(0, self._communication.meter_skew_s) for bus in self._configs
        }
        self.agents = {
            bus: AgentCore(config, self._law, now_s=0.0, run=1) for bus, config in self._configs.items()
        }
        # Deliveries are grouped by instant and receiver, as a live agent takes all that has arrived at once.
        self._instants: list[float] = []
        self._queue: dict[float, dict[str, list[Post]]] = {}
        self._wake_s = dict.fromkeys(self.agents, math.inf)
        self._last_arrival_s: dict[tuple[str, str], float] = {}
        self._plant_due_s = 0.0

    def run_until(self, end_s: float) -> None:
        instants = self._instants
        while (now_s := min(instants[0] if instants else math.inf, self._plant_due_s)) <= end_s + 1e-9:
            self.now_s = max(self.now_s, now_s)
            if self._plant_due_s <= now_s:
                self._run_plant()
                continue
            for receiver, posts in self._queue.pop(heapq.heappop(instants)).items():
                self._deliver(receiver, posts)
        self.now_s = max(self.now_s, end_s)

    def catch_up(self) -> None:
        """Bring a plant at rest up to now. It lags by up to a heartbeat, in which time and energy count."""
        self._catch_up_at_rest()
        self._plant_due_s = min(self._plant_due_s, self._plant_epoch_s + self.plant.due_s)

    def snapshot(self) -> State:
        """The plant's state as of its last tick, dated now. Taking it does not advance the plant."""
        return replace(self.plant.snapshot(), t_s=round(self.now_s, 6))

    def disturbed(self) -> Plant:
        """The plant, brought up to now, for a change from outside the scenario."""
        self.plant.advance(self.now_s - self._plant_epoch_s)
        self._plant_due_s = self.now_s
        return self.plant

    def _catch_up_at_rest(self) -> None:
        if self.plant.physics.at_rest and self.now_s - self._plant_epoch_s > self.plant.now_s:
            self.plant.advance(self.now_s - self._plant_epoch_s)

    def _run_plant(self) -> None:
        plant = self.plant
        clock_s = self.now_s - self._plant_epoch_s
        if plant.due_s <= clock_s + 1e-8:
            plant.advance(plant.due_s)
        self._catch_up_at_rest()
        for bus, meter in plant.read_meters(clock_s + 1e-8):
            self._send(PLANT, bus, meter)
        self._plant_due_s = self._plant_epoch_s + min(plant.due_s, plant.meters.due_s)

    def _deliver(self, receiver: str, posts: list[Post]) -> None:
        now_s = self.now_s
        if receiver == PLANT:
            self._catch_up_at_rest()
            all_taken = True
            for sender, message in posts:
                assert isinstance(message, SetPoint)
                all_taken &= self.plant.take_setpoint(sender, message)
            # A set-point that is taken waits for the plant's tick. A dropped one has a reading sent at once.
            due_s = self.plant.due_s if all_taken else min(self.plant.due_s, self.plant.meters.due_s)
            self._plant_due_s = min(self._plant_due_s, self._plant_epoch_s + due_s)
            return
        agent = self.agents[receiver]
        has_news = False
        for sender, message in posts:
            if isinstance(message, Link):
                has_news |= not agent.take_link(now_s, sender, message)
            elif isinstance(message, Meter):
                has_news |= not agent.take_meter(now_s, message)
        if not has_news and now_s < self._wake_s[receiver]:
            return
        output = agent.step(now_s)
        self._publish(receiver, output)
        if output.wake_s == math.inf:  # a dark bus without lines waits for its meter alone
            self._wake_s[receiver] = math.inf
            return
        # Rounded up to a whole microsecond, like all instants, so that simultaneous things coincide.
        wake_s = math.ceil(output.wake_s * 1e6 + 1e-3) / 1e6
        if wake_s != self._wake_s[receiver]:
            self._wake_s[receiver] = wake_s
            self._post(wake_s, receiver, (receiver, None))

    def _publish(self, bus: str, output: Output) -> None:
        if output.setpoint:
            self._send(bus, PLANT, output.setpoint)
        for neighbour, link in output.links:
            self._send(bus, neighbour, link)
        self.messages += len(output.links)

    def _send(self, sender: str, receiver: str, message: Link | Meter | SetPoint) -> None:
        try:
            message = as_received(message)
        except Unsendable as error:
            route = f"from {sender or 'the plant'} to {receiver or 'the plant'}"
            raise EvengridError(
                f"a message {route} would not cross the wire: {printable(str(error))}"
            ) from None
        communication = self._communication
        if isinstance(message, Link) and (
            communication.loss
            or communication.jitter_ms
            or communication.duplication
            or communication.reordering
        ):
            for at_s in self._arrivals_s(communication, (sender, receiver)):
                self._post(round(at_s, 6), receiver, (sender, message))
        else:
            late_s = self._meter_late_s[receiver] if sender == PLANT else 0.0
            self._post(
                round(self.now_s + late_s + communication.delay_ms / 1000, 6), receiver, (sender, message)
            )

    def _arrivals_s(self, communication: Communication, link: tuple[str, str]) -> Iterator[float]:
        rng = self._random
        for _ in range(1 + (rng.random() < communication.duplication)):
            if rng.random() < communication.loss:
                continue
            at_s = (
                self.now_s
                + max(0.0, communication.delay_ms + rng.uniform(-1, 1) * communication.jitter_ms) / 1000
            )
            if rng.random() < communication.reordering:
                yield at_s + rng.uniform(0, REORDER_WITHIN_S)
            else:  # jitter alone keeps the order, as TCP does
                self._last_arrival_s[link] = at_s = max(at_s, self._last_arrival_s.get(link, 0.0))
                yield at_s

    def _post(self, at_s: float, receiver: str, post: Post) -> None:
        by_receiver = self._queue.get(at_s)
        if by_receiver is None:
            by_receiver = self._queue[at_s] = {}
            heapq.heappush(self._instants, at_s)
        by_receiver.setdefault(receiver, []).append(post)
