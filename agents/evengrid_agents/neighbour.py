"""One link: what was last heard on it, and whether that can be trusted.

A link is "up" only while each end hears the other's present run, so both ends agree on it, give or
take a message. Nothing is acknowledged one by one. A receiver that sees a gap in the sequence asks
for repeats instead, so a healthy link at rest costs one message a heartbeat.
"""

import math

from evengrid_agents.config import AgentConfig
from evengrid_agents.outbox import NEVER, LinkHeader, Outbox, Saying
from evengrid_broker.protocol.messages import Link
from evengrid_broker.protocol.telemetry import Contact

LOSSY_FOR_S = 60.0


class Neighbour:
    def __init__(self, name: str, config: AgentConfig) -> None:
        self.name = name
        self.contact: Contact = "waiting"
        self.overdue = False
        """In touch, but its next message is late."""
        self.last: Link | None = None
        """The newest message, which came at `heard_s`. It counts only while the contact is "up"."""
        self.heard_s = NEVER
        self.wake_s = NEVER
        """When the contact may change or a message falls due, as of the last `speak`."""
        self._timeout_s = config.timeout_s
        self._overdue_s = config.overdue_s
        self._patience_s = config.patience_s
        self._outbox = Outbox(config)
        self._hearing = False
        """This end's half of being in touch."""
        self._grace_until_s = NEVER
        """Until then a neighbour that is not in touch is awaited, not lost."""
        self._lossy_until_s = NEVER
        self._review_s = math.inf
        """When `contact` or `overdue` changes if no message comes."""

    def expect(self, now_s: float) -> None:
        """Allow time for the neighbour to show up before it counts as lost."""
        self._grace_until_s = now_s + 2 * self._timeout_s

    def hear(self, now_s: float, link: Link) -> bool:
        """Returns False for a message that is not newer than the last."""
        last = self.last
        outbox = self._outbox
        if last:
            if link.run < last.run or (link.run == last.run and link.seq <= last.seq):
                return False
            if self.contact == "up" and link.run != last.run:
                self.expect(now_s)
            elif self.contact == "up" and link.seq > last.seq + 1:
                self._lossy_until_s = now_s + LOSSY_FOR_S
            if link.sums and link.sums != last.sums:
                outbox.answer_by_s = min(outbox.answer_by_s, now_s + self._patience_s / 3)
        self.last = link
        self.heard_s = now_s
        outbox.asked_s = math.inf
        return True

    def review(self, now_s: float, run: int, *, closed: bool, sighted: bool) -> None:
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
            late_s = min(self.heard_s + self._overdue_s, self._outbox.asked_s + self._patience_s)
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
        """The message to send now, if one is due. Sets `wake_s`."""
        last = self.last
        outbox = self._outbox
        lossy = now_s < self._lossy_until_s
        header = LinkHeader(run=run, heard=last.run if last else 0, hearing=self._hearing, lossy=lossy)
        repeating = self._hearing and (lossy or (last is not None and last.lossy))
        link = outbox.post(now_s, header, saying, repeating)
        if link and outbox.asked_s == now_s:
            self._review_s = min(self._review_s, now_s + self._patience_s)
        self.wake_s = min(outbox.due_s, self._review_s)
        return link
