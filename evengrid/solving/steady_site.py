"""A site at rest, whose devices can be set and whose meters can be read without time passing."""

from collections.abc import Mapping

from evengrid_grid.devices.kind import PowerRange
from evengrid_grid.fields import Quantity
from evengrid_grid.network import Network
from evengrid_grid.newton.problem import BLACK_STARTS, black_start
from evengrid_grid.points import SitePoint, site_point_of
from evengrid_grid.schema.forest import Forest
from evengrid_grid.schema.scenario import Target
from evengrid_grid.schema.site import Site
from evengrid_grid.state import DeviceSetPoint, State
from evengrid_plant.engines import engine_for
from evengrid_plant.engines.engine import Measurement
from evengrid_plant.equipment import Equipment
from evengrid_plant.observing import state_of
from evengrid_plant.physics import Physics
from evengrid_plant.scenario.player import Player


class SteadySite:
    """A site's equipment and its power flow. Change `equipment` as needed, and then call `settle`."""

    physics: Physics
    measured: Measurement

    def __init__(self, network: Network) -> None:
        self.network = network
        self.equipment = Equipment(network)
        self._engine = engine_for(network)

    def settle(self) -> Measurement:
        """Put every device at its set-point, and run the power flow."""
        self.equipment.rewired = True
        self.physics = Physics(self.equipment, self._engine)
        self.measured = self._engine.measure()
        return self.measured

    def ask(self, setpoints: Mapping[str, DeviceSetPoint]) -> None:
        for name, setpoint in setpoints.items():
            self.equipment.by_id[name].asked = setpoint

    def point(self) -> SitePoint:
        return site_point_of(self.network, state_of(self.physics, 0.0))

    def live_forest(self) -> Forest:
        """The present islands, with each live one rooted at its slack bus."""
        return self.equipment.forest(
            [bus in self.measured.slack_buses for bus in range(len(self.network.buses))]
        )

    def restart_dark_islands(self) -> None:
        """After a collapse, try one black start after another, as the agents do, until one holds."""
        for attempt in range(BLACK_STARTS):
            if not self.physics.collapses:
                return
            for device in self.equipment.by_id.values():
                if not device.energised:
                    device.asked = black_start(device.nameplate, device.reading(), attempt=attempt)
            self.settle()

    def restore(self, state: State) -> None:
        """Take a state's loads, breakers, and devices' ranges and wishes, but none of its set-points."""
        equipment = self.equipment
        assert state.ac
        equipment.closed[:] = state.closed
        for i, is_live in enumerate(state.energised):
            if is_live or state.loads_kw[i]:
                equipment.load_kw[i] = state.loads_kw[i]
                equipment.load_kvar[i] = state.ac.loads_kvar[i]
        for (name, device), reading in zip(equipment.by_id.items(), state.devices, strict=True):
            values: dict[Quantity, float] = {"schedule_kvar": reading.wish_kvar, "soc": reading.soc or 0.0}
            if reading.forming:
                values["voltage_pu"] = state.voltages_pu[device.bus]
            power_range = PowerRange(min_kw=reading.min_kw, max_kw=reading.max_kw, wish_kw=reading.wish_kw)
            equipment.impose_range(name, power_range, values)
            equipment.set_online(Target(device=name), online=reading.online)


def site_at(site: Site, t_s: float) -> SteadySite:
    """A site as its scenario has it at this time, not yet settled."""
    steady = SteadySite(Network(site))
    play_until(steady.equipment, t_s)
    return steady


def play_until(equipment: Equipment, t_s: float) -> None:
    """Apply the scenario's events and profiles up to this time. No energy is counted on the way."""
    scenario = equipment.network.scenario
    player = Player(scenario, equipment, period_s=0.0, notify=lambda kind, text: None)
    for at_s in sorted({event.at_s for event in scenario.events if event.at_s < t_s} | {t_s}):
        player.play(at_s)
