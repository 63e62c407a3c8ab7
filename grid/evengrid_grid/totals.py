"""Sums over time: the peaks, the time outside each limit, and the energy lost or curtailed.

The plant adds every step of its engine, so that no frame can miss a violation. The gateways' monitor and a
recording add their states, and a study gives `time_in_violation` all its steps at once.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from msgspec import UNSET, Struct

from evengrid_grid.arrays import Flags, Vector, first_worst
from evengrid_grid.assess import Assessment, phase_with, worst_conductor
from evengrid_grid.limits import Extremes, Verdict, excess_pu, is_overloaded, violations_in
from evengrid_grid.network import Network
from evengrid_grid.numeric import Span
from evengrid_grid.state import AcTotals, BusVoltage, Peak

NEW_EXTREME = 1e-9
"""A loading or a voltage must pass the record by this much, so that rounding does not move its time."""


def time_in_violation(spans: Vector, extremes: Extremes, *, nominal_hz: float) -> dict[Verdict, float]:
    """How long each verdict applied over many time steps, in the unit of `spans`."""
    applies = violations_in(extremes, nominal_hz=nominal_hz)
    return {verdict: float((spans * flags).sum()) for verdict, flags in applies.items()}


class TimeStep(Struct, frozen=True, gc=False, kw_only=True):
    """The channels of a state that totals are kept of, as arrays. The paper's model has two."""

    loading: Vector
    controllable: Flags
    dark_buses: int = 0
    offset_hz: float = 0.0
    voltage_pu: Vector | None = None
    """Each bus's voltage, and 0 where it is dark or unread. On an unbalanced site it has an axis by phase."""
    conductor_loadings: Vector | None = None
    """On an unbalanced site, each line's loading for each of `CONDUCTORS`."""
    mains_excess_kw: float = 0.0
    losses_kw: float = 0.0
    curtailed_kw: float = 0.0

    @classmethod
    def of(cls, found: Assessment) -> "TimeStep":
        ac = found.state.ac
        phases = found.state.phases
        return cls(
            loading=np.array(found.loadings),
            controllable=np.array(found.state.controllable, dtype=bool),
            dark_buses=len(found.dark),
            offset_hz=found.extremes.offset_hz,
            voltage_pu=np.array((phases or ac).voltages_pu) if ac else None,
            conductor_loadings=np.array(phases.loadings) if phases else None,
            mains_excess_kw=found.extremes.mains_excess_kw,
            losses_kw=ac.losses_kw if ac else 0.0,
            curtailed_kw=found.withheld_kw("pv"),
        )


