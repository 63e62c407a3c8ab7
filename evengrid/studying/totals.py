"""What a study keeps of its steps: a few series, and sums by device, line and bus."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from evengrid.studying.devices import DeviceArrays
from evengrid.studying.stepping import SolvedWindow
from evengrid.studying.time_steps import StepResults
from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.limits import ALARMING_FREQUENCY, OVERLOAD, POWER_ROUNDING_KW, VOLTAGE_ROUNDING_PU
from evengrid_grid.schema.site import Site

AT_LIMIT = 2e-3
"""A line this near to the site's limit is held there."""


@dataclass(frozen=True, kw_only=True)
class StudySeries:
    """One value for each step. Batteries, generators and the mains count positive into the grid."""

    max_loading: Vector
    max_line: Indices
    """Its place in the site's lines."""
    lowest_voltage_pu: Vector
    """Of the live buses; NaN if all are dark."""
    highest_voltage_pu: Vector
    band_excess_pu: Vector
    """How far the worst bus is outside its band. Negative, it is the room that is left."""
    band_bus: Indices
    band_voltage_pu: Vector
    """That bus's voltage."""
    dark_buses: Indices
    is_beyond_limits: Flags
    """The mains imports or exports more than it may."""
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


Piece = TypeVar("Piece", StudySeries, StepResults)


@dataclass(frozen=True, kw_only=True)
class PartTotals:
    # By device.
    wished_kwh: Vector
    """What the sun offered, or a load demanded."""
    delivered_kwh: Vector
    drawn_kwh: Vector
    withheld_kwh: Vector
    """Curtailed PV, or deferred load."""
    off_schedule_kwh: Vector
    """What a battery's schedule asked for while it was too empty or too full."""
    # By line, and by bus.
    overloaded_h: Vector
    at_limit_h: Vector
    voltage_violated_h: Vector
    dark_h: Vector

    def plus(self, other: Self) -> Self:
        return type(self)(**{name: values + getattr(other, name) for name, values in vars(self).items()})


@dataclass(frozen=True, kw_only=True)
class StudyTotals:
    """Of one controller. It is never changed, so that Ctrl-C cannot leave one half written."""

    sums: PartTotals
    peak_loadings: Vector
    lowest_pu: Vector
    """By bus; NaN if it was never live."""
    highest_pu: Vector
    stored_kwh: Vector
    """By device, at the end."""
    pieces: tuple[StudySeries, ...]
    details: tuple[StepResults, ...]

    def plus(self, later: Self) -> Self:
        return type(self)(
            sums=self.sums.plus(later.sums),
            peak_loadings=np.maximum(self.peak_loadings, later.peak_loadings),
            lowest_pu=np.fmin(self.lowest_pu, later.lowest_pu),
            highest_pu=np.fmax(self.highest_pu, later.highest_pu),
            stored_kwh=later.stored_kwh,
            pieces=self.pieces + later.pieces,
            details=self.details + later.details,
        )


def joined(pieces: Sequence[Piece]) -> Piece:
    """One after another."""
    names = vars(pieces[0])
    return type(pieces[0])(**{name: np.concatenate([vars(each)[name] for each in pieces]) for name in names})


