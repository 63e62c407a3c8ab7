"""One time step into the plant's equipment, and the plant's state into that step's results."""

from itertools import compress

import numpy as np

from evengrid.studying.time_steps import StepResults, TimeSteps
from evengrid_grid.devices.kind import PowerRange
from evengrid_grid.fields import Quantity
from evengrid_grid.phases import PHASES
from evengrid_grid.schema.scenario import Target
from evengrid_plant.equipment import Equipment
from evengrid_plant.physics import Physics


def impose_step(equipment: Equipment, steps: TimeSteps, row: int) -> None:
    """Set the breakers, taps, loads and devices' ranges to those of one step. Set-points stay as they are."""
    equipment.rewired |= bool((equipment.closed != steps.closed[row]).any())
    equipment.closed[:] = steps.closed[row]
    equipment.set_taps(steps.taps[row].tolist())
    is_unbalanced = equipment.network.is_unbalanced
    whole_kva = steps.load_kw[row] + 1j * steps.load_kvar[row]
    loads_kva = np.vstack([0 * whole_kva, steps.phase_load_kva[row].T]) if is_unbalanced else whole_kva
    equipment.loads.kw[:] = loads_kva.real
    equipment.loads.kvar[:] = loads_kva.imag
    equipment.disturbed.update(range(len(equipment.bus_ids)))
    for i, (name, device) in enumerate(equipment.by_id.items()):
        if is_unbalanced:
            device.phases = tuple(compress(PHASES, steps.phase_shares[row, i]))
        power_range = PowerRange(*[getattr(steps, key).item(row, i) for key in PowerRange._fields])
        values: dict[Quantity, float] = {
            "schedule_kvar": steps.wish_kvar.item(row, i),
            "soc": steps.soc.item(row, i),
            "voltage_pu": steps.held_pu.item(row, i),
        }
        equipment.impose_range(name, power_range, values)
        equipment.set_online(Target(device=name), online=steps.online.item(row, i))


def read_step(physics: Physics, results: StepResults, row: int, *, is_settled: bool) -> None:
    measured = physics.engine.measure()
    delivered = [each.delivered for each in physics.equipment.by_id.values()]
    results.p_kw[row] = [each.p_kw for each in delivered]
    results.q_kvar[row] = [each.q_kvar for each in delivered]
    results.take_measured(row, measured)
    results.losses_kw[row] = measured.losses_kw
    results.offset_hz[row] = measured.offset_hz[np.abs(measured.offset_hz).argmax()]
    results.is_unsettled[row] = not is_settled