class Totals:
    """One network's history so far. Times are the run's seconds; energy counts the scenario's clock."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._band_pu = Span(*np.array(network.bands_pu).reshape(-1, 2).T)
        self._narrowest_pu = Span(
            low=float(np.max(self._band_pu.low, initial=0.0)),
            high=float(np.min(self._band_pu.high, initial=np.inf)),
        )
        self.t_s = 0.0
        self.violated_s: dict[Verdict, float] = defaultdict(float)
        """The time for which each verdict applied, on any line or bus."""
        self.peak: Peak | None = None
        """The highest loading of any line."""
        self.peak_loading = 0.0
        """The highest loading of a controllable line. `overloaded_s` counts those lines too."""
        self.overloaded_s = 0.0
        self.peak_uncontrollable_loading = 0.0
        self.peak_uncontrollable_line: str | None = None
        self.uncontrollable_overloaded_s = 0.0
        self.longest_overload_s = 0.0
        self.furthest_offset_hz = 0.0
        self.lowest: BusVoltage | None = None
        self.highest: BusVoltage | None = None
        self.furthest_out: BusVoltage | None = None
        self.curtailed_kwh = 0.0
        self.losses_kwh = 0.0
        self._overloaded_for_s = 0.0
        self._most_excess_pu = 0.0

    def add(self, step: TimeStep, span_s: float, *, speed_up: float = 1.0, at_s: float | None = None) -> None:
        """Count a step that lasted `span_s`. Its extremes are dated `at_s`, or else at the step's end."""
        self.t_s += span_s
        at_s = self.t_s if at_s is None else at_s
        extremes = Extremes(
            loading=self._add_loadings(step, span_s, at_s),
            dark_buses=step.dark_buses,
            offset_hz=step.offset_hz,
            voltage_excess_pu=0.0 if step.voltage_pu is None else self._add_voltages(step.voltage_pu, at_s),
            mains_excess_kw=step.mains_excess_kw,
        )
        if abs(step.offset_hz) > abs(self.furthest_offset_hz):
            self.furthest_offset_hz = step.offset_hz
        if span_s:
            for verdict, applies in violations_in(extremes, nominal_hz=self._network.frequency_hz).items():
                if applies:
                    self.violated_s[verdict] += float(span_s)
            hours = span_s * (speed_up / 3600)
            self.losses_kwh += step.losses_kw * hours
            self.curtailed_kwh += step.curtailed_kw * hours

    def ac_totals(self, *, voltage_collapse: bool = False) -> AcTotals:
        """These totals in the form that the plant publishes and a run's facts keep."""
        return AcTotals(
            lowest=self.lowest,
            highest=self.highest,
            furthest_out=self.furthest_out,
            overloaded_s=round(self.violated_s["overloaded"], 6),
            voltage_violated_s=round(self.violated_s["voltage out"], 6),
            beyond_limits_s=round(self.violated_s["mains over limit"], 6),
            dark_s=round(self.violated_s["dark buses"], 6),
            voltage_collapse=voltage_collapse,
            curtailed_kwh=self.curtailed_kwh,
            losses_kwh=self.losses_kwh,
            furthest_offset_hz=self.furthest_offset_hz,
        )

    def _add_loadings(self, step: TimeStep, span_s: float, at_s: float) -> float:
        """Update the peak loadings and the time in overload. Returns the highest loading."""
        names = self._network.line_names
        loading = step.loading
        worst = float(np.maximum.reduce(loading, where=step.controllable, initial=0.0))
        other = float(np.maximum.reduce(loading, where=~step.controllable, initial=0.0))
        highest = max(worst, other)
        self.peak_loading = max(self.peak_loading, worst)
        if other > self.peak_uncontrollable_loading:
            self.peak_uncontrollable_loading = other
            self.peak_uncontrollable_line = names[first_worst(np.where(step.controllable, -1.0, loading))]
        if highest > (self.peak.loading + NEW_EXTREME if self.peak else 0.0):
            line = first_worst(loading)
            conductor = (
                None if step.conductor_loadings is None else worst_conductor(step.conductor_loadings[line])
            )
            self.peak = Peak(
                loading=highest, line=names[line], t_s=round(at_s, 6), conductor=conductor or UNSET
            )
        if is_overloaded(highest):
            self.overloaded_s += span_s * is_overloaded(worst)
            self.uncontrollable_overloaded_s += span_s * is_overloaded(other)
            self._overloaded_for_s += span_s
            self.longest_overload_s = max(self.longest_overload_s, self._overloaded_for_s)
        else:
            self._overloaded_for_s = 0.0
        return highest

    def _add_voltages(self, voltage_pu: Vector, at_s: float) -> float:
        """Update the extreme voltages. Returns how far the worst one is outside its band."""

        def at(place: int) -> BusVoltage:
            """`place` counts through all buses' phases."""
            by_bus = voltage_pu.reshape(len(voltage_pu), -1)
            bus = place // by_bus.shape[1]
            value_pu = voltage_pu.item(place)
            phase = phase_with(by_bus[bus].tolist(), value_pu) or UNSET
            return BusVoltage(
                bus=self._network.bus_ids[bus], voltage_pu=value_pu, t_s=round(at_s, 6), phase=phase
            )

        highest = int(voltage_pu.argmax())
        highest_pu = voltage_pu.item(highest)
        if not highest_pu:
            return 0.0
        lowest = int(voltage_pu.argmin())
        if not voltage_pu.item(lowest):
            lowest = int(np.where(voltage_pu > 0, voltage_pu, np.inf).argmin())
        lowest_pu = voltage_pu.item(lowest)
        if not self.lowest or lowest_pu < self.lowest.voltage_pu - NEW_EXTREME:
            self.lowest = at(lowest)
        if not self.highest or highest_pu > self.highest.voltage_pu + NEW_EXTREME:
            self.highest = at(highest)
        if self._narrowest_pu.low <= lowest_pu and highest_pu <= self._narrowest_pu.high:
            return 0.0  # the usual case, at every step of the plant
        excesses_pu: Vector = excess_pu(voltage_pu.T, self._band_pu).T
        furthest = int(excesses_pu.argmax())
        if excesses_pu.item(furthest) > self._most_excess_pu + NEW_EXTREME:
            self._most_excess_pu = excesses_pu.item(furthest)
            self.furthest_out = at(furthest)
        return excesses_pu.item(furthest)


def totals_of(network: Network, frames: Sequence[Assessment], *, speed_up: float) -> Totals:
    """The totals of recorded frames, each of which holds until the next."""
    totals = Totals(network)
    for frame, following in zip(frames, [*frames[1:], *frames[-1:]], strict=True):
        at_s = frame.state.t_s
        totals.add(TimeStep.of(frame), following.state.t_s - at_s, speed_up=speed_up, at_s=at_s)
    return totals
