"""A run's frames as arrays."""

from dataclasses import dataclass
from itertools import compress
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from evengrid.runs.run import Run
from evengrid_grid.errors import EvengridError
from evengrid_grid.points import loadings_of
from evengrid_grid.schema.site import Site

Values = NDArray[np.float64]
Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False, repr=False)
class TimeSeries:
    """One row for each frame. What does not exist then, such as the loading of a dark line, is NaN."""

    t_s: Values
    worst_loading: Values
    worst_uncontrollable_loading: Values
    frequency_offset_hz: Values
    """Of the supplier that is furthest from nominal."""
    dark: Flags
    """Some bus has no power, so the loadings may be low for the wrong reason."""
    lines: list[str]
    """The columns of `flows_kw`, `loadings` and `controllable`."""
    flows_kw: Values
    loadings: Values
    controllable: Flags
    suppliers: list[str]
    """The columns of `estimates`, `setpoints_kw` and `outputs_kw`."""
    estimates: Values
    setpoints_kw: Values
    outputs_kw: Values
    max_loading: Values
    """Over every line, where `worst_loading` is over the controllable ones."""


@dataclass(frozen=True, eq=False, repr=False)
class SiteSeries(TimeSeries):
    """Loadings are of current. `suppliers` are the buses that have devices, and their powers are sums."""

    flows_kvar: Values
    """Like `flows_kw` and `currents_a`: by line, at its from end."""
    currents_a: Values
    buses: list[str]
    """The columns of `voltages_pu`."""
    voltages_pu: Values
    devices: list[str]
    """The columns of all that starts with `device_`. Power is positive into the grid."""
    device_p_kw: Values
    device_q_kvar: Values
    device_setpoints_kw: Values
    """NaN for the mains, like its wish: it delivers whatever the rest leaves."""
    device_setpoints_kvar: Values
    device_wishes_kw: Values
    device_min_kw: Values
    device_max_kw: Values
    device_soc: Values
    """A battery's charge, from 0 to 1. It keeps that in the dark, as a load keeps what it has deferred."""
    device_deferred_kwh: Values
    losses_kw: Values
    curtailed_kw: Values
    """Of all PV that is on and has a live bus."""
    dimmed_kw: Values
    """Likewise, of the flexible loads."""


def time_series(run: Run) -> TimeSeries:
    """A simulated or live run as numpy arrays. On a site, a `SiteSeries`."""
    return site_series(run) if isinstance(run.grid, Site) else _common_series(run)


def _common_series(run: Run) -> TimeSeries:
    if not run.frames:
        raise EvengridError("the run holds no frames")
    grid = run.grid
    plants = [frame.plant for frame in run.frames]
    index = {bus.id: i for i, bus in enumerate(grid.buses)}
    suppliers = list(compress(index, grid.supplied))
    supplier_buses = [index[bus] for bus in suppliers]

    def values(field: str) -> Values:
        return np.array([getattr(plant, field) for plant in plants], dtype=float)

    energised = values("energised") > 0
    controllable = values("controllable") > 0
    from_buses = [index[line.from_bus] for line in grid.lines]
    carrying = (values("closed") > 0) & energised[:, from_buses]
    supplying = ((values("supplying") > 0) & energised)[:, supplier_buses]
    flows_kw = np.where(carrying, values("flows_kw"), np.nan)
    loadings = np.array([loadings_of(grid, plant) for plant in plants], dtype=float)
    # A cable that is open at one end only still draws its charging current.
    loaded = carrying | (loadings > 0) if isinstance(grid, Site) else carrying
    loadings[~loaded] = np.nan

    def worst(among: Flags) -> Values:
        return np.where(energised.any(axis=1), loadings.max(axis=1, where=among, initial=0.0), np.nan)

    def of_suppliers(of_buses: Values) -> Values:
        return np.where(supplying, of_buses[:, supplier_buses], np.nan)

    offsets_hz = of_suppliers(values("frequencies_hz") - grid.frequency_hz)
    furthest = np.nan_to_num(np.abs(offsets_hz), nan=-1.0).argmax(axis=1)
    return TimeSeries(
        t_s=values("t_s"),
        worst_loading=worst(carrying & controllable),
        worst_uncontrollable_loading=worst(carrying & ~controllable),
        frequency_offset_hz=offsets_hz[np.arange(len(plants)), furthest],
        dark=energised.sum(axis=1) < len(grid.buses),
        lines=[line.name for line in grid.lines],
        flows_kw=flows_kw,
        loadings=loadings,
        controllable=controllable,
        suppliers=suppliers,
        estimates=of_suppliers(np.array([frame.estimates for frame in run.frames], dtype=float)),
        setpoints_kw=of_suppliers(values("setpoints_kw")),
        outputs_kw=of_suppliers(values("outputs_kw")),
        max_loading=worst(loaded),
    )


def site_series(run: Run) -> SiteSeries:
    site = run.grid
    assert isinstance(site, Site)
    common = _common_series(run)
    snapshots = [frame.plant.ac for frame in run.frames if frame.plant.ac]
    readings = [reading for snapshot in snapshots for reading in snapshot.devices]
    buses = [bus.id for bus in site.buses]
    index = {bus: i for i, bus in enumerate(buses)}
    kinds = np.array([device.role for device in site.devices])

    def values(field: str) -> Values:
        return np.array([getattr(snapshot, field) for snapshot in snapshots], dtype=float)

    def of_devices(field: str, where: Flags | bool = True) -> Values:
        by_frame = np.array(list(map(attrgetter(field), readings)), dtype=float).reshape(len(snapshots), -1)
        return np.where(where, by_frame, np.nan)

    energised = np.array([frame.plant.energised for frame in run.frames], dtype=bool)
    loaded = ~np.isnan(common.loadings)
    running = (of_devices("online") > 0) & energised[:, [index[device.bus] for device in site.devices]]
    steered = running & (kinds != "grid")
    withheld_kw = np.nan_to_num(of_devices("withheld_kw", running))
    return SiteSeries(
        **vars(common),
        flows_kvar=np.where(loaded, values("flows_kvar"), np.nan),
        currents_a=np.where(loaded, values("currents_a"), np.nan),
        buses=buses,
        voltages_pu=np.where(energised, values("voltages_pu"), np.nan),
        devices=[device.id for device in site.devices],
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
        curtailed_kw=withheld_kw[:, kinds == "pv"].sum(axis=1),
        dimmed_kw=withheld_kw[:, kinds == "load"].sum(axis=1),
    )
