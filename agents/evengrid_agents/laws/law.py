"""What a control law sees, and what it may decide. Subclass `Law` to plug in your own."""

import importlib
import math
from dataclasses import dataclass, field
from typing import ClassVar

from evengrid_agents.config import AgentConfig
from evengrid_broker.protocol.messages import Link, Meter, Sums, Sweeps
from evengrid_broker.protocol.telemetry import Aloneness, ConsensusTerms, HeldBack
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.errors import EvengridError, suggestion
from evengrid_grid.state import DeviceSetPoint, TapBlock


@dataclass(slots=True)
class LocalView:
    """Everything that one bus knows at one instant."""

    now_s: float
    meter: Meter
    heard: dict[str, Link]
    """The latest message of each neighbour that is in touch."""
    setpoint_kw: float
    """The supplier's present set-point, or 0 at a bus without a supplier."""
    estimate: float
    """The highest loading downstream of this bus."""
    others: Sums
    """Sums over the estimates of all the other suppliers that are in touch."""
    waiting: bool
    """True while some data is missing or late. Rates are not applied meanwhile."""
    cut_off: bool
    """True while part of the island is out of touch."""

    @property
    def average(self) -> float:
        """The mean estimate over all suppliers, this one included."""
        count = self.others.count + bool(self.meter.inverter)
        return (self.others.total + (self.estimate if self.meter.inverter else 0.0)) / max(count, 1)


@dataclass(slots=True)
class Decision:
    """Give a set-point, a rate, or both to move to that set-point at that speed.

    The agent keeps either within the supplier's limits and ramp.
    """

    setpoint_kw: float | None = None
    rate_kw_per_s: float = 0.0
    notes: dict[str, dict[str, float]] = field(default_factory=dict)
    """Numbers for each neighbour's law, which finds them in `view.heard[name].notes`."""
    wake_s: float = math.inf
    """Decide again at this time, even if no message comes."""
    remarks: list[tuple[str, str]] = field(default_factory=list)
    """Lines for the log, each with a one-word name for its kind."""
    droop_kw_per_hz: float | None = None
    saturated: bool | None = None
    """If given, whether the supplier counts as saturated in the sums. By default it does at a limit."""
    sweeps: dict[str, Sweeps] = field(default_factory=dict)
    devices: dict[str, DeviceSetPoint] | None = None
    """Set-points for a site's devices, in place of one for the bus. A device left out goes by its wish."""
    tap_block: TapBlock | None = None
    """With `devices`: the way in which the tap changer that holds this bus's voltage may not move it."""
    why: list[str] | None = None
    """The limits that bind at this bus and the devices that yield, in words, for the agent's status."""
    alone: Aloneness | None = None
    """For the agent's status: what a law does that is cut off and acts without its neighbours."""
    consensus: ConsensusTerms | None = None
    """The values behind a rate of the paper's law, for the agent's status and log."""
    held_back: list[HeldBack] | None = None
    """What the law keeps room for at this bus, for the agent's status."""
    short_kwh: dict[str, float] | None = None
    """By charger, what its car will lack at its departure, for the agent's status."""


class Law:
    """Leaves the set-point alone. Every bus has its own instance, made anew after a meter outage."""

    needs_sums: ClassVar[bool] = True
    """Whether the law reads `others` or `average`. If not, the agent neither keeps nor sends sums."""
    needs_estimates: ClassVar[bool] = True
    """Whether the law reads `estimate`. If not, a site's agents send estimates only with other messages."""
    fails_safe: ClassVar[bool] = False
    """Whether a site's devices go to their `fallback_kw` by themselves if the agent falls silent."""

    def __init__(self, config: AgentConfig) -> None:
        self.config = config

    def decide(self, view: LocalView) -> Decision:
        """Called at every bus, with or without a supplier, after each batch of messages."""
        return Decision()

    def inherit(self, former: "Law") -> None:
        """Called after an outage with the bus's last law, for what is worth keeping of it."""

    @classmethod
    def while_dark(cls, config: AgentConfig, meter: Meter, dark_s: float) -> dict[str, DeviceSetPoint] | None:
        """Set-points for a site's devices once their bus has been dark for `dark_s`, or None."""
        return None


class NoControl(Law):
    """Moves nothing. Its agents only estimate, for the displays."""

    needs_estimates = False


def find_law(name: str) -> type[Law]:
    """A built-in law, or a user's own as module:Class. Only flags and the API name one; no file can."""
    path = CONTROLLERS[name].law if name in CONTROLLERS else name
    module, _, attribute = path.partition(":")
    if not (module and attribute):
        choices = f"; choose from {', '.join(CONTROLLERS)}, or give your own as module:Class"
        raise EvengridError(f"unknown controller {name!r}{suggestion(name, CONTROLLERS) or choices}")
    try:
        law = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, TypeError) as error:
        raise EvengridError(f"cannot load the controller {name!r}: {error}") from None
    if not (isinstance(law, type) and issubclass(law, Law)):
        raise EvengridError(f"the controller {name!r} is not a subclass of evengrid.Law")
    return law
