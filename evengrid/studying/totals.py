"""What a study keeps of its steps: a few series, and sums by device, line and bus."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
from msgspec.structs import asdict

from evengrid.studying.sessions import NO_CAR
from evengrid.studying.steady_states import SteadyStates
from evengrid.studying.stepping import SolvedWindow
from evengrid.studying.time_steps import StepResults
from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.assess import phase_with, worst_conductor
from evengrid_grid.limits import (
    Extremes,
    band_margin_pu,
    excess_kw,
    excess_pu,
    is_overloaded,
    violations_in,
    withheld_kw,
)
from evengrid_grid.numeric import Span
from evengrid_grid.phases import CONDUCTORS, PHASES

AT_LIMIT = 2e-3
"""A line whose loading is this near the site's limit counts as held at it."""


@dataclass(frozen=True, kw_only=True)
class StudySeries:
    """One value for each step. Batteries, generators and the mains count positive into the grid."""

    max_loading: Vector
    max_line: Indices
    """The index of the most loaded line."""
    max_conductor: Indices
    """That line's worst conductor, as an index into `CONDUCTORS`; -1 where its phases are alike."""
    lowest_voltage_pu: Vector
    """The lowest voltage of a live bus; NaN if all are dark."""
    highest_voltage_pu: Vector
    band_excess_pu: Vector
    """How far the worst bus is outside its band. Negative, it is the room that is left."""
    band_bus: Indices
    band_voltage_pu: Vector
    """The voltage of `band_bus`, the bus that is furthest outside its band or else nearest to an end."""
    band_phase: Indices
    """The phase of that voltage, as an index into `PHASES`; -1 where the phases are alike."""
    voltage_unbalance_percent: Vector
    dark_buses: Indices
    is_beyond_limits: Flags
    """Whether the mains imports or exports more than it may."""
    is_frequency_alarming: Flags
    is_unsettled: Flags
    load_kw: Vector
    """What the live buses' fixed loads and shunts draw."""
    flexible_kw: Vector
    pv_kw: Vector
    generator_kw: Vector
    battery_kw: Vector
    mains_kw: Vector
    losses_kw: Vector
    curtailed_kw: Vector
    deferred_kw: Vector
    backlog_kwh: Vector
    """What the flexible loads have yet to make up, after the step."""
    unserved_kw: Vector
    """The load of dark buses."""
    tap_positions: Indices
    """A column for each tap changer: where it comes to rest in the step."""


Piece = TypeVar("Piece", StudySeries, StepResults, Extremes)


@dataclass(frozen=True, kw_only=True)
class PartTotals:
    """Sums over time, by device, line and bus."""

    # By device.
    wished_kwh: Vector
    """What the sun offered, or a load demanded."""
    delivered_kwh: Vector
    drawn_kwh: Vector
    withheld_kwh: Vector
    """The energy that PV was curtailed by, or that a load deferred."""
    lost_kwh: Vector
    """What a load will never make up, since it does not catch up or has gone offline."""
    off_schedule_kwh: Vector
    """What a battery's schedule asked for while it was too empty or too full."""
    tap_operations: Indices
    """By tap changer."""
    # By session, in the order of arrival.
    session_kwh: Vector
    session_pauses: Vector
    # By line, and by bus.
    overloaded_h: Vector
    at_limit_h: Vector
    voltage_violated_h: Vector
    dark_h: Vector

    def plus(self, other: Self) -> Self:
        return type(self)(**{name: values + getattr(other, name) for name, values in vars(self).items()})


