"""What the tap changers see of a steady state, once the newton law has blocked the steps that would harm.

Where the law holds a bus at the top of its band, it pulls the transformer's voltage down with it. A tap
changer would answer by raising that again, and the law would have to pull harder. So the agent at the
transformer blocks that step, as it does the opposite one for a bus at the bottom of its band.
"""

from typing import cast

import numpy as np

from evengrid_grid.arrays import Vector
from evengrid_grid.numeric import Span
from evengrid_grid.schema.forest import grow_forest
from evengrid_grid.schema.site import Site
from evengrid_plant.equipment import Equipment

AT_BAND_PU = 2e-4
"""A voltage this near an end of its band counts as held there."""


class TapBlocking:
    """It holds for the equipment's present switching. Voltages have a row for each of any number of steps."""

    def __init__(self, equipment: Equipment) -> None:
        network = self._network = equipment.network
        site = cast(Site, network.grid)
        self._aim_pu = site.policy.voltage_aim_pu(Span(*np.array(network.bands_pu).T))
        self._is_regulating = equipment.regulating(equipment.forest())
        self._behind = []
        """The buses on the low side of each tap changer."""
        for line, bus in zip(network.tap_changers, network.regulated_buses, strict=True):
            others = [
                (k, *ends) for k, ends in enumerate(network.line_ends) if equipment.closed[k] and k != line
            ]
            self._behind.append(
                next(each for each in grow_forest(others, network.supplied).islands if bus in each)
            )

    def regulated_pu(self, voltage_pu: Vector, *, by_newton: bool) -> Vector:
        """The voltage that each tap changer answers: 0 if it cannot regulate, and its target if blocked."""
        network = self._network
        seen_pu = voltage_pu[:, network.regulated_buses]
        for i, changer in enumerate(network.tap_changers.values()):
            if by_newton and changer.blocking:
                above_pu = (voltage_pu - self._aim_pu.high)[:, self._behind[i]].max(axis=1)
                below_pu = (self._aim_pu.low - voltage_pu)[:, self._behind[i]].max(axis=1)
                would_harm = np.where(
                    seen_pu[:, i] < changer.target_pu, above_pu > below_pu, below_pu > above_pu
                )
                is_held = np.maximum(above_pu, below_pu) > -AT_BAND_PU
                seen_pu[is_held & would_harm & (seen_pu[:, i] > 0), i] = changer.target_pu
        return seen_pu * self._is_regulating
