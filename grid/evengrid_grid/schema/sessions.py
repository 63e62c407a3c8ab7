"""The cars that come to a site's chargers, and their places on the scenario's clock."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, Field

from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.fields import Id, NonNegative, Part, Positive
from evengrid_grid.schema.clock_time import (
    checked_clock_time,
    clock_time_text,
    is_dated,
    later,
    read_clock_time,
    seconds_between,
)

LONGEST_STAY_H = 366 * 24.0
ClockTime = Annotated[str, AfterValidator(checked_clock_time)]
CarPhases = Annotated[int, Field(ge=1, le=3)]


class ChargingSession(Part):
    """One car's stay at a charger. A CSV file becomes these when the site is read."""

    charger: Id
    arrival: ClockTime
    """A time such as 2025-01-13 18:00. Without a date, the first such time in the scenario."""
    departure: ClockTime | None = None
    """Without a date, the next such time. If left out, the charger's default_stay_h holds."""
    kwh: NonNegative
    """The energy that it wants by then."""
    phases: CarPhases | None = None
    """How many phases the car uses; by default all that its charger has."""
    max_kw: Positive | None = None
    """The most that the car takes; by default all that it is offered."""


class Stay(NamedTuple):
    """A session in the clock's seconds since the scenario's start."""

    number: int
    """Its place in `scenario.sessions`."""
    session: ChargingSession
    arrives_s: float
    leaves_s: float

    @property
    def hours(self) -> float:
        return (self.leaves_s - self.arrives_s) / 3600

    def kwh_from(self, t_s: float) -> float:
        """What it wants if the play begins at this time. A car that came earlier has had its share."""
        return self.session.kwh * min((self.leaves_s - t_s) / (self.leaves_s - self.arrives_s), 1.0)


def start_with(sessions: Sequence[ChargingSession], stated: str | None, *, from_midnight: bool) -> str:
    """The start of a scenario with sessions. One that is stated without a date gets the first arrival's."""
    arrivals = [read_clock_time(each.arrival) for each in sessions]
    start = read_clock_time(stated or "00:00") if stated or from_midnight else None
    if not (dated := list(filter(is_dated, arrivals))):
        start = start or _after_longest_gap(arrivals)
    elif not (start and is_dated(start)):
        first = min(dated, key=lambda each: seconds_between(dated[0], each))
        start = datetime.combine(first.date(), start.time(), start.tzinfo or first.tzinfo) if start else first
    return clock_time_text(start, dated=is_dated(start))


def _after_longest_gap(times: Sequence[datetime]) -> datetime:
    """The first of some times of day, so that 22:00 and 01:00 belong to one night."""
    ordered = sorted(times, key=datetime.time)
    pairs = zip([ordered[-1], *ordered], ordered, strict=False)
    return max(pairs, key=lambda pair: seconds_between(*pair) % 86_400)[1]


def _next(clock: datetime, *, since: datetime) -> datetime:
    """A time as it is if it has a date, and else the first such time of day from `since` on."""
    if is_dated(clock):
        return clock
    moment = datetime.combine(since.date(), clock.time(), clock.tzinfo or since.tzinfo)
    return moment + timedelta(days=1) if seconds_between(since, moment) < 0 else moment


def stays_of(
    sessions: Sequence[ChargingSession], start: str | None, devices: Sequence[DevicePart]
) -> list[Stay]:
    """The sessions in the order of their arrival. Raises `GridError` for one that cannot be."""
    origin = read_clock_time(start or "00:00")
    by_id = {each.id: each for each in devices}
    by_charger: dict[str, list[Stay]] = {}
    for number, session in enumerate(sessions):
        charger = _charger_of(number, session, by_id)
        arrival = _next(read_clock_time(session.arrival), since=origin)
        arrives_s = seconds_between(origin, arrival)
        leaves_s = arrives_s + 3600 * min(charger.default_stay_h, LONGEST_STAY_H)
        if session.departure:
            leaves_s = seconds_between(origin, _next(read_clock_time(session.departure), since=arrival))
        stay = Stay(number, session, arrives_s, leaves_s)
        _check_stay(stay, charger)
        by_charger.setdefault(charger.id, []).append(stay)
    stays = [each for own in by_charger.values() for each in _one_after_another(own)]
    return sorted(stays, key=lambda each: (each.arrives_s, each.number))


def _fault(number: int, key: str, cause: str) -> GridError:
    return GridError(cause, ("scenario", "sessions", number, key))


def _charger_of(number: int, session: ChargingSession, devices: Mapping[str, DevicePart]) -> Charger:
    device = devices.get(session.charger)
    if isinstance(device, Charger):
        return device
    cause = f"unknown charger {session.charger!r}"
    if device:
        cause = f"{device.id} is of kind {device.kind}, and only a charger has sessions"
    chargers = [name for name, each in devices.items() if isinstance(each, Charger)]
    raise _fault(number, "charger", cause + suggestion(session.charger, chargers))


def _check_stay(stay: Stay, charger: Charger) -> None:
    session = stay.session
    if stay.hours <= 0:
        order = "before" if stay.hours else "the same as"
        cause = f"the departure, {session.departure}, is {order} the arrival, {session.arrival}"
        raise _fault(stay.number, "departure", cause)
    if stay.hours > LONGEST_STAY_H:
        cause = f"the departure, {session.departure}, is more than a year after the arrival"
        raise _fault(stay.number, "departure", cause)
    if fault := charger.energy_fault(session.kwh, stay_h=stay.hours):
        raise _fault(stay.number, "kwh", fault)


def _one_after_another(stays: list[Stay]) -> list[Stay]:
    """One charger's stays in order. A car whose departure is not known has left when the next one comes."""
    ordered = sorted(stays, key=lambda each: each.arrives_s)
    for i, (earlier, following) in enumerate(pairwise(ordered)):
        if following.arrives_s >= earlier.leaves_s:
            continue
        first = earlier.session
        if first.departure or following.arrives_s == earlier.arrives_s:
            until = f" to {first.departure}" if first.departure else ""
            cause = (
                f"the sessions overlap: a car arrives at {first.charger} at {following.session.arrival}, "
                f"where another is from {first.arrival}{until}"
            )
            raise _fault(following.number, "arrival", cause)
        ordered[i] = earlier._replace(leaves_s=following.arrives_s)
    return ordered


def time_of_day(start: str | None, t_s: float) -> str:
    """The clock's time, such as 06:00, this many of its seconds after the start. Empty without a start."""
    return f"{later(read_clock_time(start), t_s + 0.5):%H:%M}" if start else ""
