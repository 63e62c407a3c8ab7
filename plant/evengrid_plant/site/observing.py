"""LEGACY: this module goes away; use `observing.state_of` and `Plant.ac_totals`."""

from evengrid_grid.state import AcTotals
from evengrid_plant.observing import state_of
from evengrid_plant.physics import Physics

site_snapshot_of = state_of


def ac_totals_of(physics: Physics) -> AcTotals:
    return physics.totals.ac_totals(voltage_collapse="voltage" in physics.past_collapses)
