"""The plant as operators and solvers see it."""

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
