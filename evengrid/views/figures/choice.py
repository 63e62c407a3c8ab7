"""The three figures, each in the form that suits the grid's format."""

from matplotlib.figure import Figure

from evengrid.runs.run import Run
from evengrid.views.comparison import Comparison
from evengrid.views.figures.drawing import grid_figure
from evengrid.views.figures.overview import overview_figure
from evengrid.views.figures.panels import panels_figure
from evengrid.views.figures.scenes import Scene
from evengrid.views.figures.site.drawing import site_drawing
from evengrid.views.figures.site.overview import site_overview
from evengrid.views.figures.site.panels import site_panels
from evengrid_grid.points import SitePoint
from evengrid_grid.schema.site import Site


def comparison_figure(comparison: Comparison) -> Figure:
    grid = comparison.grid
    return site_overview(grid, comparison) if isinstance(grid, Site) else overview_figure(comparison)


def run_figure(run: Run) -> Figure:
    return site_panels(run.grid, run) if isinstance(run.grid, Site) else panels_figure(run)


def scene_figure(scene: Scene) -> Figure:
    return site_drawing(scene, scene.point) if isinstance(scene.point, SitePoint) else grid_figure(scene)
