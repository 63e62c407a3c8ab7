"""The newton law at one bus. In touch with the root it takes part in solves, and else it acts alone."""

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.law import Decision, Law, LocalView
from evengrid_agents.laws.newton.alone import Alone
from evengrid_agents.laws.newton.arithmetic import NewtonArithmetic
from evengrid_agents.laws.newton.bus import OwnBus
from evengrid_agents.laws.newton.teller import Teller
from evengrid_agents.rounds.election import Election, elect
from evengrid_agents.rounds.rounds import Rounds
from evengrid_broker.protocol.messages import Meter
from evengrid_grid.newton.problem import black_start
from evengrid_grid.state import DeviceSetPoint

BLACK_START_EVERY = 3
"""In heartbeats."""


class NewtonLaw(Law):
    needs_sums = False
    fails_safe = True

    # From the first reading on.
    bus: OwnBus
    arithmetic: NewtonArithmetic
    rounds: Rounds

    def __init__(self, config: AgentConfig) -> None:
        super().__init__(config)
        self._has_begun = False
        self._teller = Teller()
        self._alone: Alone | None = None
        self._uplink = config.site.uplink if config.site else None
        """Where the root last was."""
        self._last_kw: dict[str, float] = {}
        """What each device did when all was last in touch."""

    @classmethod
    def while_dark(cls, config: AgentConfig, meter: Meter, dark_s: float) -> dict[str, DeviceSetPoint] | None:
        if not (config.site and meter.ac):
            return None
        attempt = int(dark_s / (BLACK_START_EVERY * config.heartbeat_s))
        return {
            name: black_start(config.site.devices[name], each, attempt=attempt)
            for name, each in meter.ac.devices.items()
        }

    def decide(self, view: LocalView) -> Decision:
        meter = view.meter
        if not (self.config.site and meter.ac):
            return Decision()
        if not self._has_begun:
            self._has_begun = True
            self.bus = OwnBus(self.config, meter, meter.ac)
            self.arithmetic = NewtonArithmetic(self.bus, self._teller)
            self.rounds = Rounds(self.config.bus, self.arithmetic)
        bus = self.bus
        bus.read(view.now_s, meter, meter.ac)
        is_root = bus.leader is not None
        election = elect(self.config.bus, meter.closed, view.heard, anchored=is_root)
        rooted_through = [name for name, each in election.heard.items() if each.rooted]
        if is_root or rooted_through:
            self._take_place(view, election)
        self.arithmetic.observe(view.now_s)
        sweeps = self.rounds.step(
            view.now_s, election, waiting=view.waiting or not is_root, reading=meter.seq
        )
        self._steer_alone(view, is_rooted=bool(is_root or rooted_through))
        if is_root or rooted_through:
            sweeps = {
                name: replace(each, rooted=is_root or rooted_through != [name])
                for name, each in sweeps.items()
            }
        wakes_s = [self.rounds.wake_s, self.arithmetic.wake_s, *([self._alone.wake_s] if self._alone else [])]
        return Decision(
            devices={name: each.setpoint for name, each in bus.devices.items()},
            wake_s=min(wakes_s),
            remarks=self._teller.take_remarks(),
            sweeps=sweeps,
            why=self._teller.why,
            alone=self._alone.state if self._alone else None,
        )

    def _take_place(self, view: LocalView, election: Election) -> None:
        bus = self.bus
        self._uplink = election.place.parent
        bus.hang_from(self._uplink)
        bus.guard(election.place.boundary)
        if not (view.waiting or self._alone):
            self._last_kw = {name: each.believed.p_kw for name, each in bus.devices.items()}

    def _steer_alone(self, view: LocalView, *, is_rooted: bool) -> None:
        bus = self.bus
        if is_rooted and not self.arithmetic.must_act_alone:
            self._alone = None
            return
        if not is_rooted:
            if not (view.cut_off or self._alone):
                return  # the root is only changing hands
            bus.hang_from(self._uplink if self._uplink and view.meter.closed[self._uplink] else None)
            bus.guard([])
        self._alone = self._alone or Alone(bus, view.now_s, self._last_kw, self._teller)
        self._alone.steer(view.now_s)
