"""The plant as operators and solvers see it."""

from typing import NamedTuple

import numpy as np

from evengrid_broker.protocol.telemetry import Phase, Summary
from evengrid_grid.arrays import first_worst
from evengrid_grid.schema.grid import Grid
from evengrid_grid.state import State
from evengrid_plant.physics import Physics


def snapshot_of(physics: Physics, t_s: float) -> State:
    gear = physics.equipment
    measured = physics.engine.measure()
    return State(
        t_s=round(t_s, 6),
        flows_kw=(measured.from_end.p_kw + 0.0).tolist(),
        closed=gear.closed.tolist(),
        controllable=physics.controllable.tolist(),
        energised=physics.energised.tolist(),
        frequencies_hz=((gear.grid.frequency_hz + measured.offset_hz) * physics.energised).tolist(),
        loads_kw=gear.load_kw.tolist(),
        supplying=gear.supplying.tolist(),
        setpoints_kw=gear.setpoint_kw.tolist(),
        outputs_kw=physics.output_kw.tolist(),
        min_kw=gear.min_kw.tolist(),
        max_kw=gear.max_kw.tolist(),
    )


class _Worst(NamedTuple):
    loading: float | None
    line: str | None


def _worst(physics: Physics, *, controllable: bool | None) -> _Worst:
    """With None, among all lines."""
    gear = physics.equipment
    live = gear.closed & physics.energised[gear.from_buses]
    among = np.flatnonzero(live if controllable is None else live & (physics.controllable == controllable))
    if not len(among):
        return _Worst(loading=0.0 if physics.energised.any() else None, line=None)
    loadings = physics.engine.measure().loading[among]
    return _Worst(loading=float(loadings.max()), line=gear.grid.lines[among[first_worst(loadings)]].name)


def state_of(physics: Physics, t_s: float, phase: Phase) -> Summary:
    gear = physics.equipment
    grid = gear.grid
    record = physics.record
    offsets_hz = physics.island_offsets_hz()
    worst = _worst(physics, controllable=True)
    other = _worst(physics, controllable=False)
    highest = _worst(physics, controllable=None)
    slipped = sorted(each.line for each in physics.collapses.values() if each.line is not None)
    return Summary(
        t_s=round(t_s, 6),
        worst_loading=worst.loading,
        worst_line=worst.line,
        frequency_hz=grid.frequency_hz + max(offsets_hz, key=abs) if offsets_hz else None,
        worst_uncontrollable_loading=other.loading,
        worst_uncontrollable_line=other.line,
        peak_loading=record.peak_loading,
        overloaded_s=round(record.overloaded_s, 6),
        setpoints_kw={
            gear.bus_ids[bus]: gear.setpoint_kw.item(bus) for bus in np.flatnonzero(gear.supplying)
        },
        dark=[gear.bus_ids[bus] for bus in np.flatnonzero(~physics.energised)],
        lost_synchronism=[grid.lines[line].name for line in slipped],
        peak_uncontrollable_loading=record.peak_uncontrollable_loading,
        uncontrollable_overloaded_s=round(record.uncontrollable_overloaded_s, 6),
        phase=phase,
        agents=len(gear.bus_ids),
        max_loading=highest.loading,
        max_line=highest.line,
        peak=record.peak,
    )


def grid_at(grid: Grid, snapshot: State) -> Grid:
    """The grid with the loads, limits and breakers of a snapshot, to hand to a solver.

    It is not checked again, so it may have islands without a supplier. Solvers pass over those.
    """
    buses = []
    for i, bus in enumerate(grid.buses):
        supplier = None
        if bus.supplier and snapshot.supplying[i]:
            min_kw = snapshot.min_kw[i]
            max_kw = snapshot.max_kw[i]
            p_kw = min(max(bus.supplier.p_kw, min_kw), max_kw)
            supplier = bus.supplier.model_copy(update={"p_kw": p_kw, "min_kw": min_kw, "max_kw": max_kw})
        buses.append(bus.model_copy(update={"load_kw": snapshot.loads_kw[i], "supplier": supplier}))
    lines = (
        line if line.closed == closed else line.model_copy(update={"closed": closed})
        for line, closed in zip(grid.lines, snapshot.closed, strict=True)
    )
    return grid.model_copy(update={"buses": tuple(buses), "lines": tuple(lines)})
