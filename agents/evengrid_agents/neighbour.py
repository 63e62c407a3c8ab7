"""The link to one neighbour: what was last heard on it, whether that can be trusted, and when to send.

A link is "up" only while each end hears the other's present run, so both ends agree on it, give or
take a message. Nothing is acknowledged one by one. A receiver that sees a gap in the sequence asks
for repeats instead, so a healthy link at rest costs one message a heartbeat.
"""

import math

from msgspec import Struct

from evengrid_agents.config import AgentConfig
from evengrid_broker.protocol.messages import Link, Probe, Sums, Sweeps
from evengrid_broker.protocol.telemetry import Contact

RESOLUTION = 2e-5
"""An estimate that has moved by less than this is not sent ahead of the heartbeat."""
FIRST_REPEAT_S = 0.02
LOSSY_FOR_S = 60.0
NEVER = -math.inf
_NOTHING_SENT = Link(v=1, run=0, seq=0, heard=0, hearing=False, beta=False, phi=0.0)


class LinkPayload(Struct, frozen=True, gc=False, kw_only=True):
    """The part of a link message that the agent's state decides. `Link` explains the fields."""

    beta: bool = False
    waiting: bool = False
    cut_off: bool = False
    sweeps: Sweeps | None = None
    phi: float = 0.0
    sums: Sums | None = None
    notes: dict[str, float] | None = None
    probe: Probe | None = None


def _flags_differ(new: LinkPayload, old: LinkPayload) -> bool:
    return (
        new.beta != old.beta
        or new.waiting != old.waiting
        or new.cut_off != old.cut_off
        or new.sweeps != old.sweeps
        or new.probe != old.probe
    )


def _estimates_differ(new: LinkPayload, old: LinkPayload) -> bool:
    if abs(new.phi - old.phi) > RESOLUTION:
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


