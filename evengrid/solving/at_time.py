"""A grid as its scenario has it at one moment. No energy is carried there from earlier ones."""

from evengrid.solving.steady_site import SteadySite
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.site import Site
from evengrid_plant.devices.kinds import devices_of
from evengrid_plant.engines.choice import engine_for
from evengrid_plant.equipment import Equipment
from evengrid_plant.observing import grid_at, snapshot_of
from evengrid_plant.physics import Physics
from evengrid_plant.scenario.player import Player


def site_at(site: Site, t_s: float) -> SteadySite:
    steady = SteadySite(site)
    _play(steady.gear, t_s)
    return steady


def paper_grid_at(grid: Grid, t_s: float) -> Grid:
    gear = Equipment(grid, devices_of(grid))
    _play(gear, t_s)
    return grid_at(grid, snapshot_of(Physics(gear, engine_for(grid), notify=lambda kind, text: None), t_s))


def _play(gear: Equipment, t_s: float) -> None:
    scenario = gear.grid.scenario
    player = Player(scenario, gear, period_s=0.0, notify=lambda kind, text: None)
    for at_s in sorted({event.at_s for event in scenario.events if event.at_s < t_s} | {t_s}):
        player.play(at_s)
