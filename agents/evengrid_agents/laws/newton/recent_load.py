"""The recent range of a bus's load. On an unbalanced site it has a balanced part, and one on each phase."""

from collections.abc import Sequence

from evengrid_agents.laws.newton.recent_range import RecentReading
from evengrid_broker.protocol.messages import AcReading, Meter
from evengrid_grid.numeric import Span

ALIKE_WITHIN = 0.1
"""A step is a three-phase load's if each phase's is within this share of their mean."""


def metered_kva(meter: Meter, ac: AcReading, neighbour: str | None = None) -> Sequence[complex]:
    """The bus's load, or its flow to a neighbour: on each phase, or on a balanced site one sum."""
    if not ac.phases:
        if neighbour is None:
            return (complex(meter.load_kw, ac.load_kvar),)
        return (complex(meter.flows_kw[neighbour], ac.flows_kvar[neighbour]),)
    if neighbour is None:
        return list(map(complex, ac.phases.loads_kw, ac.phases.loads_kvar))
    line = ac.phases.lines[neighbour]
    return list(map(complex, line.p_kw, line.q_kvar))


def on_phases(by_wiring: Sequence[complex]) -> Sequence[complex]:
    """Powers by wiring as powers on each phase, or on a balanced site as the one sum."""
    balanced, *singles = by_wiring
    return [each + balanced / 3 for each in singles] or by_wiring


class _RecentPower:
    """Active or reactive power by wiring.

    A meter shows only each phase's sum. If a three-phase motor counted as three loads that switch on their
    own, room would be kept for a neutral current that never flows.
    """

    def __init__(self, readings: Sequence[float]) -> None:
        self._last = readings
        self._balanced = readings[0] if len(readings) == 1 else 3 * min(readings, key=abs)
        self.parts = [RecentReading(each) for each in self._by_wiring(readings)]

    def _by_wiring(self, readings: Sequence[float]) -> Sequence[float]:
        if len(readings) == 1:
            return readings
        return [self._balanced, *(each - self._balanced / 3 for each in readings)]

    def read(self, clock_s: float, readings: Sequence[float], *, doubt: float, is_exact: bool) -> None:
        if len(readings) > 1:
            steps = [now - before for now, before in zip(readings, self._last, strict=True)]
            mean = sum(steps) / 3
            is_clear = abs(mean) > 5 * max(each.measured.noise for each in self.parts[1:])
            if is_clear and all(abs(each - mean) < ALIKE_WITHIN * abs(mean) for each in steps):
                self._balanced += 3 * mean
            self._last = readings
        for part, reading in zip(self.parts, self._by_wiring(readings), strict=True):
            part.read(clock_s, reading, doubt=doubt, is_exact=is_exact)


class RecentLoad:
    def __init__(self, kva: Sequence[complex], reach_kw: Span | None = None) -> None:
        """`reach_kw` is a range that its sum may jump into without notice."""
        self._reach_kw = reach_kw
        self._kw = _RecentPower([each.real for each in kva])
        self._kvar = _RecentPower([each.imag for each in kva])

    @property
    def readings(self) -> list[RecentReading]:
        return self._kw.parts + self._kvar.parts

    @property
    def error_kw(self) -> float:
        return sum([each.measured.error for each in self._kw.parts])

    def read(self, clock_s: float, kva: Sequence[complex], *, doubt_kva: float, is_exact: bool) -> None:
        self._kw.read(clock_s, [each.real for each in kva], doubt=doubt_kva, is_exact=is_exact)
        self._kvar.read(clock_s, [each.imag for each in kva], doubt=doubt_kva, is_exact=is_exact)

    def extremes_kva(self, sign: float) -> list[complex]:
        """By wiring, the recent maximum for a positive `sign`, the minimum for a negative, or the present."""
        extremes = [
            complex(kw.extreme(sign), kvar.extreme(sign))
            for kw, kvar in zip(self._kw.parts, self._kvar.parts, strict=True)
        ]
        if self._reach_kw and sign:
            reach_kw = self._reach_kw.high if sign > 0 else self._reach_kw.low
            extremes[0] += sign * max(sign * (reach_kw - sum(extremes).real), 0.0)
        return extremes
