"""A simulated site whose solves are counted from the messages between its agents."""

import random
from dataclasses import dataclass, field

from evengrid.simulation.world import World
from evengrid_broker.protocol.messages import Link, Meter, SetPoint, Sweeps
from evengrid_grid.network import Network
from evengrid_grid.points import SitePoint, site_point_of
from evengrid_grid.schema.scenario import Communication, Scenario
from evengrid_grid.schema.site import Site

STILL_CLOCK = 1e-9
"""As a scenario's `speed_up`: no battery fills, so that the optimum stays where it is."""
ROUGH = Communication(impedance_error=0.3, meter_noise=0.01, meter_skew_s=0.5, loss=0.2)
RESPONSES_S = (1.0, 10.0)


@dataclass
class Solved:
    began_s: float
    verdict: str = ""
    round_trips: int = 1
    messages: int = 0
    applied_after: int | None = None
    """The iterations after which devices were given an early iterate."""
    steps: set[int] = field(default_factory=set)
    """The sweeps that were iterations."""

    @property
    def iterations(self) -> int:
        return len(self.steps)


class LoggedWorld(World):
    grid: Site

    def __init__(self, site: Site, *, seed: int = 0) -> None:
        super().__init__(site, seed=seed)
        self.solves: dict[str, Solved] = {}
        self._said: dict[tuple[str, str], Sweeps] = {}
        self._busy_s = 0.0

    @property
    def ended(self) -> list[Solved]:
        return [each for each in self.solves.values() if each.verdict]

    def point(self) -> SitePoint:
        self.catch_up()
        return site_point_of(Network(self.grid), self.snapshot())

    def run_until_quiet(self, *, for_s: float = 3.0, at_most_s: float = 900.0) -> bool:
        """Until the plant is at rest and no solve has gone on for a while. Returns whether that happened."""
        end_s = self.now_s + at_most_s
        self._busy_s = self.now_s
        while self.now_s < min(self._busy_s + for_s, end_s):
            self.run_until(self.now_s + 0.5)
            if not self.plant.physics.at_rest:
                self._busy_s = self.now_s
        return self.now_s < end_s

    def _send(self, sender: str, receiver: str, message: Link | Meter | SetPoint) -> None:
        if (
            isinstance(message, Link)
            and message.sweeps
            and message.sweeps != self._said.get((sender, receiver))
        ):
            self._said[sender, receiver] = message.sweeps
            self._busy_s = self.now_s
            self._note(message.sweeps)
        super()._send(sender, receiver, message)

    def _note(self, sweeps: Sweeps) -> None:
        if (order := sweeps.order) and order.newton:
            solved = self.solves.setdefault(order.solve, Solved(began_s=self.now_s))
            solved.round_trips = max(solved.round_trips, order.sweep + 1)
            if order.newton.apply and solved.applied_after is None:
                solved.applied_after = solved.iterations
            if order.newton.steps:
                solved.steps.add(order.sweep)
        if (dispatch := sweeps.dispatch) and dispatch.newton and not self.solves[dispatch.solve].verdict:
            self.solves[dispatch.solve].verdict = dispatch.newton.verdict
        about = sweeps.order or sweeps.report or sweeps.dispatch
        if about and about.solve in self.solves:
            self.solves[about.solve].messages += 1


def at_a_standstill(site: Site, network: Communication = Communication()) -> Site:  # noqa: B008 (it is frozen)
    return site.model_copy(update={"scenario": Scenario(speed_up=STILL_CLOCK, network=network)})


def made_rough(site: Site, seed: int) -> Site:
    """With wrong cable data, poor meters, slow devices and lost messages."""
    rng = random.Random(f"responses {seed}")
    devices = [each.model_copy(update={"response_s": rng.uniform(*RESPONSES_S)}) for each in site.devices]
    return at_a_standstill(site.model_copy(update={"devices": tuple(devices)}), ROUGH)