class Neighbour:
    """This bus's end of the link to one neighbour."""

    def __init__(self, name: str, config: AgentConfig, *, hurries_estimates: bool = True) -> None:
        """Unless it `hurries_estimates`, a new estimate or sum waits for the next message."""
        self._hurries_estimates = hurries_estimates
        self.name = name
        self.contact: Contact = "waiting"
        self.overdue = False
        """True if the neighbour is in touch, but its next message is late."""
        self.last: Link | None = None
        """The newest message, which came at `heard_s`. It counts only while the contact is "up"."""
        self.heard_s = NEVER
        self.wake_s = NEVER
        """The next time at which the contact may change or a message falls due. `next_message` sets it."""
        self._config = config
        self._hearing = False
        """True if this end hears the neighbour. The link is up once both ends do."""
        self._grace_until_s = NEVER
        """Until this time, a neighbour that is not in touch counts as awaited, not as lost."""
        self._lossy_until_s = NEVER
        self._review_s = math.inf
        """The time at which `contact` or `overdue` changes if no message comes."""
        self._sent = _NOTHING_SENT
        """The last message to the neighbour, which was made of `_payload` and went at `_sent_s`."""
        self._payload = LinkPayload()
        self._sent_s = NEVER
        self._estimates_sent_s = NEVER
        self._repeat_s = FIRST_REPEAT_S
        """The pause before a repeat on a lossy link. It doubles while there is no news."""
        self._asked_s = math.inf
        """The time at which new sums were sent, if no message has come since."""
        self._answer_by_s = math.inf
        """The deadline for answering the neighbour's new sums, if they are unanswered."""

    def expect(self, now_s: float) -> None:
        """Allow time for the neighbour to show up before it counts as lost."""
        self._grace_until_s = now_s + 2 * self._config.timeout_s

    def hear(self, now_s: float, link: Link) -> bool:
        """Accept a message from the neighbour. Returns False if it is not newer than the last."""
        last = self.last
        if last:
            if link.run < last.run or (link.run == last.run and link.seq <= last.seq):
                return False
            if self.contact == "up" and link.run != last.run:
                self.expect(now_s)
            elif self.contact == "up" and link.seq > last.seq + 1:
                self._lossy_until_s = now_s + LOSSY_FOR_S
            if self._hurries_estimates and link.sums and link.sums != last.sums:
                self._answer_by_s = min(self._answer_by_s, now_s + self._config.patience_s / 3)
        self.last = link
        self.heard_s = now_s
        self._asked_s = math.inf
        return True

    def review(self, now_s: float, run: int, *, closed: bool, metered: bool) -> None:
        """Bring `contact` and `overdue` up to date."""
        last = self.last
        config = self._config
        lost_s = self.heard_s + config.timeout_s
        fresh = now_s < lost_s
        self._hearing = fresh and closed and metered
        self.overdue = False
        self._review_s = math.inf
        if not (closed and metered):
            self.contact = "waiting" if closed else "open"
            return
        if last and fresh and last.hearing and last.heard == run:
            late_s = min(self.heard_s + config.overdue_s, self._asked_s + config.patience_s)
            self.contact = "up"
            self.overdue = now_s >= late_s
            self._grace_until_s = NEVER
            self._review_s = lost_s if self.overdue else late_s
            return
        if self.contact == "open":
            self.expect(now_s)
        if now_s < self._grace_until_s:
            self.contact = "waiting"
            self._review_s = self._grace_until_s
        elif fresh:
            self.contact = "deaf"
            self._review_s = lost_s
        else:
            self.contact = "silent"

    def next_message(self, now_s: float, run: int, payload: LinkPayload) -> Link | None:
        """The message to send now, if one is due. Sets `wake_s`.

        Flags and sweeps go at once, estimates once an interval, and otherwise there is a heartbeat.
        """
        config = self._config
        last = self.last
        sent = self._sent
        heard = last.run if last else 0
        lossy = now_s < self._lossy_until_s
        hearing = self._hearing
        repeating = hearing and (lossy or (last is not None and last.lossy))
        urgent = run != sent.run or heard != sent.heard or hearing != sent.hearing or lossy != sent.lossy
        moved = False
        if payload != self._payload:
            urgent = urgent or _flags_differ(payload, self._payload)
            moved = payload.notes != self._payload.notes
            moved |= self._hurries_estimates and _estimates_differ(payload, self._payload)
        due_s = min(self._sent_s + (self._repeat_s if repeating else config.heartbeat_s), self._answer_by_s)
        if moved:
            due_s = min(due_s, self._estimates_sent_s + config.interval_s)
        if not urgent and now_s < due_s - 1e-9:
            self.wake_s = min(due_s, self._review_s)
            return None
        if moved:
            self._estimates_sent_s = now_s
            if payload.sums and payload.sums != sent.sums:
                self._asked_s = min(self._asked_s, now_s)
        if self._asked_s == now_s:
            self._review_s = min(self._review_s, now_s + config.patience_s)
        is_news = urgent or moved
        self._repeat_s = FIRST_REPEAT_S if is_news else min(2 * self._repeat_s, config.heartbeat_s / 5)
        self.wake_s = min(now_s + (self._repeat_s if repeating else config.heartbeat_s), self._review_s)
        self._answer_by_s = math.inf
        self._payload = payload
        self._sent_s = now_s
        self._sent = Link(
            v=1,
            run=run,
            seq=sent.seq + 1,
            heard=heard,
            hearing=hearing,
            lossy=lossy,
            beta=payload.beta,
            phi=payload.phi,
            waiting=payload.waiting,
            cut_off=payload.cut_off,
            sums=payload.sums,
            sweeps=payload.sweeps,
            notes=payload.notes,
            probe=payload.probe,
        )
        return self._sent


class NeighbourSummary:
    """The flags of the bus and its neighbours, as counts, so that leaving one out is a subtraction."""

    __slots__ = ("cut_off", "heard", "supplied", "waiting")

    def __init__(self, *, supplied: bool, waiting: bool) -> None:
        self.heard: dict[str, Link] = {}
        """The latest message of each neighbour that is in touch."""
        self.supplied = int(supplied)
        self.waiting = int(waiting)
        self.cut_off = 0

    def count(self, neighbour: Neighbour) -> None:
        link = neighbour.last
        if neighbour.contact == "up" and link:
            self.heard[neighbour.name] = link
            self.supplied += link.beta
            self.waiting += link.waiting + neighbour.overdue
            self.cut_off += link.cut_off
        elif neighbour.contact == "waiting":
            self.waiting += 1
        elif neighbour.contact != "open":
            self.cut_off += 1
