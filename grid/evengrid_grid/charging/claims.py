"""What a load that can pause asks of the queue, and how urgent that is."""

import math
from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta
from msgspec.structs import replace

from evengrid_grid.devices.nameplate import LOAD_COST, Nameplate
from evengrid_grid.numeric import NonNegative, Positive, Real, WireArray
from evengrid_grid.phases import PHASES, PhaseName
from evengrid_grid.state import DeviceReading

PERIOD_H = 0.25
"""Slack is judged anew this often, and counts in steps of this. Loads on the same step share alike."""
GUARD_H = 0.1
"""Slack counts as this much less, since a car is slow to follow its offer."""
SHORT_STEP = 0.005
"""Cars that cannot be filled rank by the share of their energy that they will lack, in steps of this."""
KEPT_SHARE = 0.5
KEPT_H = 0.5
"""A running load keeps its least as if it had `KEPT_SHARE` of its slack, less this for each pause so far."""
BACKLOG_H = 8.0
"""A load without a session counts as due this long after its demand."""
COST_H = 1e6
"""A unit of `cost` counts as this much less slack, so a dearer load always goes first."""
NO_PAUSE_H = 1e12
"""The least of a session that may not be paused again ranks this much sooner, and so before all else."""
UNRANKED = 1e4
"""More slack than any car has."""
HAD_SHARE = 0.05
"""A car has had its share once it is due less than this share of what it forgoes."""
OWN_WEIGHT = 1e-3
"""Behind a limit with less slack than its own, a car's own slack only breaks ties."""

MOST_CLAIMS = 4096
"""A message carries at most this many. Any further loads behind one line wait."""
ALL_PHASES = 7
PhaseMask = Annotated[int, Meta(ge=1, le=ALL_PHASES)]
"""A set of phases: 1 for L1, 2 for L2 and 4 for L3, added up."""
PHASES_IN = tuple(tuple(phase for phase in range(3) if mask >> phase & 1) for mask in range(ALL_PHASES + 1))


def phase_mask(phases: Sequence[PhaseName] | None) -> int:
    return sum(1 << PHASES.index(phase) for phase in phases or PHASES)


class Need(WireArray, frozen=True):
    """The energy that a car still wants, and by when."""

    remaining_kwh: NonNegative
    wanted_kwh: Positive
    hours: NonNegative
    most_kw: Positive
    forgone_kwh: NonNegative = 0.0
    """Its share of what the limits so far will not let through."""

    @property
    def slack_h(self) -> float:
        """Its laxity: how long it could wait, and still get all that it has not forgone."""
        return self.hours - (self.remaining_kwh - self.forgone_kwh) / self.most_kw

    @property
    def short_kwh(self) -> float:
        return max(self.forgone_kwh, self.remaining_kwh - self.hours * self.most_kw)

    @property
    def rank(self) -> float:
        slack_h = self.slack_h
        if slack_h >= 0:
            return _in_periods(max(slack_h - GUARD_H, 0.0))
        return -_in_periods(-slack_h * self.most_kw / self.wanted_kwh / SHORT_STEP * PERIOD_H)


def _in_periods(hours: float) -> float:
    return PERIOD_H * math.floor(hours / PERIOD_H + 1e-6)


