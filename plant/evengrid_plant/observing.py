"""The plant's physics as a `State`, and a state as a grid for a solver."""

from msgspec import UNSET

from evengrid_grid.numeric import clamp
from evengrid_grid.schema.grid import Grid
from evengrid_grid.state import AcState, State, TapReading
from evengrid_plant.physics import Physics


def state_of(physics: Physics, t_s: float) -> State:
    equipment = physics.equipment
    measured = physics.engine.measure()
    return State(
        t_s=round(t_s, 6),
        flows_kw=(measured.from_end.p_kw + 0.0).tolist(),
        closed=equipment.closed.tolist(),
        controllable=physics.controllable.tolist(),
        energised=physics.energised.tolist(),
        frequencies_hz=((physics.network.frequency_hz + measured.offset_hz) * physics.energised).tolist(),
        loads_kw=equipment.loads.whole_kw.tolist(),
        supplying=equipment.supplying.tolist(),
        setpoints_kw=equipment.setpoint_kw.tolist(),
        outputs_kw=physics.output_kw.tolist(),
        min_kw=equipment.min_kw.tolist(),
        max_kw=equipment.max_kw.tolist(),
        ac=_ac_state_of(physics) if physics.network.has_voltages else UNSET,
    )


def _ac_state_of(physics: Physics) -> AcState:
    equipment = physics.equipment
    measured = physics.engine.measure()
    rated_a = [circuit.from_rated_a for circuit in physics.network.circuits]
    taps = {
        physics.network.line_names[line]: TapReading(position=round(position), operations=count)
        for line, position, count in zip(
            physics.network.tap_changers, equipment.tap_positions, equipment.tap_operations, strict=True
        )
    }
    return AcState(
        loadings=measured.loading.tolist(),
        flows_kvar=(measured.from_end.q_kvar + 0.0).tolist(),
        currents_a=(measured.from_end.current_pu * rated_a).tolist(),
        voltages_pu=measured.voltage_pu.tolist(),
        loads_kvar=equipment.loads.whole_kvar.tolist(),
        devices=[device.reading() for device in equipment.by_id.values()],
        losses_kw=measured.losses_kw,
        taps=taps or UNSET,
        phases=physics.conductor_limits.phase_state(measured.phases, equipment.loads.phase_kva)
        if measured.phases
        else UNSET,
    )


def grid_at(grid: Grid, state: State) -> Grid:
    """The grid with the loads, limits and breakers of a state, to hand to a solver.

    It is not checked again, so it may have islands without a supplier. Solvers pass over those.
    """
    buses = []
    for i, bus in enumerate(grid.buses):
        supplier = None
        if bus.supplier and state.supplying[i]:
            min_kw = state.min_kw[i]
            max_kw = state.max_kw[i]
            p_kw = clamp(bus.supplier.p_kw, min_kw, max_kw)
            supplier = bus.supplier.model_copy(update={"p_kw": p_kw, "min_kw": min_kw, "max_kw": max_kw})
        buses.append(bus.model_copy(update={"load_kw": state.loads_kw[i], "supplier": supplier}))
    lines = (
        line if line.closed == closed else line.model_copy(update={"closed": closed})
        for line, closed in zip(grid.lines, state.closed, strict=True)
    )
    return grid.model_copy(update={"buses": tuple(buses), "lines": tuple(lines)})
