from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.schema.building import build_grid
from evengrid_grid.schema.scenario import Event
from evengrid_plant.core import Plant


def started(grid, **scenario):
    plant = Plant(build_grid(grid_data(grid) | {"scenario": scenario}) if scenario else grid)
    plant.start()
    return plant


def perform(plant, **fields):
    plant.perform(Event(at_s=0, **fields))
