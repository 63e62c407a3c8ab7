"""Loop detection: finding out from messages alone that the closed lines form a loop.

On a tree, what a bus hears never depends on what it has said, so flags, counts and heights settle after
one crossing. In a loop they circulate for ever. A bus that sees them change many times
without a pause therefore sends a probe. Every bus passes the newest probe on to all neighbours but the
one it came from, so one that hears it from a second neighbour lies on a loop. A grid that is merely
slow to settle loses nothing by this.

The bus that found the loop sends a probe that names it, and all who hear that hold still. That probe
meets itself too, and is renewed each heartbeat for as long as it does. Once the loop is opened the
alarm runs out.
"""

import math
from collections.abc import Mapping

from evengrid_agents.config import AgentConfig
from evengrid_agents.neighbour import NEVER
from evengrid_broker.protocol.messages import Link, Probe
from evengrid_grid.names import line_name

SUSPICIOUS_CHANGES = 256
"""The changes on one link that start a probe. With fewer, every tree that deep would be probed."""
SUMS_WEIGHT = 8
"""Sums change only once an interval, not with every hop, so a change of theirs counts for more."""
NAME_HEARTBEATS = 10
"""Each renewal may name another line of the loop. A name is kept this long, but not for ever: that line
may have been opened while a second loop remains."""


class LoopDetector:
    def __init__(self, config: AgentConfig) -> None:
        self.line: str | None = None
        """A line of the loop, while one is known."""
        self.probes: dict[str, Probe] = {}
        """The probe to send each neighbour. One that comes into touch later gets none: the tree changed."""
        self.wake_s = math.inf
        self.is_busy = False
        """False while `review` has nothing to do."""
        self._config = config
        self._changes = dict.fromkeys(config.capacities_kw, 0)
        self._changed_s = dict.fromkeys(config.capacities_kw, NEVER)
        self._probe: Probe | None = None
        """The last probe that this bus adopted, at `_taken_s`. It is kept so as never to be adopted twice."""
        self._taken_s = NEVER
        self._alarm_until_s = NEVER
        self._named_s = NEVER

    def hear(self, now_s: float, sender: str, last: Link, link: Link) -> None:
        if link.probe:
            self.is_busy = True
        weight = _weigh_change(last, link)
        if weight:
            if now_s > self._changed_s[sender] + self._config.timeout_s:
                self._changes[sender] = 0
            self._changed_s[sender] = now_s
            self._changes[sender] += weight
            self.is_busy |= self._changes[sender] >= SUSPICIOUS_CHANGES

    def review(self, now_s: float, heard: Mapping[str, Link]) -> None:
        """Pass on, answer or start probes. `heard` has the messages of the neighbours that are in touch."""
        config = self._config
        for name, link in heard.items():
            if link.probe and self._is_news(now_s, link.probe):
                self._adopt(now_s, link.probe, [other for other in heard if other != name])
        if self._is_expired(now_s):
            self.probes = {}
        renewal_s = self._taken_s + config.heartbeat_s
        met = next((name for name in self.probes if name in heard and heard[name].probe == self._probe), None)
        if met and (not self.probes[met].loop_to or now_s >= renewal_s):
            self._send(now_s, heard, loop_to=met)
        if max(self._changes.values(), default=0) >= SUSPICIOUS_CHANGES:
            self._changes = dict.fromkeys(self._changes, 0)
            if now_s >= self._taken_s + config.heartbeat_s:  # anyone's recent probe does as well
                self._send(now_s, heard, loop_to=None)
        if now_s >= self._alarm_until_s:
            self.line = None
        moments_s = (
            self._taken_s + config.heartbeat_s,
            self._taken_s + config.timeout_s,
            self._alarm_until_s,
        )
        self.wake_s = min((moment_s for moment_s in moments_s if moment_s > now_s), default=math.inf)
        self.is_busy = self.wake_s < math.inf

    def _is_expired(self, now_s: float) -> bool:
        return now_s >= self._taken_s + self._config.timeout_s

    def _is_news(self, now_s: float, probe: Probe) -> bool:
        held = self._probe
        if held is None:
            return True
        # Once this bus's has run out, a lower one will do: its origin may never have seen this one.
        return probe != held if self._is_expired(now_s) else probe.rank > held.rank

    def _send(self, now_s: float, heard: Mapping[str, Link], *, loop_to: str | None) -> None:
        serial = self._probe.serial + 1 if self._probe else 1
        self._adopt(now_s, Probe(serial=serial, origin=self._config.bus, loop_to=loop_to), list(heard))

    def _adopt(self, now_s: float, probe: Probe, pass_to: list[str]) -> None:
        self._probe = probe
        self._taken_s = now_s
        self.probes = dict.fromkeys(pass_to, probe)
        if probe.loop_to:
            self._alarm_until_s = now_s + self._config.timeout_s
            line = line_name(*sorted((probe.origin, probe.loop_to)))
            if (
                self.line in (None, line)
                or now_s > self._named_s + NAME_HEARTBEATS * self._config.heartbeat_s
            ):
                self.line = line
                self._named_s = now_s


def _weigh_change(last: Link, link: Link) -> int:
    if link.sums and last.sums and link.sums.count != last.sums.count:
        return SUMS_WEIGHT
    if link.sweeps and last.sweeps and link.sweeps.height != last.sweeps.height:
        return 1
    return int(link.waiting != last.waiting or link.cut_off != last.cut_off or link.beta != last.beta)
