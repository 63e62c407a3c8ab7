"""The connection to the public grid. It delivers whatever its island needs, whatever is asked of it."""

from evengrid_grid.devices import parts
from evengrid_grid.devices.offer import Offer
from evengrid_grid.fields import Quantity
from evengrid_plant.devices.device import Injection
from evengrid_plant.devices.site_device import NOTHING, SimulatedDevice, Surroundings
from evengrid_plant.engines.engine import GridFormingSource

BEYOND_ITS_LINES = 1000.0
"""Without a limit, its range is this many times what its lines may carry: finite, and never reached."""
LEAST_RANGE_KW = 1e5


class SimulatedMains(SimulatedDevice):
    part: parts.Mains

    def __init__(self, part: parts.Mains, surroundings: Surroundings) -> None:
        self._unlimited_kw = max(BEYOND_ITS_LINES * surroundings.lines_kva, LEAST_RANGE_KW)
        super().__init__(part, surroundings)

    def _offer_now(self) -> Offer:
        return Offer(
            min_kw=0.0 - self.value("max_export_kw"),
            max_kw=self.value("max_import_kw"),
            wish_kw=0.0,
            cost_per_kwh=0.0,
            droop_kw_per_hz=self._unlimited_kw,  # as stiff as to leave nothing to any other droop
        )

    def _goal_now(self) -> Injection:
        return NOTHING

    def value(self, quantity: Quantity) -> float:
        return self._values.get(quantity, self._unlimited_kw)

    @property
    def setpoint_kw(self) -> float:
        """What a law plans for it, which changes nothing; without a plan, what it delivers."""
        return self.delivered.p_kw if self.asked.p_kw is None else self._asked_kw()

    @property
    def former(self) -> GridFormingSource | None:
        if not self.online:
            return None
        return GridFormingSource(
            name=self.part.id, bus=self.bus, voltage_pu=self._values["voltage_pu"], is_mains=True
        )
