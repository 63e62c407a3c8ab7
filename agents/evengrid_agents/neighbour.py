"""One link: what was last heard on it, whether that can be trusted, and when to speak.

A link is "up" only while each end hears the other's present run, so both ends agree on it, give or
take a message. Nothing is acknowledged one by one. A receiver that sees a gap in the sequence asks
for repeats instead, so a healthy link at rest costs one message a heartbeat.
"""

import math
from typing import NamedTuple

from evengrid_agents.config import AgentConfig
from evengrid_broker.protocol.messages import Link, Sums, Sweeps
from evengrid_broker.protocol.telemetry import Contact

RESOLUTION = 2e-5
"""An estimate that has moved by less is not news."""
LOSSY_FOR_S = 60.0
FIRST_REPEAT_S = 0.02
NEVER = -math.inf


class Saying(NamedTuple):
    """What the agent has to say on one link."""

    beta: bool = False
    waiting: bool = False
    cut_off: bool = False
    sweeps: Sweeps | None = None
    phi: float = 0.0
    sums: Sums | None = None
    notes: dict[str, float] | None = None


class Neighbour:
    def __init__(self, name: str, config: AgentConfig) -> None:
        self.name = name
        self.capacity_kw = config.capacities_kw[name]
        self.contact: Contact = "waiting"
        self.overdue = False
        self.last: Link | None = None
        self.heard_s = self.wake_s = NEVER
        self._heartbeat_s = config.heartbeat_s
        self._interval_s = config.interval_s
        self._timeout_s = config.timeout_s
        self._overdue_s = config.overdue_s
        self._patience_s = config.patience_s
        self._grace_until_s = self._lossy_until_s = self._sent_s = self._estimates_sent_s = NEVER
        self._asked_s = self._answer_by_s = self._review_s = math.inf
        self._hearing = False
        self._seq = 0
        self._repeat_s = FIRST_REPEAT_S
        self._sent = Saying()
        self._sent_header: tuple[int, int, bool, bool] | None = None

    def expect(self, now_s: float) -> None:
        """Allow time for the neighbour to show up before it counts as lost."""
        self._grace_until_s = now_s + 2 * self._timeout_s

    def hear(self, now_s: float, link: Link) -> bool:
        """Returns False for a message that is not newer than the last."""
        if last := self.last:
            if (link.run, link.seq) <= (last.run, last.seq):
                return False
            if self.contact == "up" and link.run != last.run:
                self.expect(now_s)
            elif self.contact == "up" and link.seq > last.seq + 1:
                self._lossy_until_s = now_s + LOSSY_FOR_S
            if link.sums and link.sums != last.sums:
                self._answer_by_s = min(self._answer_by_s, now_s + self._patience_s / 3)
        self.last = link
        self.heard_s = now_s
        self._asked_s = math.inf
        return True

    def review(self, now_s: float, run: int, closed: bool, sighted: bool) -> None:
        """Bring `contact` and `overdue` up to date."""
        last = self.last
        lost_s = self.heard_s + self._timeout_s
        fresh = now_s < lost_s
        self._hearing = fresh and closed and sighted
        self.overdue = False
        self._review_s = math.inf
        if not (closed and sighted):
            self.contact = "waiting" if closed else "open"
            return
        if last and fresh and last.hearing and last.heard == run:
            late_s = min(self.heard_s + self._overdue_s, self._asked_s + self._patience_s)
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

    def speak(self, now_s: float, run: int, saying: Saying) -> Link | None:
        """The message to send now, if one is due. Sets `wake_s`.

        Flags and sweeps go at once; estimates at most once an interval.
        """
        last = self.last
        sent = self._sent
        lossy = now_s < self._lossy_until_s
        header = (run, last.run if last else 0, self._hearing, lossy)
        urgent = header != self._sent_header or saying[:4] != sent[:4]
        moved = saying != sent and _estimates_differ(saying, sent)
        repeating = self._hearing and (lossy or bool(last and last.lossy))
        due_s = min(self._sent_s + (self._repeat_s if repeating else self._heartbeat_s), self._answer_by_s)
        if moved:
            due_s = min(due_s, self._estimates_sent_s + self._interval_s)
        if not urgent and now_s < due_s - 1e-9:
            self.wake_s = min(due_s, self._review_s)
            return None
        if moved:
            self._estimates_sent_s = now_s
            if saying.sums and self._asked_s == math.inf and saying.sums != sent.sums:
                self._asked_s = now_s
                self._review_s = min(self._review_s, now_s + self._patience_s)
        self._repeat_s = FIRST_REPEAT_S if urgent or moved else min(2 * self._repeat_s, self._heartbeat_s / 5)
        self._sent = saying
        self._sent_header = header
        self._sent_s = now_s
        self._answer_by_s = math.inf
        self.wake_s = min(now_s + (self._repeat_s if repeating else self._heartbeat_s), self._review_s)
        self._seq += 1
        beta, waiting, cut_off, sweeps, phi, sums, notes = saying
        return Link(
            1,
            run,
            self._seq,
            header[1],
            self._hearing,
            beta,
            phi,
            waiting,
            cut_off,
            lossy,
            sums,
            sweeps,
            notes,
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
