"""One time step into the plant's equipment, and the plant's state into that step's results."""

import numpy as np

from evengrid.studying.time_steps import StepResults, TimeSteps
from evengrid_grid.devices.kind import PowerRange
from evengrid_grid.fields import Quantity
from evengrid_grid.schema.scenario import Target
from evengrid_plant.equipment import Equipment
from evengrid_plant.physics import Physics


def impose_step(equipment: Equipment, steps: TimeSteps, row: int) -> None:
    """Set the breakers, taps, loads and devices' ranges to those of one step. Set-points stay as they are."""
    equipment.rewired |= bool((equipment.closed != steps.closed[row]).any())
    equipment.closed[:] = steps.closed[row]
    equipment.set_taps(steps.taps[row].tolist())
    equipment.load_kw[:] = steps.load_kw[row]
    equipment.load_kvar[:] = steps.load_kvar[row]
    equipment.disturbed.update(range(len(equipment.bus_ids)))
    for i, name in enumerate(equipment.by_id):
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
    results.loading[row] = measured.loading
    results.voltage_pu[row] = measured.voltage_pu
    results.losses_kw[row] = measured.losses_kw
    results.offset_hz[row] = measured.offset_hz[np.abs(measured.offset_hz).argmax()]
    results.is_unsettled[row] = not is_settled