def window_totals(
    stepped: SolvedWindow, site: Site, fleet: DeviceArrays, *, detail: bool = False
) -> StudyTotals:
    given = stepped.window.moments
    outcomes = stepped.outcomes
    hours = stepped.window.hours[:, 0]
    p_kw = outcomes.p_kw
    is_lit = outcomes.voltage_pu > 0
    voltage_pu = np.where(is_lit, outcomes.voltage_pu, np.nan)
    low_pu, high_pu = np.array(site.bands_pu).T
    excess_pu = np.where(is_lit, np.maximum(low_pu - voltage_pu, voltage_pu - high_pu), -np.inf)
    # The mains holds its own bus, which would hide how near the others come to their limits.
    is_held = fleet.by_bus((given.online & fleet.are("grid")).astype(float)) > 0
    band_bus = (excess_pu - (is_held & (excess_pu <= VOLTAGE_ROUNDING_PU))).argmax(axis=1)
    steps = np.arange(len(hours))
    loading = outcomes.loading if site.lines else np.zeros((len(hours), 1))
    is_pv = fleet.are("pv")
    is_load = fleet.are("load")
    wished_kw = np.where(is_pv | is_load, np.abs(given.wish_kw), 0.0) * given.online
    withheld_kw = (wished_kw - np.abs(p_kw)).clip(0.0) * stepped.is_working
    withheld_kw[withheld_kw <= 1e-9 * wished_kw] = 0.0
    beyond_kw = np.maximum(given.min_kw - p_kw, p_kw - given.max_kw)
    is_beyond = fleet.are("grid") & (beyond_kw > np.maximum(POWER_ROUNDING_KW, 1e-6 * np.abs(p_kw)))
    shunts_kw = outcomes.voltage_pu**2 @ [bus.shunt_kw for bus in site.buses]
    series = StudySeries(
        max_loading=loading.max(axis=1),
        max_line=loading.argmax(axis=1),
        lowest_voltage_pu=np.fmin.reduce(voltage_pu, axis=1),
        highest_voltage_pu=np.fmax.reduce(voltage_pu, axis=1),
        band_excess_pu=np.where(is_lit.any(axis=1), excess_pu[steps, band_bus], np.nan),
        band_bus=band_bus,
        band_voltage_pu=voltage_pu[steps, band_bus],
        dark_buses=(~is_lit).sum(axis=1),
        is_beyond_limits=np.asarray(is_beyond.any(axis=1)),
        is_frequency_alarming=np.abs(outcomes.offset_hz) > ALARMING_FREQUENCY * site.frequency_hz,
        is_unsettled=outcomes.is_unsettled,
        load_kw=(given.load_kw * is_lit).sum(axis=1) + shunts_kw,
        flexible_kw=0.0 - p_kw @ is_load,
        pv_kw=p_kw @ is_pv,
        generator_kw=p_kw @ fleet.are("generator"),
        battery_kw=p_kw @ fleet.are("battery"),
        mains_kw=p_kw @ fleet.are("grid"),
        losses_kw=outcomes.losses_kw,
        curtailed_kw=withheld_kw @ is_pv,
        deferred_kw=withheld_kw @ is_load,
        backlog_kwh=stepped.stored_kwh @ is_load,
        unserved_kw=(given.load_kw.clip(0.0) * ~is_lit).sum(axis=1)
        + (wished_kw * ~stepped.is_working) @ is_load,
    )
    off_schedule_kw = np.nan_to_num(np.abs(given.wish_kw - stepped.moments.wish_kw)) * fleet.are("battery")
    sums = PartTotals(
        wished_kwh=hours @ wished_kw,
        delivered_kwh=hours @ p_kw.clip(0.0),
        drawn_kwh=hours @ (-p_kw).clip(0.0),
        withheld_kwh=hours @ withheld_kw,
        off_schedule_kwh=hours @ (off_schedule_kw * stepped.is_working),
        overloaded_h=hours @ (outcomes.loading > OVERLOAD),
        at_limit_h=hours @ (outcomes.loading > (min(site.control.limit, 1.0) or 1.0) - AT_LIMIT),
        voltage_violated_h=hours @ (excess_pu > VOLTAGE_ROUNDING_PU),
        dark_h=hours @ ~is_lit,
    )
    return StudyTotals(
        sums=sums,
        peak_loadings=outcomes.loading.max(axis=0),
        lowest_pu=np.fmin.reduce(voltage_pu, axis=0),
        highest_pu=np.fmax.reduce(voltage_pu, axis=0),
        stored_kwh=stepped.stored_kwh[-1].copy(),
        pieces=(series,),
        details=(outcomes,) if detail else (),
    )
