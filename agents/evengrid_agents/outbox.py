"""The sending half of a link: flags and sweeps go at once, estimates once an interval, else a heartbeat."""

import math

from msgspec import Struct

from evengrid_agents.config import AgentConfig
from evengrid_broker.protocol.messages import Link, Probe, Sums, Sweeps

RESOLUTION = 2e-5
"""An estimate that has moved by less is not news."""
FIRST_REPEAT_S = 0.02
NEVER = -math.inf


class Saying(Struct, frozen=True, gc=False, kw_only=True):
    """What the agent has to say on one link. `Link` explains the fields."""

    beta: bool = False
    waiting: bool = False
    cut_off: bool = False
    sweeps: Sweeps | None = None
    phi: float = 0.0
    sums: Sums | None = None
    notes: dict[str, float] | None = None
    probe: Probe | None = None


class LinkHeader(Struct, frozen=True, gc=False, kw_only=True):
    """What a message says about the link itself. `Link` explains the fields."""

    run: int
    heard: int
    hearing: bool
    lossy: bool


class Outbox:
    def __init__(self, config: AgentConfig) -> None:
        self.due_s = NEVER
        """When the next message goes, if nothing changes."""
        self.asked_s = math.inf
        """When new sums were sent, if no message has come since."""
        self.answer_by_s = math.inf
        """The deadline for answering the neighbour's new sums, if they are unanswered."""
        self._config = config
        self._seq = 0
        self._saying = Saying()
        """Of the last message, like `_header` and `_sent_s`."""
        self._header: LinkHeader | None = None
        self._sent_s = NEVER
        self._estimates_sent_s = NEVER
        self._repeat_s = FIRST_REPEAT_S
        """The pause before a repeat on a lossy link. It doubles while there is no news."""

    def post(self, now_s: float, header: LinkHeader, saying: Saying, repeating: bool) -> Link | None:
        """The message to send now, if one is due."""
        config = self._config
        changed = saying != self._saying
        urgent = header != self._header or (changed and _flags_differ(saying, self._saying))
        moved = changed and _estimates_differ(saying, self._saying)
        due_s = min(self._sent_s + (self._repeat_s if repeating else config.heartbeat_s), self.answer_by_s)
        if moved:
            due_s = min(due_s, self._estimates_sent_s + config.interval_s)
        if not urgent and now_s < due_s - 1e-9:
            self.due_s = due_s
            return None
        if moved:
            self._estimates_sent_s = now_s
            if saying.sums and saying.sums != self._saying.sums:
                self.asked_s = min(self.asked_s, now_s)
        self._repeat_s = (
            FIRST_REPEAT_S if urgent or moved else min(2 * self._repeat_s, config.heartbeat_s / 5)
        )
        self._saying = saying
        self._header = header
        self._sent_s = now_s
        self._seq += 1
        self.answer_by_s = math.inf
        self.due_s = now_s + (self._repeat_s if repeating else config.heartbeat_s)
        return Link(
            v=1,
            run=header.run,
            seq=self._seq,
            heard=header.heard,
            hearing=header.hearing,
            beta=saying.beta,
            phi=saying.phi,
            waiting=saying.waiting,
            cut_off=saying.cut_off,
            lossy=header.lossy,
            sums=saying.sums,
            sweeps=saying.sweeps,
            notes=saying.notes,
            probe=saying.probe,
        )


def _flags_differ(new: Saying, old: Saying) -> bool:
    return (
        new.beta != old.beta
        or new.waiting != old.waiting
        or new.cut_off != old.cut_off
        or new.sweeps != old.sweeps
        or new.probe != old.probe
    )


def _estimates_differ(new: Saying, old: Saying) -> bool:
    if abs(new.phi - old.phi) > RESOLUTION or new.notes != old.notes:
        return True
    now = new.sums
    then = old.sums
    if now is None or then is None:
        return now is not then
    return (
        abs(now.total - then.total) > RESOLUTION
        or abs(now.unsaturated_total - then.unsaturated_total) > RESOLUTION
        or abs(now.saturated_max - then.saturated_max) > RESOLUTION
        or now.count != then.count
        or now.unsaturated_count != then.unsaturated_count
    )
