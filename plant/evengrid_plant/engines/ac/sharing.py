"""How the forming devices of an island share its load, and what frequency that gives.

With f the island's offset from the nominal frequency, each delivers

    P = set-point - droop f - inertia df/dt,   but never beyond its limits,

and together they deliver the demand. So a step in the demand is met at first in proportion to inertia,
and in the end in proportion to droop. Reactive power is shared in proportion to the ratings.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evengrid_grid.arrays import Indices
from evengrid_grid.notes import listed
from evengrid_grid.numeric import Span, beside, clamp
from evengrid_plant.engines.engine import GridFormingSource, Injections

INSTANT_S = 1e-7
ROUNDING = 1e-7
"""A demand is still within the limits if it passes them by no more than this share of the ratings."""


class DroopShares(NamedTuple):
    offset_hz: float
    powers_kva: list[complex]
    """Each source's power. If the demand is beyond the sources, they stand at their limits."""
    fault: str | None
    """Why the sources cannot meet the demand, or None if they can."""


class _Characteristic(NamedTuple):
    """A droop characteristic: base + slope x, clamped to a range."""

    base: float
    slope: float
    range: Span

    def at(self, x: float) -> float:
        return clamp(self.base + self.slope * x, self.range.low, self.range.high)


def share(
    sources: Sequence[GridFormingSource], demand_kva: complex, *, offset_hz: float, step_s: float
) -> DroopShares:
    """Share a demand, `step_s` on from `offset_hz`: 0 is the first instant, and infinity the steady state."""
    per_s = _inertial_rate(sources, step_s)
    active = [
        _Characteristic(
            base=each.setpoint_kw - each.droop_kw_per_hz * offset_hz,
            slope=each.droop_kw_per_hz + each.inertia_kw_s_per_hz * per_s,
            range=each.range_kw,
        )
        for each in sources
    ]
    fall_hz = _solve_for_total(demand_kva.real, active)
    powers_kw = [each.at(fall_hz) for each in active]
    reactive = [
        _Characteristic(base=each.setpoint_kvar, slope=each.rated_kva, range=_room_kvar(each, p_kw))
        for each, p_kw in zip(sources, powers_kw, strict=True)
    ]
    usage = _solve_for_total(demand_kva.imag, reactive)
    powers_kva = [complex(p_kw, each.at(usage)) for p_kw, each in zip(powers_kw, reactive, strict=True)]
    return DroopShares(offset_hz - fall_hz, powers_kva, fault=_fault(sources, demand_kva, sum(powers_kva)))


def _inertial_rate(sources: Sequence[GridFormingSource], step_s: float) -> float:
    """df/dt for each hertz that the step moves f by. Within the limits, a step of any length is exact."""
    inertia = sum(each.inertia_kw_s_per_hz for each in sources)
    if not inertia:
        return 0.0
    lag_s = inertia / sum(each.droop_kw_per_hz for each in sources)
    lags = max(step_s, INSTANT_S) / lag_s
    return 1 / (lag_s * math.expm1(lags)) if lags < 40 else 0.0


def _room_kvar(source: GridFormingSource, p_kw: float) -> Span:
    room_kvar = beside(source.rated_kva, p_kw)
    return Span(low=max(source.range_kvar.low, -room_kvar), high=min(source.range_kvar.high, room_kvar))


def _solve_for_total(total: float, responses: Sequence[_Characteristic]) -> float:
    """The x nearest 0 at which the responses add up to `total`, or come nearest to it."""

    def summed(x: float) -> float:
        return sum([each.at(x) for each in responses])

    direction = math.copysign(1.0, total - summed(0.0))
    if total == summed(0.0):
        return 0.0
    corners = [(end - each.base) / each.slope for each in responses for end in each.range]
    ahead = [0.0, *sorted((x for x in corners if x * direction > 0), key=abs)]
    after = bisect_left(ahead, total * direction, key=lambda x: summed(x) * direction)
    if after == len(ahead):
        return ahead[-1]
    start = ahead[after - 1]
    end = ahead[after]
    return start + (end - start) * (total - summed(start)) / (summed(end) - summed(start))


def _fault(sources: Sequence[GridFormingSource], demand_kva: complex, given_kva: complex) -> str | None:
    lack_kva = demand_kva - given_kva
    rounding_kva = ROUNDING * sum(each.rated_kva for each in sources)
    if max(abs(lack_kva.real), abs(lack_kva.imag)) <= rounding_kva:
        return None
    who = listed([f"{each.name} ({each.condition})" if each.condition else each.name for each in sources], 4)
    needs = f"the island needs {demand_kva.real:.1f} kW"
    given_kw = given_kva.real + 0.0
    if lack_kva.real > rounding_kva:
        return f"too much load: {needs}, and {who} can give {given_kw:.1f}"
    if lack_kva.real < -rounding_kva and demand_kva.real < 0:
        has = f"the island has {-demand_kva.real:.1f} kW over"
        return f"too much supply: {has}, and {who} can take {max(0.0, -given_kw):.1f}"
    if lack_kva.real < -rounding_kva:
        return f"too little load: {needs}, and {who} must give {given_kw:.1f}"
    needs += f" and {demand_kva.imag:.1f} kvar"
    return f"too much reactive load: {needs}, and {who} can give {given_kva.imag + 0.0:.1f} kvar beside that"


class LiveIsland:
    """An energised island. Its slack, which holds the voltage, is the mains or else its largest source."""

    def __init__(
        self, buses: Indices, sources: list[GridFormingSource], injections: Injections, offset_hz: float
    ) -> None:
        self.buses = buses
        self.slack = max(sources, key=lambda each: (each.is_mains, each.rated_kva))
        self.sources = [] if self.slack.is_mains else sources
        """The sources that share the load. On the mains, none does."""
        self.offset_hz = 0.0 if self.slack.is_mains else offset_hz
        self.losses_kva = 0j
        """Its losses and its shunts' power, as far as the power flows have found them."""
        injected_kva = complex(np.sum(injections.p_kw[buses]), np.sum(injections.q_kvar[buses]))
        self._lossless_kva = sum(setpoint_kva(each) for each in self.sources) - injected_kva

    @property
    def size_kva(self) -> float:
        return sum(each.rated_kva for each in self.sources)

    def shares(self, step_s: float) -> DroopShares:
        demand_kva = self._lossless_kva + self.losses_kva
        return share(self.sources, demand_kva, offset_hz=self.offset_hz, step_s=step_s)

    def unmet_kva(self, shares: DroopShares) -> complex:
        return self._lossless_kva + self.losses_kva - sum(shares.powers_kva)


def setpoint_kva(source: GridFormingSource) -> complex:
    return complex(source.setpoint_kw, source.setpoint_kvar)
