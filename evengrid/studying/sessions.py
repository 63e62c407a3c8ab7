"""A scenario's sessions in a study: the car at each charger in each step, and what became of each."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from evengrid.runs.clock import Clock
from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.devices.charger import Charger
from evengrid_grid.errors import EvengridError
from evengrid_grid.phases import phase_shares
from evengrid_grid.schema.site import Site
from evengrid_grid.sessions import FULL_WITHIN_KWH

NO_CAR = -1
SAME_TIME_S = 1e-3


class Cars(NamedTuple):
    """The cars of some steps, by step and device. All is 0 where there is none."""

    stay: Indices
    """Its index in the scenario's `stays`, or `NO_CAR`."""
    most_kw: Vector
    least_kw: Vector
    unhindered_kw: Vector
    """What it would draw if nothing limited it from its arrival on."""
    to_come_kwh: Vector
    """What it would then still want after the step."""
    wanted_kwh: Vector
    leaves_in_h: Vector


class StayArrays:
    """A site's sessions as arrays, in the order of their arrival, for a study that begins at `from_s`."""

    def __init__(self, site: Site, from_s: float = 0.0) -> None:
        if changed := [each for each in site.scenario.events if each.session_keys]:
            raise EvengridError(
                f"a study takes its cars from scenario.sessions, but an event at {changed[0].at_s:g} s sets "
                f"{changed[0].session_keys[0]} of {changed[0].device}; write a session, or use `simulate`"
            )
        stays = site.scenario.stays
        index = {part.id: i for i, part in enumerate(site.devices)}
        self._count = len(site.devices)
        self.device: Indices = np.array([index[each.session.charger] for each in stays], dtype=np.intp)
        self.arrives_s: Vector = np.array([max(each.arrives_s, from_s) for each in stays])
        self.leaves_s: Vector = np.array([each.leaves_s for each in stays])
        self.wanted_kwh: Vector = np.array([max(each.kwh_from(from_s), 0.0) for each in stays])
        keys = [
            (i, each.session.phases, each.session.max_kw) for i, each in zip(self.device, stays, strict=True)
        ]
        kinds = {key: _car_at(cast(Charger, site.devices[key[0]]), *key[1:]) for key in set(keys)}
        self.most_kw: Vector = np.array([kinds[key].most_kw for key in keys])
        self.least_kw: Vector = np.array([kinds[key].least_kw for key in keys])
        self.shares: Vector = np.reshape([kinds[key].shares for key in keys], (-1, 3))

    @property
    def reachable_kwh(self) -> Vector:
        """What each car would get if nothing limited it."""
        most_kwh = self.most_kw * (self.leaves_s - self.arrives_s).clip(0.0) / 3600
        reachable_kwh: Vector = np.minimum(self.wanted_kwh, most_kwh)
        return reachable_kwh

    def in_steps(self, starts_s: Vector, hours: Vector) -> Cars:
        """The cars of steps that no arrival or departure falls within. `hours` is a column."""
        stay = np.full((len(starts_s), self._count), NO_CAR)
        firsts = np.searchsorted(starts_s, self.arrives_s - SAME_TIME_S)
        ends = np.searchsorted(starts_s, self.leaves_s - SAME_TIME_S)
        for number in np.flatnonzero(firsts < ends).tolist():
            stay[firsts[number] : ends[number], self.device[number]] = number

        def of_cars(values: Vector) -> Vector:
            by_step: Vector = np.append(values, 0.0)[stay]
            return by_step

        most_kw = of_cars(self.most_kw)
        stayed_h = (starts_s[:, None] - of_cars(self.arrives_s)) / 3600
        left_kwh = (of_cars(self.wanted_kwh) - most_kw * stayed_h).clip(0.0)
        unhindered_kw = np.minimum(most_kw, left_kwh / hours) * (left_kwh > 1e-9)
        to_come_kwh = (left_kwh - most_kw * hours).clip(0.0)
        return Cars(
            stay=stay,
            most_kw=most_kw,
            least_kw=of_cars(self.least_kw),
            unhindered_kw=unhindered_kw,
            to_come_kwh=to_come_kwh,
            wanted_kwh=of_cars(self.wanted_kwh),
            leaves_in_h=(of_cars(self.leaves_s) - starts_s[:, None]).clip(0.0) / 3600,
        )

    def with_edges(self, edges_s: Vector) -> Vector:
        """These step edges, and one at each arrival and departure between them."""
        times_s = np.unique(np.concatenate([self.arrives_s, self.leaves_s]).round(3))
        times_s = times_s[(times_s > edges_s[0]) & (times_s < edges_s[-1])]
        after = np.searchsorted(edges_s, times_s)
        is_new: Flags = np.minimum(edges_s[after] - times_s, times_s - edges_s[after - 1]) > SAME_TIME_S / 2
        return np.union1d(edges_s, times_s[is_new])


class _CarRating(NamedTuple):
    most_kw: float
    least_kw: float
    shares: tuple[float, ...]


def _car_at(charger: Charger, phases: int | None, max_kw: float | None) -> _CarRating:
    used = charger.car_phases(phases)
    least_kw = charger.rating.power_kw(charger.min_a, phases=len(used))
    return _CarRating(charger.car_kw(phases=phases, max_kw=max_kw), least_kw, phase_shares(used))


@dataclass(frozen=True, kw_only=True)
class SessionResult:
    """What one car got under one controller."""

    charger: str
    arrives_s: float
    leaves_s: float
    wanted_kwh: float
    delivered_kwh: float
    pauses: int
    has_left: bool
    """False if the study ends before its departure. It then does not count as short."""

    @property
    def short_kwh(self) -> float:
        lacking_kwh = self.wanted_kwh - self.delivered_kwh
        return lacking_kwh if self.has_left and lacking_kwh > FULL_WITHIN_KWH else 0.0

    def as_json(self, clock: Clock) -> dict[str, Any]:
        times = {"arrival": clock.stamp(self.arrives_s), "departure": clock.stamp(self.leaves_s)}
        own = {key: value for key, value in vars(self).items() if not key.endswith("_s")}
        return {"charger": self.charger, **times, **own, "short_kwh": self.short_kwh}


def session_results(
    site: Site, edges_s: Vector, *, delivered_kwh: Vector, pauses: Vector
) -> list[SessionResult]:
    """The sessions within a study's period, in the order of the file. The arrays go by arrival."""
    from_s = edges_s.item(0)
    to_s = edges_s.item(-1)
    found = {
        stay.number: SessionResult(
            charger=stay.session.charger,
            arrives_s=stay.arrives_s,
            leaves_s=stay.leaves_s,
            wanted_kwh=stay.kwh_from(from_s),
            delivered_kwh=delivered_kwh.item(i),
            pauses=round(pauses.item(i)),
            has_left=stay.leaves_s <= to_s + SAME_TIME_S,
        )
        for i, stay in enumerate(site.scenario.stays)
        if stay.leaves_s > from_s + SAME_TIME_S and stay.arrives_s < to_s - SAME_TIME_S
    }
    return [found[number] for number in sorted(found)]