@dataclass(frozen=True, kw_only=True)
class StudyTotals:
    """What is kept of one controller's steps. It is immutable, so Ctrl-C cannot leave it half written."""

    sums: PartTotals
    peak_loadings: Vector
    peak_conductor_loadings: Vector
    lowest_pu: Vector
    """Each bus's lowest voltage; NaN if it was never live."""
    highest_pu: Vector
    stored_kwh: Vector
    """Each battery's charge, or flexible load's backlog, at the end."""
    pieces: tuple[StudySeries, ...]
    """The series of each window. `extremes` and `details` also have an entry a window."""
    extremes: tuple[Extremes, ...]
    details: tuple[StepResults, ...]

    def plus(self, later: Self) -> Self:
        return type(self)(
            sums=self.sums.plus(later.sums),
            peak_loadings=np.maximum(self.peak_loadings, later.peak_loadings),
            peak_conductor_loadings=np.maximum(self.peak_conductor_loadings, later.peak_conductor_loadings),
            lowest_pu=np.fmin(self.lowest_pu, later.lowest_pu),
            highest_pu=np.fmax(self.highest_pu, later.highest_pu),
            stored_kwh=later.stored_kwh,
            pieces=self.pieces + later.pieces,
            extremes=self.extremes + later.extremes,
            details=self.details + later.details,
        )


def joined(pieces: Sequence[Piece]) -> Piece:
    """Join the arrays of consecutive windows."""
    columns = [asdict(each) if isinstance(each, Extremes) else vars(each) for each in pieces]
    names = [name for name, values in columns[0].items() if np.ndim(values)]
    return type(pieces[0])(**{name: np.concatenate([each[name] for each in columns]) for name in names})


