"""A run's frames as arrays."""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from evengrid.runs.run import Run
from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.errors import EvengridError
from evengrid_grid.limits import is_overloaded


@dataclass(frozen=True, eq=False, repr=False)
class TimeSeries:
    """A run as arrays, with a row for each frame. What is absent, like a dark line's loading, is NaN."""

    t_s: Vector
    worst_loading: Vector
    worst_uncontrollable_loading: Vector
    frequency_offset_hz: Vector
    """The frequency that is furthest from nominal, less the nominal."""
    dark: Flags
    """Some bus has no power, so the loadings may be low for the wrong reason."""
    lines: list[str]
    """The columns of `flows_kw`, `loadings` and `controllable`."""
    flows_kw: Vector
    loadings: Vector
    controllable: Flags
    suppliers: list[str]
    """The columns of `estimates`, `setpoints_kw` and `outputs_kw`."""
    estimates: Vector
    setpoints_kw: Vector
    outputs_kw: Vector
    max_loading: Vector
    """The highest loading of any line. `worst_loading` counts the controllable lines alone."""


@dataclass(frozen=True, eq=False, repr=False)
class SiteSeries(TimeSeries):
    """A site's series. Loadings are of current, and `suppliers` are the buses with devices, summed."""

    flows_kvar: Vector
    """Reactive power at each line's from end, where `flows_kw` and `currents_a` are taken too."""
    currents_a: Vector
    buses: list[str]
    """The columns of `voltages_pu`."""
    voltages_pu: Vector
    devices: list[str]
    """The columns of all that starts with `device_`. Power is positive into the grid."""
    device_p_kw: Vector
    device_q_kvar: Vector
    device_setpoints_kw: Vector
    """The mains has NaN as its set-point and its wish, since it delivers whatever the rest leaves."""
    device_setpoints_kvar: Vector
    device_wishes_kw: Vector
    device_min_kw: Vector
    device_max_kw: Vector
    device_soc: Vector
    """A battery's charge, from 0 to 1. It keeps that in the dark, as a load keeps what it has deferred."""
    device_deferred_kwh: Vector
    losses_kw: Vector
    curtailed_kw: Vector
    """The sun left unused by all PV that is on and has a live bus."""
    dimmed_kw: Vector
    """The power denied to all flexible loads that are on and have a live bus."""
    phase_voltages_pu: Vector | None = None
    """On an unbalanced site, by frame, bus and phase. `voltages_pu` has the nearest to a limit."""
    phase_currents_a: Vector | None = None
    """On an unbalanced site, by frame, line and phase. `neutral_a` is by frame and line."""
    neutral_a: Vector | None = None

    @property
    def each_voltage_pu(self) -> Vector:
        """The voltages by frame, phase and bus. A balanced site has one phase here."""
        by_phase = self.phase_voltages_pu
        return self.voltages_pu[:, None] if by_phase is None else by_phase.swapaxes(1, 2)


def time_series(run: Run) -> TimeSeries:
    """A simulated or live run as numpy arrays. On a site, the result is a `SiteSeries`."""
    if not run.frames:
        raise EvengridError("the run holds no frames")
    network = run.network
    frames = run.assessments
    supplier_buses = np.flatnonzero(network.supplied)

    def values(field: str) -> Vector:
        return np.array([getattr(frame.state, field) for frame in frames], dtype=float)

    energised = values("energised") > 0
    carrying = (values("closed") > 0) & energised[:, [from_bus for from_bus, _ in network.line_ends]]
    is_read = _is_read(run, "lines", len(network.lines))
    carrying &= is_read
    supplying = ((values("supplying") > 0) & energised)[:, supplier_buses]
    loadings = np.array([frame.loadings for frame in frames], dtype=float)
    # A cable that is open at one end only still draws its charging current.
    loaded = carrying | (loadings > 0) & network.has_voltages
    loadings[~loaded] = np.nan
    controllable = values("controllable") > 0

    def worst(among: Flags) -> Vector:
        # While a line is unread, the highest loading is known only if it is an overload.
        highest = loadings.max(axis=1, where=among, initial=0.0)
        is_known = energised.any(axis=1) & (is_read.all(axis=1) | is_overloaded(highest))
        return np.where(is_known, highest, np.nan)

    def of_suppliers(of_buses: Vector) -> Vector:
        return np.where(supplying, of_buses[:, supplier_buses], np.nan)

    series = TimeSeries(
        t_s=values("t_s"),
        worst_loading=worst(carrying & controllable),
        worst_uncontrollable_loading=worst(carrying & ~controllable),
        frequency_offset_hz=np.array([frame.offset_hz for frame in frames], dtype=float),
        dark=np.array([bool(frame.dark) for frame in frames]),
        lines=list(network.line_names),
        flows_kw=np.where(carrying, values("flows_kw"), np.nan),
        loadings=loadings,
        controllable=controllable,
        suppliers=[network.bus_ids[bus] for bus in supplier_buses],
        estimates=of_suppliers(np.array([frame.estimates for frame in run.frames], dtype=float)),
        setpoints_kw=of_suppliers(values("setpoints_kw")),
        outputs_kw=of_suppliers(values("outputs_kw")),
        max_loading=worst(loaded),
    )
    return _with_ac_channels(series, run, energised=energised) if network.has_voltages else series


