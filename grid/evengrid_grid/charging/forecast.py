"""Who will be short, if the room stays as it is and no other car comes.

By any time, each car must have had what it cannot take later. Where that adds up to more than a limit lets
through by then, the excess is missed, whatever the order. So it is shared out at once, and the queue then
works towards what is left.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

from evengrid_grid.charging.claims import PHASES_IN, UNRANKED, Claim, Need
from evengrid_grid.charging.rooms import PhaseRoom

MOST_HORIZONS = 12
"""Of more departures than this, only so many are tried."""
NOTHING_KWH = 1e-6
_SHARES = [[1 / len(phases) if phase in phases else 0.0 for phases in PHASES_IN] for phase in range(3)]
"""For each phase and each set of phases, the share of a car's power that is on it."""
_WHOLE = [1.0] * len(PHASES_IN)


def with_shortfalls(claims: Sequence[Claim], room: PhaseRoom) -> Sequence[Claim]:
    """The claims, with each car's need less what it must forgo for this room.

    All lack the same share of what they want. But what one phase lacks beyond the others falls first on the
    cars with fewer phases, since an ampere taken from a car on three costs three times the energy.
    """
    if room.holds(claims):
        return claims
    cars = [_CarForecast(i, each.phases, each.need) for i, each in enumerate(claims) if each.need]
    sent_per_kw = sum([each.sent_per_kw for each in claims]) / (len(claims) or 1) or 1.0
    room = PhaseRoom([each / sent_per_kw for each in room.phases_kw], room.total_kw / sent_per_kw)
    departures_h = sorted({each.need.hours for each in cars}, reverse=True)
    for horizon_h in departures_h[:: len(departures_h) // MOST_HORIZONS + 1][::-1]:
        for car in cars:
            car.look_ahead(horizon_h)
        _forgo(cars, _WHOLE, sum([each.due_kwh for each in cars]) - max(room.total_kw, 0.0) * horizon_h)
        if max(_excesses_kwh(cars, room, horizon_h)) > NOTHING_KWH:
            _even_out_phases(cars, room, horizon_h)
            for phase in _by_excess(cars, room, horizon_h):
                _forgo(cars, _SHARES[phase], _excesses_kwh(cars, room, horizon_h)[phase])
        _note_slack(cars, room, horizon_h)
    found = list(claims)
    for car in cars:
        found[car.index] = claims[car.index].foreseeing(
            forgone_kwh=car.forgone_kwh, line_slack_h=car.line_slack_h
        )
    return found


class _CarForecast:
    def __init__(self, index: int, phases: int, need: Need) -> None:
        self.index = index
        self.phases = phases
        self.need = need
        self.forgone_kwh = need.forgone_kwh
        self.short_kwh = need.short_kwh
        self.due_kwh = 0.0
        self.line_slack_h = UNRANKED

    def look_ahead(self, horizon_h: float) -> None:
        """Work out what it must get within this time, if it is to lack no more than it does."""
        need = self.need
        later_kwh = need.most_kw * (need.hours - horizon_h) if need.hours > horizon_h else 0.0
        self.due_kwh = max(need.remaining_kwh - self.short_kwh - later_kwh, 0.0)


def _excesses_kwh(cars: Sequence[_CarForecast], room: PhaseRoom, horizon_h: float) -> list[float]:
    """By phase, what is due within the horizon beyond what can flow."""
    excesses_kwh = [-max(each, 0.0) * horizon_h if horizon_h else 0.0 for each in room.phases_kw]
    for car in cars:
        phases = PHASES_IN[car.phases]
        for phase in phases:
            excesses_kwh[phase] += car.due_kwh / len(phases)
    return excesses_kwh


def _by_excess(cars: Sequence[_CarForecast], room: PhaseRoom, horizon_h: float) -> list[int]:
    return sorted(range(3), key=_excesses_kwh(cars, room, horizon_h).__getitem__, reverse=True)


def _note_slack(cars: Sequence[_CarForecast], room: PhaseRoom, horizon_h: float) -> None:
    pairs = zip(_excesses_kwh(cars, room, horizon_h), room.phases_kw, strict=True)
    slacks_h = [
        -excess_kwh / room_kw if 0 < room_kw < math.inf else UNRANKED for excess_kwh, room_kw in pairs
    ]
    whole_h = UNRANKED
    if 0 < room.total_kw < math.inf:
        whole_h = horizon_h - sum([each.due_kwh for each in cars]) / room.total_kw
    for car in cars:
        if car.due_kwh > 0:
            car.line_slack_h = min(
                car.line_slack_h, whole_h, *[slacks_h[phase] for phase in PHASES_IN[car.phases]]
            )


def _even_out_phases(cars: Sequence[_CarForecast], room: PhaseRoom, horizon_h: float) -> None:
    """Take the fuller phases' excess from cars on one or two. Each keeps a third of its energy a phase."""
    order = _by_excess(cars, room, horizon_h)
    for count in (1, 2):
        for phase in order[:2]:
            excesses_kwh = _excesses_kwh(cars, room, horizon_h)
            one_sided = [each for each in cars if len(PHASES_IN[each.phases]) == count]
            beyond_kwh = excesses_kwh[phase] - max(min(excesses_kwh), 0.0)
            _forgo(one_sided, _SHARES[phase], beyond_kwh, most=1 - count / 3)


def _forgo(
    cars: Sequence[_CarForecast], shares: Sequence[float], excess_kwh: float, *, most: float = 1.0
) -> None:
    """Raise the share of their energy that these cars lack, up to `most`, until that makes up the excess."""
    if not excess_kwh > NOTHING_KWH:
        return
    cars = [each for each in cars if shares[each.phases] and each.due_kwh > 0]
    # The energy that is given up is piecewise linear in that share. These are its corners.
    corners = []
    for car in cars:
        wanted_kwh = car.need.wanted_kwh
        slope_kwh = shares[car.phases] * wanted_kwh
        corners += [
            (car.short_kwh / wanted_kwh, slope_kwh),
            ((car.short_kwh + car.due_kwh) / wanted_kwh, -slope_kwh),
        ]
    lacking = 1.0
    slope_kwh = 0.0
    for (start, more_kwh), (end, _) in pairwise(sorted(corners)):
        slope_kwh += more_kwh
        if slope_kwh * (end - start) >= excess_kwh:
            lacking = start + excess_kwh / slope_kwh
            break
        excess_kwh -= slope_kwh * (end - start)
    for car in cars:
        forgone_kwh = min(min(lacking, most) * car.need.wanted_kwh, car.short_kwh + car.due_kwh)
        car.forgone_kwh = max(car.forgone_kwh, forgone_kwh)
        car.due_kwh -= max(forgone_kwh - car.short_kwh, 0.0)
        car.short_kwh = max(car.short_kwh, forgone_kwh)