class Claim(WireArray, frozen=True):
    """A load's place in the queue."""

    rank: Real
    """Its slack in hours. A lower rank goes first, among loads of one cost."""
    cost_per_kwh: NonNegative
    kept_h: NonNegative
    """How much sooner a running load's least ranks, or 0 for one that waits."""
    phases: PhaseMask
    least_kw: NonNegative
    most_kw: NonNegative
    """The most that the lines so far bear, which is 0 if it must wait."""
    need: Need | None = None
    """Only a car has one."""
    line_rank: Real = UNRANKED
    """The least slack of any limit so far that it needs: how long that could idle and still pass all."""
    r_pu_per_kw: NonNegative = 0.0
    mutual_pu_per_kw: Real = 0.0
    """The resistance of the lines so far, for the power of one phase and for that of the neutral."""
    sent_per_kw: Positive = 1.0
    """What a kW of it takes from the far end of those lines, with their losses."""

    @property
    def least_turn(self) -> float:
        """Its least power's place in the queue."""
        rank = min(KEPT_SHARE * self.rank, self.rank) - self.kept_h if self.kept_h else self.rank
        return self._turn(rank)

    @property
    def rest_turn(self) -> float:
        """The place of its power above the least."""
        return self._turn(self.rank)

    def _turn(self, rank: float) -> float:
        """A car is as urgent as a line that it needs. Among those behind it, its own rank decides."""
        return min(rank, self.line_rank + OWN_WEIGHT * (rank - self.line_rank)) - COST_H * self.cost_per_kwh

    def foreseeing(self, *, forgone_kwh: float, line_slack_h: float) -> "Claim":
        assert self.need
        need = replace(self.need, forgone_kwh=forgone_kwh)
        if need.remaining_kwh - forgone_kwh < HAD_SHARE * forgone_kwh:  # it has had its share, and goes last
            return replace(self, need=need, rank=UNRANKED, line_rank=UNRANKED)
        line_rank = min(self.line_rank, _in_periods(max(line_slack_h - GUARD_H, 0.0)))
        return replace(self, need=need, rank=need.rank, line_rank=line_rank)


def claim_of(
    *,
    phases: int,
    least_kw: float,
    most_kw: float,
    cost_per_kwh: float,
    is_running: bool,
    need: Need | None = None,
    backlog_kwh: float | None = None,
    pauses: int = 0,
    may_pause: bool = True,
) -> Claim:
    """The claim of a car with a `need`, or of a load with a backlog. A load with neither cannot wait."""
    rank = 0.0
    if need:
        rank = need.rank
    elif backlog_kwh is not None:
        rank = _in_periods(BACKLOG_H - backlog_kwh / most_kw)
    kept_h = is_running * (KEPT_H * (pauses + 1) if may_pause else NO_PAUSE_H)
    return Claim(rank, cost_per_kwh, kept_h, phases, min(least_kw, most_kw), most_kw, need)


def claim_in(
    reading: DeviceReading, nameplate: Nameplate, *, is_running: bool, most_kw: float = math.inf
) -> Claim | None:
    """The claim of a load that pauses, for no more than `most_kw`. None if it wants nothing."""
    least_kw = reading.least_kw or 0.0
    most_kw = min(-reading.wish_kw, max(most_kw, least_kw))
    if not reading.online or most_kw <= 0:
        return None
    charging = reading.charging
    session = charging.present if charging else None
    need = None
    if session and session.remaining_kwh:
        need = Need(session.remaining_kwh, session.wanted_kwh, session.leaves_in_s / 3600, most_kw)
    return claim_of(
        phases=phase_mask(reading.phases or None),
        least_kw=least_kw,
        most_kw=most_kw,
        cost_per_kwh=nameplate.cost_per_kwh,
        is_running=is_running,
        need=need,
        backlog_kwh=(reading.deferred_kwh or 0.0) if nameplate.catches_up else None,
        pauses=session.pauses if session else 0,
        may_pause=not (charging and session and session.pauses >= charging.rating.max_pauses),
    )


def narrowed_to(reading: DeviceReading, granted_kw: float) -> DeviceReading:
    """The reading as the law is to see it: a load that wants its grant, and has its least as a floor."""
    wish_kw = max(0.0 - granted_kw, reading.wish_kw)
    return replace(
        reading, wish_kw=wish_kw, min_kw=wish_kw, max_kw=max(0.0 - (reading.least_kw or 0.0), wish_kw)
    )


def is_counted_on(nameplate: Nameplate, *, is_forming: bool) -> bool:
    """Whether the law would take a source to its most before it dims a load, so that the queue may too."""
    return nameplate.role in ("battery", "generator") and (is_forming or nameplate.cost_per_kwh < LOAD_COST)
