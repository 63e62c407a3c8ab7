"""A run's frames as arrays."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from evengrid.runs.run import Run
from evengrid_grid.errors import EvengridError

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


def time_series(run: Run) -> TimeSeries:
    """A simulated or live run as numpy arrays."""
    if not run.frames:
        raise EvengridError("the run holds no frames")
    grid = run.grid
    plants = [frame.plant for frame in run.frames]
    index = {bus.id: i for i, bus in enumerate(grid.buses)}
    supplier_buses = [index[bus] for bus in grid.suppliers]

    def values(field: str) -> Values:
        return np.array([getattr(plant, field) for plant in plants], dtype=float)

    energised = values("energised") > 0
    controllable = values("controllable") > 0
    from_buses = [index[line.from_bus] for line in grid.lines]
    carrying = (values("closed") > 0) & energised[:, from_buses]
    supplying = ((values("supplying") > 0) & energised)[:, supplier_buses]
    flows_kw = np.where(carrying, values("flows_kw"), np.nan)
    loadings = np.abs(flows_kw) / np.array([line.capacity_kw for line in grid.lines])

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
        suppliers=list(grid.suppliers),
        estimates=of_suppliers(np.array([frame.estimates for frame in run.frames], dtype=float)),
        setpoints_kw=of_suppliers(values("setpoints_kw")),
        outputs_kw=of_suppliers(values("outputs_kw")),
    )