def _is_read(run: Run, parts: str, count: int) -> Flags:
    """For each frame, which of the lines or buses have a reading."""
    is_read = np.ones((len(run.frames), count), dtype=bool)
    for row, frame in zip(is_read, run.frames, strict=True):
        if unread := getattr(frame.plant.gaps, parts):
            row[unread] = False
    return is_read


def _with_ac_channels(series: TimeSeries, run: Run, *, energised: Flags) -> SiteSeries:
    network = run.network
    frames = run.assessments
    readings = [reading for frame in frames for reading in frame.state.devices]

    def values(field: str) -> Vector:
        return np.array([getattr(frame.state.ac, field) for frame in frames], dtype=float)

    def of_devices(field: str, where: Flags | bool = True) -> Vector:
        by_frame = np.array(list(map(attrgetter(field), readings)), dtype=float).reshape(len(frames), -1)
        return np.where(where, by_frame, np.nan)

    def by_phase(field: str, where: Flags) -> Vector | None:
        states = [frame.state.phases for frame in frames]
        if not (first := next(filter(None, states), None)):
            return None
        unknown = np.full(np.shape(getattr(first, field)), np.nan)
        by_frame = np.array([getattr(each, field) if each else unknown for each in states])
        return np.where(where.T, by_frame.T, np.nan).T

    loaded = ~np.isnan(series.loadings)
    has_voltage = energised & _is_read(run, "buses", len(network.buses))
    running = (of_devices("online") > 0) & energised[:, network.device_buses]
    steered = running & np.array([device.role != "grid" for device in network.devices])
    return SiteSeries(
        **vars(series),
        flows_kvar=np.where(loaded, values("flows_kvar"), np.nan),
        currents_a=np.where(loaded, values("currents_a"), np.nan),
        buses=list(network.bus_ids),
        voltages_pu=np.where(has_voltage, values("voltages_pu"), np.nan),
        phase_voltages_pu=by_phase("voltages_pu", has_voltage),
        phase_currents_a=by_phase("currents_a", loaded),
        neutral_a=by_phase("neutral_a", loaded),
        devices=[device.id for device in network.devices],
        device_p_kw=of_devices("p_kw", running),
        device_q_kvar=of_devices("q_kvar", running),
        device_setpoints_kw=of_devices("setpoint_kw", steered),
        device_setpoints_kvar=of_devices("setpoint_kvar", steered),
        device_wishes_kw=of_devices("wish_kw", steered),
        device_min_kw=of_devices("min_kw", running),
        device_max_kw=of_devices("max_kw", running),
        device_soc=of_devices("soc"),
        device_deferred_kwh=of_devices("deferred_kwh"),
        losses_kw=np.where(energised.any(axis=1), values("losses_kw"), np.nan),
        curtailed_kw=np.array([frame.withheld_kw("pv") for frame in frames]),
        dimmed_kw=np.array([frame.withheld_kw("load") for frame in frames]),
    )
