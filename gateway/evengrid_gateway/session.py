"""The session of a real car. OCPP 1.6 tells neither when it will leave nor what it wants.

Both come from an outside command, or else from the file's session at that time, or else from the defaults.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

from msgspec.structs import replace

from evengrid_broker.protocol.telemetry import Override
from evengrid_gateway.readings import RawReading, TransactionReading
from evengrid_grid.devices.charger import Charger
from evengrid_grid.schema.clock_time import is_dated, read_clock_time
from evengrid_grid.schema.sessions import ChargingSession
from evengrid_grid.sessions import FULL_WITHIN_KWH, SessionProgress

DRAWING_A = 2.0
"""A phase with less current is not in use."""
EARLY_BY_S = 4 * 3600
"""A car is that of the file's next session even if it comes this much before the stated arrival."""


def terminals_in_use(currents_a: Sequence[float]) -> int | None:
    """Returns how many of a charger's terminals its car uses, or None while it draws nothing."""
    return max((n + 1 for n, each in enumerate(currents_a) if each > DRAWING_A), default=None)


@dataclass
class _Car:
    began_s: float
    leaves_s: float
    is_assumed: bool
    stated_kwh: float | None = None
    most_kw: float | None = None
    zone: tzinfo | None = None
    """The time zone of its departure, or None for this machine's."""
    phases: int | None = None
    pauses: int = 0
    is_drawing: bool = False
    has_stopped: bool = False
    """It has stopped by itself after charging, and so is taken to be full."""


class SessionTracker:
    def __init__(
        self, part: Charger, sessions: Sequence[ChargingSession], *, utc: Callable[[], float]
    ) -> None:
        self.progress: SessionProgress | None = None
        self.missed_kwh = 0.0
        """What cars have left without. One that is full, or whose energy nobody stated, does not count."""
        self._part = part
        self._sessions = sessions
        self._utc = utc
        self._car: _Car | None = None
        self._overrides: Sequence[Override] = ()

    @property
    def has_car(self) -> bool:
        return self._car is not None

    @property
    def car_phases(self) -> int | None:
        """How many phases the present car has been seen to use, or None until it has drawn."""
        return self._car.phases if self._car else None

    def override(self, overrides: Sequence[Override]) -> None:
        """The next `update` gives these to the present car. One of `stay_h` ends at its departure."""
        self._overrides = overrides

    def update(self, now_s: float, sample: RawReading, *, is_paused: bool) -> None:
        transaction = sample.transaction
        if not transaction:
            self._leave()
            return
        if not (self._car and self._car.began_s == transaction.began_s):
            self._car = self._new_car(now_s, transaction)
        car = self._car
        for each in self._overrides:
            if each.key == "kwh":
                car.stated_kwh = each.value
            elif each.key == "stay_h":
                car.leaves_s = now_s + each.left_s
                car.is_assumed = False
        if used := terminals_in_use(sample.currents_a):
            car.phases = max(used, car.phases or 0)
        is_drawing = sample.p_kw > DRAWING_A * self._part.rating.kw_per_a
        car.pauses += car.is_drawing and is_paused
        car.is_drawing = not is_paused and (is_drawing or car.is_drawing)
        has_stopped = transaction.is_car_idle and transaction.delivered_kwh > FULL_WITHIN_KWH
        car.has_stopped = not is_drawing and (has_stopped or car.has_stopped)
        self.progress = self._progress_of(now_s, car, transaction)

    def _leave(self) -> None:
        if not ((car := self._car) and self.progress):
            return
        lacking_kwh = self.progress.remaining_kwh
        if car.stated_kwh is not None and not car.has_stopped and lacking_kwh > FULL_WITHIN_KWH:
            self.missed_kwh += lacking_kwh
        self._car = None
        self.progress = replace(self.progress, plugged=False, leaves_in_s=0.0)

    def _new_car(self, now_s: float, transaction: TransactionReading) -> _Car:
        part = self._part
        began_s = transaction.began_s
        began_utc_s = self._utc() - (now_s - began_s)
        car = _Car(began_s=began_s, leaves_s=began_s + 3600 * part.default_stay_h, is_assumed=True)
        ends = [(end, each) for each in self._sessions if (end := _end_of(each, part, began_utc_s))]
        if ends:
            end, session = min(ends, key=lambda pair: pair[0].timestamp())
            car.stated_kwh = session.kwh
            car.most_kw = session.max_kw
            if session.departure:
                car.leaves_s = began_s + end.timestamp() - began_utc_s
                car.is_assumed = False
                car.zone = end.tzinfo
        return car

    def _progress_of(self, now_s: float, car: _Car, transaction: TransactionReading) -> SessionProgress:
        """Only the car knows when it is full. So it always wants a little more, with the most slack."""
        part = self._part
        wanted_kwh = part.default_kwh * (not car.has_stopped) if car.stated_kwh is None else car.stated_kwh
        leaves_in_s = max(car.leaves_s - now_s, 0.0)
        departure = datetime.fromtimestamp(self._utc() + car.leaves_s - now_s + 30, UTC).astimezone(car.zone)
        return SessionProgress(
            wanted_kwh=max(wanted_kwh, transaction.delivered_kwh + FULL_WITHIN_KWH / 2),
            delivered_kwh=transaction.delivered_kwh,
            most_kw=part.car_kw(phases=car.phases, max_kw=car.most_kw),
            leaves_in_s=leaves_in_s,
            departure=f"{departure:%H:%M}",
            is_assumed=car.is_assumed,
            pauses=car.pauses,
        )


def _end_of(session: ChargingSession, part: Charger, plugged_utc_s: float) -> datetime | None:
    """Returns the session's end if a car that plugs in then is its car. One without a date is every day's."""
    arrival = read_clock_time(session.arrival)
    arrivals = [arrival]
    if not is_dated(arrival):
        today = datetime.fromtimestamp(plugged_utc_s, arrival.tzinfo).date()
        arrivals = [datetime.combine(today + timedelta(days=n), arrival.timetz()) for n in (-1, 0, 1)]
    for start in (each for each in arrivals if each.year >= 2000):
        end = start + timedelta(hours=min(part.default_stay_h, 8760))
        if session.departure:
            stated = read_clock_time(session.departure)
            day = stated.date() if is_dated(stated) else start.date()
            end = datetime.combine(day, stated.time(), stated.tzinfo or start.tzinfo)
            end += timedelta(days=int(not is_dated(stated) and end.timestamp() <= start.timestamp()))
        if start.timestamp() - EARLY_BY_S <= plugged_utc_s < end.timestamp():
            return end
    return None