def window_totals(solved: SolvedWindow, states: SteadyStates, *, detail: bool = False) -> StudyTotals:
    """Judge the steps of one window, and sum them up."""
    site = states.site
    devices = states.devices
    given = solved.window.inputs
    results = solved.results
    hours = solved.window.hours[:, 0]
    p_kw = results.p_kw
    is_live = results.voltage_pu > 0
    voltage_pu = np.where(is_live, results.voltage_pu, np.nan)
    every_pu = np.where(is_live[..., None], results.every_voltage_pu, np.nan)
    lowest_pu = every_pu.min(axis=-1)
    highest_pu = every_pu.max(axis=-1)
    band_pu = Span(*np.array(states.network.bands_pu).T)
    outside_pu = np.where(is_live, -band_margin_pu(results.voltage_pu, band_pu), -np.inf)
    excesses_pu = excess_pu(results.voltage_pu, band_pu)
    is_mains = devices.have_role("grid")
    # The mains holds its own bus, which would hide how near the others come to their limits.
    is_held = devices.by_bus((given.online & is_mains).astype(float)) > 0
    band_bus = (outside_pu - (is_held & (excesses_pu == 0))).argmax(axis=1)
    rows = np.arange(len(hours))
    loading = results.loading if site.lines else np.zeros((len(hours), 1))
    is_pv = devices.have_role("pv")
    is_load = devices.have_role("load")
    wished_kw = np.where(is_pv | is_load, np.abs(given.wish_kw), 0.0) * given.online
    denied_kw = withheld_kw(wish_kw=wished_kw, p_kw=p_kw) * solved.is_working
    denied_kw[denied_kw <= 1e-9 * wished_kw] = 0.0
    mains_excesses_kw = excess_kw(
        p_kw[:, is_mains], min_kw=given.min_kw[:, is_mains], max_kw=given.max_kw[:, is_mains]
    )
    extremes = Extremes(
        loading=loading.max(axis=1),
        dark_buses=(~is_live).sum(axis=1),
        offset_hz=results.offset_hz,
        voltage_excess_pu=excesses_pu.max(axis=1),
        mains_excess_kw=mains_excesses_kw.sum(axis=1),
    )
    applies = violations_in(extremes, nominal_hz=site.frequency_hz)
    max_line = loading.argmax(axis=1)
    max_conductor = band_phase = np.full(len(hours), -1)
    if states.network.is_unbalanced and site.lines:
        conductors = map(worst_conductor, results.conductor_loading[rows, max_line].tolist())
        max_conductor = np.array([CONDUCTORS.index(each) if each else -1 for each in conductors])
        at_bus_pu = (results.phase_voltage_pu[rows, band_bus], results.voltage_pu[rows, band_bus])
        phases = map(phase_with, *(each.tolist() for each in at_bus_pu))
        band_phase = np.array([PHASES.index(each) if each else -1 for each in phases])
    shunts_kw = (results.every_voltage_pu**2).mean(axis=-1) @ [bus.shunt_kw for bus in site.buses]
    series = StudySeries(
        max_loading=extremes.loading,
        max_line=max_line,
        max_conductor=max_conductor,
        lowest_voltage_pu=np.fmin.reduce(lowest_pu, axis=1),
        highest_voltage_pu=np.fmax.reduce(highest_pu, axis=1),
        band_excess_pu=np.where(is_live.any(axis=1), outside_pu[rows, band_bus], np.nan),
        band_bus=band_bus,
        band_voltage_pu=voltage_pu[rows, band_bus],
        band_phase=band_phase,
        voltage_unbalance_percent=100 * results.unbalance_factor,
        dark_buses=extremes.dark_buses,
        is_beyond_limits=applies["mains over limit"],
        is_frequency_alarming=applies["frequency out"],
        is_unsettled=results.is_unsettled,
        load_kw=(given.load_kw * is_live).sum(axis=1) + shunts_kw,
        flexible_kw=0.0 - p_kw @ is_load,
        pv_kw=p_kw @ is_pv,
        generator_kw=p_kw @ devices.have_role("generator"),
        battery_kw=p_kw @ devices.have_role("battery"),
        mains_kw=p_kw @ is_mains,
        losses_kw=results.losses_kw,
        curtailed_kw=denied_kw @ is_pv,
        deferred_kw=denied_kw @ is_load,
        backlog_kwh=solved.stored_kwh @ is_load,
        unserved_kw=(given.load_kw.clip(0.0) * ~is_live).sum(axis=1)
        + (wished_kw * ~solved.is_working) @ (is_load & ~devices.is_charger),
        tap_positions=solved.steps.taps,
    )
    off_schedule_kw = np.nan_to_num(np.abs(given.wish_kw - solved.steps.wish_kw)) * devices.have_role(
        "battery"
    )
    has_car = solved.window.stay != NO_CAR

    def by_session(values: Vector) -> Vector:
        count = len(site.scenario.stays)
        return np.bincount(solved.window.stay[has_car], values[has_car], minlength=count).astype(float)

    sums = PartTotals(
        lost_kwh=solved.dropped_kwh.sum(axis=0) + hours @ denied_kw * devices.loses_backlog,
        session_kwh=by_session(-p_kw * hours[:, None]) + 0.0,
        session_pauses=by_session(solved.pauses),
        wished_kwh=hours @ wished_kw,
        delivered_kwh=hours @ p_kw.clip(0.0),
        drawn_kwh=hours @ (-p_kw).clip(0.0),
        withheld_kwh=hours @ denied_kw,
        off_schedule_kwh=hours @ (off_schedule_kw * solved.is_working),
        tap_operations=solved.tap_operations.sum(axis=0),
        overloaded_h=hours @ is_overloaded(results.loading),
        at_limit_h=hours @ (results.loading > (min(site.control.limit, 1.0) or 1.0) - AT_LIMIT),
        voltage_violated_h=hours @ (excesses_pu > 0),
        dark_h=hours @ ~is_live,
    )
    return StudyTotals(
        sums=sums,
        peak_loadings=results.loading.max(axis=0),
        peak_conductor_loadings=results.conductor_loading.max(axis=0),
        lowest_pu=np.fmin.reduce(lowest_pu, axis=0),
        highest_pu=np.fmax.reduce(highest_pu, axis=0),
        stored_kwh=solved.stored_kwh[-1].copy(),
        pieces=(series,),
        extremes=(extremes,),
        details=(results,) if detail else (),
    )
