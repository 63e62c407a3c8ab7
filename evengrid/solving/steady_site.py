"""A site at rest, whose devices can be set and whose meters can be read without time passing."""

from collections.abc import Callable, Mapping

from evengrid.solving.tap_blocking import TapBlocking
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
from evengrid_plant.tap_control import Positions, TapControl

EDGE_ROUNDS = 6
AT_EDGE = 1e-3
"""A tap that is within this share of a step of its band's edge is there."""


class SteadySite:
    """A site's equipment and its power flow. Change `equipment` as needed, and then call `settle`."""

    physics: Physics
    measured: Measurement

    def __init__(self, network: Network) -> None:
        self.network = network
        self.equipment = Equipment(network)
        self._engine = engine_for(network)
        self._taps = TapControl(list(network.tap_changers.values()))

    def settle(self) -> Measurement:
        """Put every device at its set-point, and run the power flow."""
        self.equipment.rewired = True
        self.physics = Physics(self.equipment, self._engine)
        self.measured = self._engine.measure()
        return self.measured

    def run_taps(self, respond: Callable[[], object], *, by_newton: bool = False) -> None:
        """Let the tap changers step until they rest. At each position, `respond` must settle the site."""

        blocking = TapBlocking(self.equipment)

        def voltages_at(positions: Positions) -> list[float]:
            self.equipment.set_taps(positions)
            respond()
            return list(blocking.regulated_pu(self.measured.mean_voltage_pu[None], by_newton=by_newton)[0])

        self._taps.run(voltages_at)

    def settle_at_band_edge(self, *, highest: bool) -> None:
        """Settle with each regulated voltage at one end of its band, as if the taps had no steps.

        A tap changer may rest anywhere in its band, so a worst case must allow for its ends.
        """
        changers = self.network.tap_changers.values()
        edges_pu = [each.target_pu + (1 if highest else -1) * each.half_band_pu for each in changers]
        for _ in range(EDGE_ROUNDS):
            self.settle()
            now = self.equipment.tap_positions
            taps = zip(changers, now, self.physics.regulated_pu, edges_pu, strict=True)
            wanted = [
                changer.position_with(changer.ratio(position) * voltage_pu / edge_pu)
                if voltage_pu
                else position
                for changer, position, voltage_pu, edge_pu in taps
            ]
            if all(abs(new - old) < AT_EDGE for new, old in zip(wanted, now, strict=True)):
                return
            self.equipment.set_taps(wanted)
        self.settle()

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
        """Take a state's loads, breakers, taps, and devices' ranges and wishes, but no set-points."""
        equipment = self.equipment
        assert state.ac
        equipment.closed[:] = state.closed
        if state.ac.taps:
            equipment.set_taps([each.position for each in state.ac.taps.values()])
            equipment.tap_operations = [each.operations for each in state.ac.taps.values()]
        for i, is_live in enumerate(state.energised):
            if state.phases and (is_live or state.loads_kw[i]):
                equipment.loads.kw[:, i] = (0.0, *state.phases.loads_kw[i])
                equipment.loads.kvar[:, i] = (0.0, *state.phases.loads_kvar[i])
            elif is_live or state.loads_kw[i]:
                equipment.load_kw[i] = state.loads_kw[i]
                equipment.load_kvar[i] = state.ac.loads_kvar[i]
        for (name, device), reading in zip(equipment.by_id.items(), state.devices, strict=True):
            values: dict[Quantity, float] = {"schedule_kvar": reading.wish_kvar, "soc": reading.soc or 0.0}
            if reading.forming:
                values["voltage_pu"] = state.voltages_pu[device.bus]
            power_range = PowerRange(min_kw=reading.min_kw, max_kw=reading.max_kw, wish_kw=reading.wish_kw)
            device.phases = reading.phases or None
            equipment.impose_range(name, power_range, values)
            equipment.set_online(Target(device=name), online=reading.online)


def site_at(site: Site, t_s: float) -> SteadySite:
    """A site as its scenario has it at this time, not yet settled."""
    steady = SteadySite(Network(site))
    play_until(steady.equipment, t_s)
    return steady


def play_until(equipment: Equipment, t_s: float) -> None:
    """Apply the scenario's sessions, events and profiles up to this time. No energy is counted on the way."""
    scenario = equipment.network.scenario
    if scenario.stays:
        cars = scenario.model_copy(update={"events": (), "profiles": ()})
        Player(cars, equipment, period_s=0.0, notify=lambda kind, text: None).play(t_s)
    player = Player(scenario.without_sessions(), equipment, period_s=0.0, notify=lambda kind, text: None)
    for at_s in sorted({event.at_s for event in scenario.events if event.at_s < t_s} | {t_s}):
        player.play(at_s)
