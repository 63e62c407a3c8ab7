"""The range that a load, the sun or the mains' voltage has lately covered, which the law plans for."""

import math
from dataclasses import dataclass

from evengrid_agents.laws.newton.measurement import MeasurementFilter
from evengrid_grid.numeric import Span

# All times here are on the scenario's clock.
HOLD_S = 40.0
"""A level that came once is remembered this long. That leaves a solve time to give room back in a minute."""
LONGEST_GAP_S = 600.0
"""A level that comes back after a longer absence counts as new, and one that stays longer as lasting."""
GAPS_HELD = 3.0
"""A level that has come back is remembered for this many times its absence."""
NEARLY_BACK = 0.8
"""A value that has made this share of the way back to an earlier peak has come back."""
GROWING_FOR_S = 5.0
"""New records that follow each other within this time are one rise."""
MERGED_WITHIN_S = 2.0
STEP_S = 1.0
"""A quantity's steps are taken over this time, in which the envelope can follow."""
SMALL_STEP = 0.5
"""A step is small below this share of the recent range. A switched load's is all of it."""


@dataclass(slots=True)
class _Peak:
    value: float
    seen_s: float
    """The last time at which the quantity was this high."""
    trough: float
    """The lowest value between this peak and the next."""
    hold_s: float = HOLD_S
    returned_s: float = 0.0


class RecentMaximum:
    """The highest value of the recent past. One that keeps coming back is remembered for longer."""

    def __init__(self) -> None:
        self.value = -math.inf
        self.growth = 0.0
        """How far the maximum has grown in the rise that is under way."""
        self._grown_s = -math.inf
        self._peaks: list[_Peak] = []
        """The values that nothing has passed since, the oldest and highest first. The last is the present."""

    def read(self, now_s: float, value: float, *, noise: float) -> None:
        """Take the value that holds from now on. A dip of no more than `noise` is no absence."""
        peaks = self._peaks
        if not peaks:
            self.value = value
            peaks.append(_Peak(value, now_s, trough=value))
        self.advance(now_s)
        present = peaks[-1]
        if value > present.value:
            self._rise(now_s, value, noise)
        elif value < present.value:
            self._fall(now_s, value)
        if value > self.value + noise / 4:
            self._grown_s = now_s
            self.growth += value - self.value
        self.value = max(self.value, value)

    def advance(self, now_s: float) -> None:
        """Let time pass at the present value."""
        peaks = self._peaks
        if not peaks:
            return
        present = peaks[-1]
        present.seen_s = now_s
        if now_s > present.returned_s + LONGEST_GAP_S:
            present.hold_s = HOLD_S
        while now_s > peaks[0].seen_s + max(peaks[0].hold_s, LONGEST_GAP_S):
            del peaks[0]
        if now_s > self._grown_s + GROWING_FOR_S:
            self.growth = 0.0
        self.value = next(each.value for each in peaks if now_s <= each.seen_s + each.hold_s)

    def _rise(self, now_s: float, value: float, noise: float) -> None:
        peaks = self._peaks
        new = _Peak(value, now_s, trough=value)
        trough = value
        while peaks:
            peak = peaks[-1]
            trough = peak.trough = min(peak.trough, trough)
            depth = peak.value - trough
            gap_s = now_s - peak.seen_s
            if value - trough >= NEARLY_BACK * depth:
                if gap_s <= peak.hold_s:
                    new.hold_s = max(new.hold_s, peak.hold_s)
                    new.returned_s = max(new.returned_s, peak.returned_s)
                if depth > noise:
                    new.hold_s = max(new.hold_s, GAPS_HELD * min(gap_s, LONGEST_GAP_S))
                    new.returned_s = now_s
            if peak.value > value:
                break
            peaks.pop()
        peaks.append(new)

    def _fall(self, now_s: float, value: float) -> None:
        peaks = self._peaks
        # A long fall would leave a peak for every reading.
        if len(peaks) > 1 and peaks[-2].seen_s // MERGED_WITHIN_S == now_s // MERGED_WITHIN_S:
            last = peaks.pop()
            peaks[-1].seen_s = now_s
            peaks[-1].trough = min(peaks[-1].trough, last.trough)
        peaks.append(_Peak(value, now_s, trough=value))


class RecentRange:
    """The lowest and the highest value of the recent past."""

    def __init__(self) -> None:
        self.highest = RecentMaximum()
        self._lowest = RecentMaximum()
        self._noise = 0.0

    def read(self, now_s: float, value: Span, *, noise: float) -> None:
        """Take a value that is known to lie within a span. Changes within `noise` are none."""
        self._noise = noise
        self.highest.read(now_s, value.low, noise=noise)
        self._lowest.read(now_s, -value.high, noise=noise)

    def advance(self, now_s: float) -> None:
        self.highest.advance(now_s)
        self._lowest.advance(now_s)

    @property
    def covered(self) -> Span | None:
        """The range that it has certainly covered. None if that is within the noise."""
        span = Span(low=-self._lowest.value, high=self.highest.value)
        return span if span.high - span.low > self._noise else None

    def extreme(self, present: float, sign: float) -> float:
        """The highest value for a positive `sign`, and else the lowest. It includes the present one."""
        recent = self.highest.value if sign > 0 else -self._lowest.value
        return recent if sign * (recent - present) > self._noise else present


class RecentReading:
    """A metered quantity that no dispatch moves: its filtered value, its recent range, and how it wanders.

    One that moves in small steps keeps passing its own extremes. So it counts as a step away from any value.
    """

    def __init__(self, reading: float) -> None:
        self.measured = MeasurementFilter(reading)
        self._range = RecentRange()
        self._small_step = RecentMaximum()
        self._stepped_s = -math.inf
        self._stepped_from = reading
        self._has_been_noisy = False

    def read(self, clock_s: float, reading: float, *, doubt: float, is_exact: bool) -> None:
        """A reading with a `doubt` is off by that much in place of noise, and by far more for an instant."""
        measured = self.measured
        measured.is_exact = is_exact or doubt > 0
        before = measured.value
        measured.read(reading)
        if measured.noise and not self._has_been_noisy:
            # The readings so far were taken at face value.
            self._has_been_noisy = True
            self._range = RecentRange()
            self._small_step = RecentMaximum()
        values = (measured.value, before if doubt else measured.value)
        unsure = 3 * measured.error
        noise = 4 * measured.noise + doubt
        self._range.read(clock_s, Span(low=min(values) - unsure, high=max(values) + unsure), noise=noise)
        if clock_s >= self._stepped_s + STEP_S:
            step = abs(measured.value - self._stepped_from)
            width = self._range.extreme(measured.value, 1.0) - self._range.extreme(measured.value, -1.0)
            is_small = noise < step < SMALL_STEP * width and clock_s < self._stepped_s + HOLD_S / 4
            self._small_step.read(clock_s, step * is_small, noise=math.inf)
            self._stepped_s = clock_s
            self._stepped_from = measured.value

    def advance(self, clock_s: float) -> None:
        self._range.advance(clock_s)
        self._small_step.advance(clock_s)

    def extreme(self, sign: float) -> float:
        """The recent maximum for a positive `sign`, the minimum for a negative, and for 0 the present."""
        present = self.measured.value
        if not sign:
            return present
        step = self._small_step.value
        ahead = present + sign * step if step > 4 * self.measured.noise else present
        if ahead * present <= 0:
            ahead = 0.0  # a load does not wander into being a source
        return sign * max(sign * self._range.extreme(present, sign), sign * ahead)
